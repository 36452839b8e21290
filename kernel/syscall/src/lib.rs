//! System calls, with Linux's x86-64 numbers, registers and `errno` values. doc/syscalls.md lists them.
//!
//! A handler takes the [`Current`](tutti_process::Current) thread and the call's arguments, each with its own
//! type. It checks them, and leaves the work to the layers below. `dispatch.rs` has the table.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod advice;
mod affinity;
mod arguments;
mod barrier;
mod blocking;
mod dispatch;
mod epoll;
mod error;
mod failing;
mod files;
mod futex;
mod io_priority;
mod ipc;
mod kill;
mod lives;
mod locking;
mod memory;
mod migrate;
mod native;
mod pipes;
mod policy;
mod poll;
mod priority;
mod protect;
mod remote;
mod resize;
mod signal;
mod sockets;
mod stretch;
mod system;
mod targets;
mod time;
mod time_status;
mod timers;
mod turns;

pub use dispatch::{Detour, detour, handle, make_again};
pub use files::owner::file_caller;
pub use sockets::identify;
