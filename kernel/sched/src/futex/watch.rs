//! One of the futexes on which a thread waits at once. A thread has room for only one, so these are allocated.

use crate::futex_waiter::Key;
use crate::thread::Thread;
use core::sync::atomic::AtomicBool;
use tutti_arch::Lock;
use tutti_memory::{Link, Shared};

pub struct Watch {
    pub thread: Shared<Thread>,
    /// It changes only under the locks of both buckets.
    pub key: Lock<Key>,
    pub is_woken: AtomicBool,
    pub link: Link,
}
