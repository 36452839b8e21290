//! A process.

use crate::identity::Owner;
use crate::limits::Limits;
use crate::load::Image;
use crate::name::Name;
use crate::pending::Pending;
use crate::resources::Resources;
use crate::terminal::state::Attachment;
use crate::timer_table::Timers;
use crate::undo::UndoList;
use alloc::vec::Vec;
use arrayvec::ArrayVec;
use core::ops::Add;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use linux_raw_sys::errno::ENOMEM;
use linux_raw_sys::general::POLLPRI;
use spin::Once;
use tutti_arch::{Lock, clock};
use tutti_memory::fallible::try_with_capacity;
use tutti_memory::{Errno, Link, List, Shared, UserMemory, Weak};
use tutti_sched::{Id, Thread, ThreadGroup, WaitQueue};
use tutti_signal::SignalSet;

/// The event on [`Process::events`] for news of a child. Those of a pidfd tell of the process's own end.
pub const CHILD_NEWS: u32 = POLLPRI;

/// A running program, or one that has ended and has not been waited for.
pub struct Process {
    /// Its id, which is that of its first thread.
    pub id: Id,
    /// When it began, in nanoseconds since boot.
    pub started: u64,
    /// What the scheduler keeps for it.
    pub group: Shared<ThreadGroup>,
    /// Who waits for it or for its children.
    pub events: WaitQueue,
    /// What `personality` set.
    pub personality: AtomicU32,
    /// From -1000 to 1000: what is added to its share of memory, in thousandths, when one has to be killed.
    pub oom_adjustment: AtomicI32,
    /// What is only recorded, or hardly used.
    pub settings: Lock<Settings>,
    /// A copy of what the table says.
    pub(crate) parent: AtomicU32,
    pub(crate) limits: Limits,
    /// Its controlling terminal.
    pub(crate) terminal: Lock<Option<Attachment>>,
    pub(crate) timers: Timers,
    /// The signals that any of its threads may take.
    pub(crate) pending: Pending,
    /// Who waits on a signalfd. A child inherits it along with the descriptor.
    pub(crate) signal_readers: Once<WaitQueue>,
    /// Whether [`Life::stop`] has a value.
    pub(crate) is_stopping: AtomicBool,
    /// How many changes of its state may be in the table, while its parent has yet to be signalled.
    pub(crate) untold: AtomicU32,
    /// Taken before the table and before any queue of signals. Its holder never touches a program's memory.
    pub(crate) life: Lock<Life>,
    pub(crate) registry_link: Link,
}

/// A process's settings.
#[derive(Default)]
pub struct Settings {
    /// What it gets when its parent ends, or 0.
    pub parent_death_signal: u32,
    /// Whether it has asked that only root may reach into it.
    pub is_private: bool,
    /// Whether it takes in its descendants' orphans.
    pub is_subreaper: bool,
    /// What is undone at its end.
    pub undo_list: UndoList,
    /// The unknown system calls that have been logged.
    pub reported: ArrayVec<u32, 16>,
}

/// What changes as threads and programs come and go.
pub(crate) struct Life {
    /// None once it has ended.
    pub threads: List<Thread>,
    pub thread_count: usize,
    /// Set once it has begun to end.
    pub exit_status: Option<i32>,
    pub stop: Option<Stop>,
    /// The program that starts when the threads of this one have gone.
    pub successor: Option<Successor>,
    /// The thread that waits in `vfork` until this process lets go of its memory.
    pub vfork_parent: Option<Shared<Thread>>,
    /// The signals that were sent to it as one of many, and may still be pending.
    pub broadcasts: SignalSet,
    pub resources: Resources,
    /// The memory of the program that it left last, which takes a while to empty.
    pub old_memory: Option<Weak<UserMemory>>,
    pub image: Option<Shared<Image>>,
    pub name: Name,
    pub owner: Owner,
    /// Whether it is a fork that has not called `execve`.
    pub is_copy: bool,
    /// Whether it may end with another signal than `SIGCHLD`.
    pub has_odd_exit_signal: bool,
    /// Whether the log says why a signal ended it. A shell speaks for what it has forked.
    pub is_death_logged: bool,
    /// Whether it has ended, and whether it has been waited for.
    pub has_ended: bool,
    pub is_reaped: bool,
    /// The most memory that its earlier programs had.
    pub peak_bytes: u64,
    /// That of the children that it has waited for.
    pub children_usage: Usage,
}

/// A stop that has been asked for.
pub(crate) struct Stop {
    pub signal: u32,
    /// The threads that have obeyed.
    pub threads: usize,
    /// Whether the parent has been told, which happens when all have.
    pub is_told: bool,
}

pub(crate) struct Successor {
    pub thread: Shared<Thread>,
    pub resources: Resources,
    pub image: Shared<Image>,
}

/// What a process or a thread has used.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Its times, faults and switches.
    pub counts: tutti_sched::Usage,
    /// The most memory that it had at once.
    pub peak_bytes: u64,
}

impl Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { counts: self.counts + other.counts, peak_bytes: self.peak_bytes.max(other.peak_bytes) }
    }
}

/// What a process as a whole is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Its threads run or wait.
    Alive,
    /// A signal has stopped them.
    Stopped,
    /// It has ended, with this status.
    Zombie(i32),
}

impl Life {
    pub fn new(resources: Resources, image: Option<Shared<Image>>, name: Name, owner: Owner) -> Self {
        Self {
            threads: List::new(|thread| &thread.sibling_link),
            thread_count: 0,
            exit_status: None,
            stop: None,
            successor: None,
            vfork_parent: None,
            broadcasts: SignalSet::EMPTY,
            resources,
            old_memory: None,
            image,
            name,
            owner,
            is_copy: false,
            has_odd_exit_signal: false,
            is_death_logged: false,
            has_ended: false,
            is_reaped: false,
            peak_bytes: 0,
            children_usage: Usage::default(),
        }
    }

    /// Whether its threads have been told to end.
    pub fn is_leaving_program(&self) -> bool {
        self.exit_status.is_some() || self.successor.is_some()
    }
}

impl Process {
    pub(crate) fn new(id: Id, parent: Id, limits: Limits, life: Life) -> Result<Shared<Self>, Errno> {
        Shared::new(Self {
            id,
            started: clock::now(),
            group: ThreadGroup::new().ok_or(ENOMEM)?,
            events: WaitQueue::new()?,
            personality: AtomicU32::new(0),
            oom_adjustment: AtomicI32::new(0),
            settings: Lock::new(Settings::default()),
            parent: parent.into(),
            limits,
            terminal: Lock::new(None),
            timers: Timers::default(),
            pending: Pending::default(),
            signal_readers: Once::new(),
            is_stopping: false.into(),
            untold: AtomicU32::new(0),
            life: Lock::new(life),
            registry_link: Link::default(),
        })
    }

    /// The id of its parent, or 0.
    #[inline]
    pub fn parent(&self) -> Id {
        self.parent.load(Relaxed)
    }

    /// The name of its first thread.
    pub fn name(&self) -> Name {
        self.life.lock().name
    }

    /// Its user and group.
    pub fn owner(&self) -> Owner {
        self.life.lock().owner
    }

    /// What it is doing.
    pub fn state(&self) -> State {
        let life = self.life.lock();
        match life.exit_status {
            Some(status) if life.has_ended => State::Zombie(status),
            _ if self.is_stopping.load(SeqCst) => State::Stopped,
            _ => State::Alive,
        }
    }

    /// Gives up its share in what is to be undone. If that was the last, it is undone now.
    pub fn leave_undo_list(&self) {
        let list = core::mem::take(&mut self.settings.lock().undo_list);
        list.leave(self.id);
    }

    /// A soft limit.
    #[inline]
    pub fn limit(&self, resource: u32) -> u64 {
        self.limits.soft(resource)
    }

    /// A soft and a hard limit.
    pub fn limits(&self, resource: u32) -> [u64; 2] {
        self.limits.get(resource)
    }

    /// The memory that its threads run on, while it has any.
    pub fn memory(&self) -> Option<Shared<UserMemory>> {
        self.life.lock().resources.memory.as_ref().map(|memory| memory.0.clone())
    }

    /// Where its program came from, until it ends.
    pub fn image(&self) -> Option<Shared<Image>> {
        self.life.lock().image.clone()
    }

    /// Its oldest thread that has not ended.
    pub fn first_thread(&self) -> Option<Shared<Thread>> {
        self.life.lock().threads.iter().next()
    }

    /// How many threads it has.
    pub fn thread_count(&self) -> usize {
        self.life.lock().thread_count
    }

    /// Those threads, from the oldest.
    pub fn threads(&self) -> Result<Vec<Shared<Thread>>, Errno> {
        let life = self.life.lock();
        let mut threads = try_with_capacity(life.thread_count)?;
        threads.extend(life.threads.iter());
        Ok(threads)
    }

    /// What it has used itself.
    pub fn usage(&self) -> Usage {
        let present = self.memory().map_or(0, |memory| memory.sample_peak_bytes());
        Usage { counts: self.group.usage(), peak_bytes: self.life.lock().peak_bytes.max(present) }
    }

    /// What the children that it has waited for, and theirs, have used.
    pub fn children_usage(&self) -> Usage {
        self.life.lock().children_usage
    }
}
