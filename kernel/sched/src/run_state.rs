//! Whether a thread has blocked, and who queues it when it is woken.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// On a core, in a run queue, or on its way to one.
const RUNNABLE: u8 = 0;
/// About to block, but still on its core. Waking it only keeps it from blocking.
const BLOCKING: u8 = 1;
/// Off its core. Whoever makes it runnable queues it.
const BLOCKED: u8 = 2;

/// It is runnable at first.
#[derive(Default)]
pub struct RunState(AtomicU8);

impl RunState {
    #[inline]
    pub fn begin_blocking(&self) {
        self.0.store(BLOCKING, SeqCst);
    }

    /// The running thread does not block after all.
    #[inline]
    pub fn stop_blocking(&self) {
        self.0.store(RUNNABLE, Relaxed);
    }

    /// The thread has left its core. Says whether it is blocked, which it is unless it was woken meanwhile.
    #[inline]
    pub fn finish_blocking(&self) -> bool {
        self.0.compare_exchange(BLOCKING, BLOCKED, SeqCst, SeqCst).is_ok()
    }

    /// Makes it runnable, and says whether the caller has to queue it.
    #[inline]
    pub fn wake(&self) -> bool {
        self.0.load(SeqCst) != RUNNABLE && self.0.swap(RUNNABLE, SeqCst) == BLOCKED
    }

    pub fn is_blocked(&self) -> bool {
        self.0.load(Relaxed) == BLOCKED
    }
}
