//! The objects that processes share by key or name, and the limits on them.

use crate::entry::{Entry, Result, parse};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::EINVAL;
use tutti_ipc::semaphores::{self, MOST, MOST_OPERATIONS};
use tutti_ipc::{messages, queues, segments};

/// /proc/sysvipc.
pub const OBJECTS: &[Entry] = &[
    Entry::file("msg", |_, out| messages::list(out)),
    Entry::file("sem", |_, out| semaphores::list(out)),
    Entry::file("shm", |_, out| segments::list(out)),
];

/// A part of /proc/sys/kernel.
pub const LIMITS: &[Entry] = &[
    Entry::file("msgmax", |_, out| writeln!(out, "{}", messages::LONGEST)),
    Entry::file("msgmnb", |_, out| writeln!(out, "{}", messages::CAPACITY)),
    Entry::setting(
        "msgmni",
        |_, out| writeln!(out, "{}", messages::TABLE.most()),
        |_, text| messages::TABLE.set_most(parse(text)?),
    ),
    Entry::setting(
        "sem",
        |_, out| writeln!(out, "{MOST}\t{}\t{MOST_OPERATIONS}\t{}", MOST * MOST, semaphores::TABLE.most()),
        |_, text| limit_semaphores(text),
    ),
    Entry::file("shmall", |_, out| writeln!(out, "{}", segments::MOST_PAGES)),
    Entry::file("shmmax", |_, out| writeln!(out, "{}", segments::LARGEST)),
    Entry::setting(
        "shmmni",
        |_, out| writeln!(out, "{}", segments::TABLE.most()),
        |_, text| segments::TABLE.set_most(parse(text)?),
    ),
];

/// /proc/sys/fs/mqueue.
pub const QUEUE_LIMITS: &[Entry] = &[
    Entry::file("msg_default", |_, out| writeln!(out, "{}", queues::USUAL.messages)),
    Entry::file("msg_max", |_, out| writeln!(out, "{}", queues::USUAL.messages)),
    Entry::file("msgsize_default", |_, out| writeln!(out, "{}", queues::USUAL.bytes)),
    Entry::file("msgsize_max", |_, out| writeln!(out, "{}", queues::USUAL.bytes)),
    Entry::setting(
        "queues_max",
        |_, out| writeln!(out, "{}", queues::MOST.load(Relaxed)),
        |_, text| parse(text).map(|most| queues::MOST.store(most, Relaxed)),
    ),
];

/// Of the four limits only the last, on the number of sets, can change.
fn limit_semaphores(text: &[u8]) -> Result {
    let mut numbers = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(parse::<usize>);
    if !numbers.by_ref().take(3).eq([MOST, MOST * MOST, MOST_OPERATIONS].map(Ok)) {
        return Err(EINVAL);
    }
    semaphores::TABLE.set_most(numbers.next().ok_or(EINVAL)??)
}
