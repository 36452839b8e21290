//! Waiting on a word of a program's memory, and waking those who do.
//!
//! A thread stays queued while its call is made again, so only a wake-up, or [`cancel`], takes its place from it.
//! Words are read and changed under the lock of their bucket, and a page fault is handled with that lock released.

mod key;
mod lending;
pub mod lock;
mod operation;
mod robust;
mod several;
mod table;
mod waiting;
mod watch;

pub use crate::futex_waiter::Key;
pub use key::Futex;
pub use operation::Operation;
pub use robust::release_locks;
pub use several::Several;
pub(crate) use table::init;
pub use waiting::{Status, cancel, requeue, status, wait, wait_for_requeue, wake, wake_shared};
