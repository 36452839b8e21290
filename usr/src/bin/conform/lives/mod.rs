//! The lives of processes, and their signals.

mod common;
mod execs;
mod first;
mod forged;
mod forks;
mod handlers;
mod hogs;
mod pending;
mod shortage;
mod waits;

pub use common::{HANDLED, count, handle};
pub use execs::{PROBE, probe};
use tutti_usr::cases::Group;

/// Linux passes these too.
pub const GROUPS: &[Group] = &[
    ("lives.forks", forks::CASES),
    ("lives.execs", execs::CASES),
    ("lives.waits", waits::CASES),
    ("lives.handlers", handlers::CASES),
    ("lives.pending", pending::CASES),
];

/// These exist only on Tutti, since they take all of a machine. They need `--poison`, and are quick with little memory.
pub const HOSTILE_GROUPS: &[Group] = &[
    ("hostile.first", first::CASES),
    ("hostile.frames", forged::CASES),
    ("hostile.failing", shortage::CASES),
    ("hostile.hogs", hogs::CASES),
];
