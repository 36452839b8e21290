//! Threads, run queues, wait queues, timers and futexes.
//!
//! Each core runs the threads of its own queue, and looks at another core only when one of them has to wait or
//! there is none. A thread that blocks leaves nothing on the core's stack, only its registers in its [`Thread`], and
//! its system call is made again when it is woken. What makes threads a process is the layer above's, which keeps it
//! in [`Thread::data`].
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod alarm;
mod balance;
mod call;
mod clock_timer;
mod clocks;
pub mod futex;
mod futex_waiter;
mod nudge;
mod policy;
mod resume;
mod run_queue;
mod run_state;
mod sampling;
mod schedule;
mod switch;
mod thread;
mod timer;
mod turn;
mod usage;
mod wait_queue;
mod waiters;
mod wake;

pub use call::{Call, Outcome, Progress, Restart, Switch};
pub use clock_timer::ClockTimer;
pub use clocks::{Clock, Counted};
pub use policy::{Policy, Scheduling, TIME_SLICE};
pub use resume::{Hooks, conclude, end_interrupted_call, init, next, on_interrupt, switch_out};
pub use run_queue::{barrier, runnable_threads, vacate};
pub use sampling::enter_kernel;
pub use schedule::Setting;
pub use switch::{REALTIME_SHARE, core_usage, idle};
pub use thread::{Context, Id, Start, Thread, ThreadGroup};
pub use timer::{Timer, expire_all_early};
pub use turn::{current, needs_detour, request_detour, time_slice_is_over, try_current};
pub use usage::Usage;
pub use wait_queue::WaitQueue;
pub use waiters::Watcher;
pub use wake::{add, interrupt, kill, new_successor, new_thread, set_affinity, set_scheduling, wake};
