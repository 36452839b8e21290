//! What this layer keeps for each thread.

use crate::name::Name;
use crate::pending::Pending;
use crate::process::Process;
use crate::timer_slack::TimerSlack;
use core::sync::atomic::{AtomicBool, AtomicU64};
use tutti_arch::signal_context::Exception;
use tutti_arch::{Lock, UserAddr};
use tutti_fs::{Credentials, FileTable, FsContext};
use tutti_memory::rcu::{Guard, RcuCell};
use tutti_memory::{Errno, Link, Shared};
use tutti_sched::Thread;
use tutti_signal::{Actions, AtomicSignalSet, Disposition, SignalInfo, SignalSet, SignalStack};

/// What this layer keeps in [`Thread::data`].
pub struct UserThread {
    /// The process that the thread belongs to.
    pub process: Shared<Process>,
    /// Its descriptors.
    pub files: Shared<FileTable>,
    /// Its root, current folder and umask.
    pub fs: Shared<FsContext>,
    /// The thread's own settings.
    pub settings: Lock<ThreadSettings>,
    pub(crate) credentials: RcuCell<Credentials>,
    /// The same for all threads of a process.
    pub(crate) actions: Shared<Actions>,
    pub(crate) blocked: AtomicSignalSet,
    /// Signals that it is woken for although it blocks them, while it is in `sigtimedwait`.
    pub(crate) awaited: AtomicSignalSet,
    /// The signals that were sent to it alone.
    pub(crate) pending: Pending,
    /// Whether it counts among the threads that have stopped. It changes under the process's lock.
    pub(crate) is_stopped: AtomicBool,
    pub(crate) is_in_vfork: AtomicBool,
    /// Where it writes its id before its first instruction, or 0.
    pub(crate) id_word: AtomicU64,
    pub(crate) registry_link: Link,
}

/// A thread's settings.
#[derive(Clone, Copy, Default)]
pub struct ThreadSettings {
    /// A word to clear and wake when the thread exits, or null.
    pub clear_on_exit: UserAddr,
    /// Its name.
    pub name: Name,
    /// Whether `execve` ignores set-id bits.
    pub no_new_privileges: bool,
    /// How late its sleeps may end.
    pub timer_slack: TimerSlack,
    /// What `ioprio_set` set. There is no disk whose queue it could order.
    pub io_priority: u16,
    /// What `sigaltstack` set.
    pub signal_stack: SignalStack,
    /// Its own signal mask, while a call such as `sigsuspend` has set another.
    pub(crate) saved_mask: Option<SignalSet>,
    /// The signal of an exception whose handler has yet to start. Noting it takes no memory.
    pub(crate) fault: Option<SignalInfo>,
    pub(crate) exception: Exception,
    /// How often it had blocked, and how long it had run, when `RLIMIT_RTTIME` began to count.
    pub(crate) unbroken_since: Option<(u64, u64)>,
}

impl ThreadSettings {
    /// What outlasts `execve`.
    #[inline]
    pub(crate) fn lasting(&self) -> Self {
        let Self { name, no_new_privileges, timer_slack, io_priority, .. } = *self;
        Self { name, no_new_privileges, timer_slack, io_priority, ..Self::default() }
    }
}

/// What a new thread is made of.
pub(crate) struct Parts {
    pub process: Shared<Process>,
    pub files: Shared<FileTable>,
    pub fs: Shared<FsContext>,
    pub credentials: Credentials,
    pub actions: Shared<Actions>,
    pub blocked: SignalSet,
    pub settings: ThreadSettings,
}

impl UserThread {
    #[inline]
    pub(crate) fn new(parts: Parts) -> Result<Self, Errno> {
        let Parts { process, files, fs, credentials, actions, blocked, settings } = parts;
        Ok(Self {
            process,
            files,
            fs,
            settings: Lock::new(settings),
            credentials: RcuCell::new(credentials)?,
            actions,
            blocked: AtomicSignalSet::new(blocked),
            awaited: AtomicSignalSet::default(),
            pending: Pending::default(),
            is_stopped: false.into(),
            is_in_vfork: false.into(),
            id_word: AtomicU64::new(0),
            registry_link: Link::default(),
        })
    }

    /// That of `thread`.
    #[inline(always)]
    pub fn of(thread: &Thread) -> &Self {
        thread.data.downcast_ref().expect("every thread belongs to a process")
    }

    /// Who it acts as.
    #[inline(always)]
    pub fn credentials<'g>(&self, guard: &'g Guard) -> &'g Credentials {
        self.credentials.get(guard).expect("every thread has some")
    }

    /// A number that is the same for threads which share their signals' actions.
    pub fn actions_id(&self) -> usize {
        Shared::address(&self.actions)
    }

    /// The signals that wait for it, or for any thread of its process.
    #[inline]
    pub fn pending_signals(&self) -> SignalSet {
        self.pending.signals() | self.process.pending.signals()
    }

    /// The signals that it would take now.
    #[inline]
    pub(crate) fn wanted_signals(&self) -> SignalSet {
        !self.blocked.get() | self.awaited.get()
    }

    /// Whether a signal for it is lost at once.
    #[inline]
    pub(crate) fn drops(&self, signal: u32) -> bool {
        self.actions.disposition_unless_blocked(signal, || self.blocked.get()) == Some(Disposition::Ignore)
    }

    /// Whether a signal that has been queued would end its process. It may have taken that one since, and then given
    /// up its handler or its block.
    #[inline]
    pub(crate) fn dies_of(&self, signal: u32) -> bool {
        self.actions.disposition_unless_blocked(signal, || self.blocked.get()) == Some(Disposition::Terminate)
            && self.pending_signals().contains(signal)
    }

    /// All that /proc tells of its signals.
    pub fn signal_sets(&self) -> SignalSets {
        SignalSets {
            pending: self.pending.signals(),
            shared_pending: self.process.pending.signals(),
            blocked: self.blocked.get(),
            ignored: self.actions.ignored(),
            handled: self.actions.handled(),
            queued: self.pending.with(|queue| queue.count())
                + self.process.pending.with(|queue| queue.count()),
        }
    }
}

/// A thread's signals.
#[derive(Clone, Copy, Default)]
#[expect(missing_docs, reason = "the names say it all")]
pub struct SignalSets {
    pub pending: SignalSet,
    pub shared_pending: SignalSet,
    pub blocked: SignalSet,
    pub ignored: SignalSet,
    pub handled: SignalSet,
    pub queued: usize,
}
