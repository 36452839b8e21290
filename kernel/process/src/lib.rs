//! Processes: their lives, their signals, loading their programs, and the replicated process table.
//! doc/processes.md describes the design.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod birth;
mod current;
pub mod events;
mod exec;
mod exit;
mod fork;
mod identity;
pub mod jobs;
mod limits;
pub mod load;
mod name;
mod oom;
pub mod overcommit;
mod pending;
mod pidfd;
mod process;
mod quota;
mod realtime_limit;
mod registry;
mod resources;
mod send;
pub mod signal;
mod spawn;
mod status;
mod stop;
mod table;
pub mod terminal;
mod thread;
mod timer_slack;
mod timer_table;
pub mod timers;
pub mod undo;
pub mod wait;

pub use current::{Current, rename};
pub use exec::exec;
pub use exit::exit_thread;
pub use fork::{Cloning, clone};
pub use identity::{IdChange, Owner};
pub use limits::UNLIMITED;
pub use name::Name;
pub use oom::release_memory;
pub use pidfd::ProcessFile;
pub use process::{CHILD_NEWS, Process, Settings, State, Usage};
pub use quota::set_limit;
pub use registry::{
    count, find, find_by_any_id, find_thread, for_each_memory, last_id, process_ids, processes,
};
pub use send::{TICK, exit};
pub use spawn::spawn;
pub use status::{FIRST, take_final_status};
pub use table::MOST_PROCESSES;
pub use thread::{SignalSets, ThreadSettings, UserThread};
pub use tutti_sched::{Id, Progress};

/// Readies this layer and the scheduler, during boot.
pub fn init() {
    tutti_memory::UserMemory::init();
    tutti_sched::init(tutti_sched::Hooks { attend: signal::attend, reap: exit::reap });
    table::build();
    tutti_fs::set_memory_walker(registry::for_each_memory);
    tutti_memory::copy::set_fault_handler(current::handle_fault);
}

/// Once every process has ended, drops what is left of them. Returns whether the replicas of the table agree, and
/// those of each address space did.
pub fn shut_down() -> bool {
    let agreed = table::replicas_agree();
    registry::clear();
    terminal::shut_down();
    table::write(table::Op::Clear);
    table::replicas_agree() && agreed && resources::memories_agreed()
}
