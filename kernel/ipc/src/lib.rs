//! What processes share by a key or a name: System V's shared memory, semaphores and messages, and POSIX message
//! queues.
//!
//! Nothing here waits. An operation that would have to fails with `EAGAIN`, and the system call then waits on the
//! object's queue.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod messages;
mod object;
mod permissions;
mod queue_quota;
pub mod queues;
pub mod segments;
pub mod semaphores;

pub use object::{Caller, Object, Table};
pub use permissions::Permissions;

/// Readies this layer, during boot.
pub fn init() {
    tutti_process::undo::set_hook(semaphores::undo);
}

/// Removes every object, once every process has ended.
pub fn shut_down() {
    segments::TABLE.clear();
    semaphores::TABLE.clear();
    messages::TABLE.clear();
    queues::clear();
}
