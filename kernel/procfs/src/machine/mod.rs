//! The files of /proc that tell of the whole machine, and the facts that system calls share with them.

mod activity;
mod cpuinfo;
mod ipc;
mod locks;
mod memory;
pub(crate) mod mounts;
pub mod names;
mod network;
pub(crate) mod processor;
mod sysctl;

pub(crate) use activity::TICK;
pub use activity::{loads, thread_count};
pub use memory::free_bytes;
pub use sysctl::most_areas;

use crate::entry::{Entry, Result, Subject, link_to};
use names::Name;
use tutti_arch::boot_info::boot;
use tutti_memory::fallible::Text;

pub(crate) const FILES: &[Entry] = &[
    Entry::file("cmdline", |_, out| writeln!(out, "{}", boot().archive.command_line())),
    Entry::long_file("cpuinfo", cpuinfo::show),
    Entry::file("filesystems", mounts::filesystems),
    Entry::file("loadavg", activity::loadavg),
    Entry::file("locks", locks::show),
    Entry::file("meminfo", memory::meminfo),
    Entry::link("mounts", |_| link_to(format_args!("self/mounts"))),
    Entry::file("stat", activity::stat),
    Entry::constant("swaps", "Filename\t\t\t\tType\t\tSize\t\tUsed\t\tPriority"),
    Entry::folder("sys", &[sysctl::FILES]),
    Entry::folder("sysvipc", &[ipc::OBJECTS]),
    Entry::file("uptime", activity::uptime),
    Entry::file("version", version),
    Entry::file("vmstat", memory::vmstat),
];

fn version(_: Subject, out: &mut Text) -> Result {
    Name::System.show(out, " version ")?;
    Name::Release.show(out, " ")?;
    Name::Version.show(out, "\n")
}
