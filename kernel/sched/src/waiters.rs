//! What a wait queue holds.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use tutti_arch::Lock;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared};

/// Something other than a thread that hears of events, until it is removed.
pub trait Watcher: Send + Sync {
    /// Some of its events have happened. That queue is locked meanwhile.
    fn notify(&self, events: u32);

    /// The same, for watchers of which only one is to act. They agree through the flag, which begins false.
    fn notify_in_turn(&self, events: u32, _is_claimed: &mut bool) {
        self.notify(events);
    }
}

pub struct Queue<T> {
    /// Each with the events that it wants.
    pub waiters: Lock<Vec<(Waiter<T>, u32)>>,
    /// Their number. A wake that finds none writes nothing.
    pub count: AtomicUsize,
}

pub enum Waiter<T> {
    Thread(Shared<T>),
    Watcher { key: usize, watcher: Box<dyn Watcher> },
}

impl<T> Queue<T> {
    pub fn new() -> Self {
        Self { waiters: Lock::new(Vec::new()), count: 0.into() }
    }

    #[inline]
    pub fn push(&self, waiter: Waiter<T>, events: u32) -> Result<(), Errno> {
        let mut waiters = self.waiters.lock();
        waiters.try_push((waiter, events))?;
        self.count.store(waiters.len(), SeqCst);
        Ok(())
    }

    #[inline]
    pub fn retain(&self, mut keep: impl FnMut(&Waiter<T>, u32) -> bool) {
        let mut waiters = self.waiters.lock();
        waiters.retain(|(waiter, events)| keep(waiter, *events));
        self.count.store(waiters.len(), Relaxed);
    }

    /// Tells those that want any of `events`. `wake` says whether a thread had left its core.
    #[inline]
    pub fn wake(&self, events: u32, wake: impl Fn(&Shared<T>) -> bool) {
        let mut is_claimed = false;
        self.retain(|waiter, wanted| match waiter {
            _ if wanted & events == 0 => true,
            // One that has joined but not yet begun to block misses this wake-up, so it has to stay for the next.
            Waiter::Thread(thread) => !wake(thread),
            Waiter::Watcher { watcher, .. } => {
                watcher.notify_in_turn(events, &mut is_claimed);
                true
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run_state::RunState;

    /// Has a thread block, with a wake-up after so many of its steps. Returns whether it stays blocked, and whether
    /// it does after one more.
    fn is_left_blocked(steps: usize) -> [bool; 2] {
        let (queue, thread) = (Queue::new(), Shared::new(RunState::default()).unwrap());
        let wake = |after| {
            if after == steps {
                queue.wake(1, |thread: &Shared<RunState>| thread.wake());
            }
        };
        queue.push(Waiter::Thread(thread.clone()), 1).unwrap();
        wake(1);
        thread.begin_blocking();
        wake(2);
        thread.finish_blocking();
        wake(3);
        let after_first = thread.is_blocked();
        wake(steps);
        [after_first, thread.is_blocked()]
    }

    #[test]
    fn a_wake_up_that_comes_too_early_leaves_the_waiter_for_the_next() {
        assert_eq!([1, 2, 3].map(is_left_blocked), [[true, false], [false; 2], [false; 2]]);
    }
}
