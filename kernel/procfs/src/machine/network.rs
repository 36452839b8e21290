//! /proc/sys/net: the sizes that sockets go by.

use crate::entry::Entry;
use tutti_net::{DEFAULT_BUFFER, EPHEMERAL, MAX_BACKLOG, MAX_BUFFER};

pub const LIMITS: &[Entry] = &[Entry::folder("core", &[CORE]), Entry::folder("ipv4", &[IPV4])];

const CORE: &[Entry] = &[
    Entry::file("rmem_default", |_, out| writeln!(out, "{DEFAULT_BUFFER}")),
    Entry::file("rmem_max", |_, out| writeln!(out, "{MAX_BUFFER}")),
    Entry::file("somaxconn", |_, out| writeln!(out, "{MAX_BACKLOG}")),
    Entry::file("wmem_default", |_, out| writeln!(out, "{DEFAULT_BUFFER}")),
    Entry::file("wmem_max", |_, out| writeln!(out, "{MAX_BUFFER}")),
];

const IPV4: &[Entry] = &[
    Entry::constant("ip_forward", "0"),
    Entry::file("ip_local_port_range", |_, out| writeln!(out, "{}\t{}", EPHEMERAL.start(), EPHEMERAL.end())),
    Entry::constant("tcp_fastopen", "0"),
];
