//! Who is to hear when a file, or anything else, may have become ready.
//!
//! Events are `poll`'s bits. A wake-up is only a hint: whoever gets one looks again.

use crate::thread::Thread;
use crate::waiters::{Queue, Waiter, Watcher};
use crate::wake;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::fence;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared};

/// A handle on a queue. Clones are the same queue.
#[derive(Clone)]
pub struct WaitQueue(Shared<Queue<Thread>>);

impl WaitQueue {
    /// An empty queue.
    pub fn new() -> Result<Self, Errno> {
        Ok(Self(Shared::new(Queue::new())?))
    }

    /// A number that no other queue has while this one lives.
    #[inline]
    pub fn id(&self) -> usize {
        Shared::address(&self.0)
    }

    /// Has the running thread woken by any of `events`. It leaves all its queues before it next runs.
    pub fn add_thread(&self, thread: &Shared<Thread>, events: u32) -> Result<(), Errno> {
        thread.queues.lock().try_push(self.0.clone())?;
        self.0.push(Waiter::Thread(thread.clone()), events)
    }

    /// Has a watcher told of any of `events`, until it is removed by its key.
    pub fn watch(&self, key: usize, events: u32, watcher: Box<dyn Watcher>) -> Result<(), Errno> {
        self.0.push(Waiter::Watcher { key, watcher }, events)
    }

    /// Removes a watcher. It is not being notified once this returns.
    pub fn unwatch(&self, unwanted: usize) {
        self.0.retain(|waiter, _| !matches!(waiter, Waiter::Watcher { key, .. } if *key == unwanted));
    }

    /// Wakes all that wait for any of `events`. The change that they are to see comes first. It never allocates.
    #[inline]
    pub fn wake(&self, events: u32) {
        fence(SeqCst);
        if self.0.count.load(Relaxed) != 0 {
            self.wake_waiters(events);
        }
    }

    /// Whether a thread waits on it.
    pub fn has_threads(&self) -> bool {
        self.0.waiters.lock().iter().any(|(waiter, _)| matches!(waiter, Waiter::Thread(_)))
    }

    fn wake_waiters(&self, events: u32) {
        self.0.wake(events, wake::wake);
    }
}

/// Takes a thread out of all its queues.
#[inline(always)]
pub(crate) fn leave_all(thread: &Shared<Thread>) {
    let mut queues = thread.queues.lock();
    if !queues.is_empty() {
        leave(thread, &mut queues);
    }
}

#[inline(never)]
fn leave(thread: &Shared<Thread>, queues: &mut Vec<Shared<Queue<Thread>>>) {
    while let Some(queue) = queues.pop().map(WaitQueue) {
        if queue.0.count.load(Relaxed) != 0 {
            queue.0.retain(
                |waiter, _| !matches!(waiter, Waiter::Thread(other) if Shared::ptr_eq(other, thread)),
            );
        }
    }
}
