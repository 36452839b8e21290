//! The scheduler, timers, futexes between processes, and what processes share by key. Linux passes all of them too.

mod balance;
pub mod common;
mod interruptions;
mod ipc;
mod locks;
mod policies;
mod powers;
mod privileged;
mod reports;
mod timers;

pub use common::in_guest;

pub const GROUPS: &[tutti_usr::cases::Group] = &[
    ("sched.balance", balance::CASES),
    ("sched.policies", policies::CASES),
    ("sched.interruptions", interruptions::CASES),
    ("sched.timers", timers::CASES),
    ("sched.locks", locks::CASES),
    ("sched.ipc", ipc::CASES),
    ("privileged", privileged::CASES),
    ("privileged.powers", powers::CASES),
    ("privileged.reports", reports::CASES),
];
