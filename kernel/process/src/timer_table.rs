//! Where a process keeps its timers. Most have none, and pay nothing for them.

use alloc::vec::Vec;
use core::mem::take;
use tutti_arch::Lock;
use tutti_memory::Shared;
use tutti_sched::ClockTimer;

/// The timers of a process. The lock is taken before those of the timers, which take the process's own.
pub struct Timers(pub(crate) Lock<Table>);

impl Default for Timers {
    fn default() -> Self {
        Self(Lock::new(Table::default()))
    }
}

#[derive(Default)]
pub(crate) struct Table {
    /// Those of `setitimer`, and those for `RLIMIT_CPU` and `RLIMIT_RTTIME`.
    pub fixed: Vec<Option<ClockTimer>>,
    /// Those of `timer_create`, by id.
    pub posix: Vec<Option<PosixTimer>>,
    /// Whether the process has ended.
    pub is_closed: bool,
}

pub(crate) struct PosixTimer {
    pub timer: ClockTimer,
    pub overruns: Shared<Lock<Overruns>>,
    /// The thread that its signal goes to, unless that is any.
    pub thread: Option<tutti_memory::Weak<tutti_sched::Thread>>,
}

/// The expiries that came while a timer's signal was still pending.
#[derive(Clone, Copy, Default)]
pub(crate) struct Overruns {
    /// For the signal that was sent last.
    pub latest: u64,
    /// For the one before that.
    pub earlier: u64,
}

impl Timers {
    /// Deletes those that do not outlast their program.
    pub(crate) fn on_exec(&self) {
        drop(take(&mut self.0.lock().posix));
    }

    /// Deletes all, for good.
    pub(crate) fn close(&self) {
        *self.0.lock() = Table { is_closed: true, ..Table::default() };
    }
}
