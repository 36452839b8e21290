//! A thread, and what the threads of a process have in common.

use crate::call::Call;
use crate::futex_waiter::FutexWaiter;
use crate::policy::Scheduling;
use crate::run_state::RunState;
use crate::usage::{Meter, Usage};
use crate::waiters::Queue;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64};
use tutti_arch::{Core, CoreSet, Lock, Registers, cores};
use tutti_base::CoreId;
use tutti_memory::{
    Anchor, AnyBox, Link, List, ObjectCache, Shared, TreeLink, UserMemory, VectorRegisters, View,
};

/// The id of a process or a thread. They share one numbering.
pub type Id = u32;

static THREADS: ObjectCache<Thread> = ObjectCache::new();
static GROUPS: ObjectCache<ThreadGroup> = ObjectCache::new();

pub(crate) fn create_caches() {
    THREADS.create("thread");
    GROUPS.create("thread-group");
    VectorRegisters::create_cache();
}

/// The threads of a process, as far as their usage goes. They write here only when they start and end.
pub struct ThreadGroup {
    pub(crate) members: Lock<Members>,
}

pub(crate) struct Members {
    pub living: List<Thread>,
    /// What those that have ended used.
    pub ended: Usage,
}

impl ThreadGroup {
    /// A group with no threads.
    pub fn new() -> Option<Shared<Self>> {
        let members = Members { living: List::new(|thread| &thread.group_link), ended: Usage::default() };
        let group = Self { members: Lock::new(members) };
        GROUPS.allocate(group, cores::current().node)
    }

    /// What all of its threads have used, up to this moment.
    pub fn usage(&self) -> Usage {
        let members = self.members.lock();
        members.living.iter().fold(members.ended, |sum, thread| sum + thread.own_usage())
    }
}

/// The bits of [`Thread::requests`].
pub(crate) mod request {
    /// The layer above is to see it before it goes back to its program.
    pub const ATTENTION: u8 = 1;
    /// Its call is not to be made again.
    pub const KILLED: u8 = 2;
    /// Its affinity or its priority has changed since it was last chosen to run.
    pub const REQUEUE: u8 = 4;
}

/// What runs on a core.
pub struct Thread {
    /// Its id.
    pub id: Id,
    /// The memory that it runs on.
    pub memory: Shared<UserMemory>,
    pub(crate) anchor: Anchor,
    /// The number of its placement policy in that memory.
    pub policy: AtomicU8,
    /// The threads of its process.
    pub group: Shared<ThreadGroup>,
    /// What the layer above keeps for it.
    pub data: AnyBox,
    /// Its place in a list of the layer above.
    pub sibling_link: Link,
    /// Locked only by the core that runs it.
    pub context: Lock<Context>,
    /// Likewise. Whoever leaves something here must [ask for the detour](crate::request_detour), which drops it.
    pub call: Lock<Call>,
    /// The address of its list of robust futexes, or 0.
    pub robust_list: AtomicU64,
    /// The cores that it may run on, all of them online.
    pub(crate) affinity: Lock<CoreSet>,
    /// Whether that is only one.
    pub(crate) pinned: AtomicBool,
    pub(crate) scheduling: Lock<Scheduling>,
    /// The highest priority of those that wait for its locks.
    pub(crate) lent_priority: AtomicU8,
    pub(crate) virtual_time: AtomicU64,
    pub(crate) state: RunState,
    pub(crate) requests: AtomicU8,
    /// Changed only under the lock of the run queue that it names afterwards.
    pub(crate) core: AtomicU16,
    pub(crate) meter: Meter,
    /// What the thread that it succeeded had used.
    earlier_usage: Usage,
    pub(crate) group_link: Link,
    pub(crate) run_queue_link: TreeLink,
    /// The core that is to wake it at a deadline, plus one, or 0.
    pub(crate) timer_core: AtomicU16,
    pub(crate) timer_link: TreeLink,
    pub(crate) futex: FutexWaiter<Thread>,
    /// The wait queues that it has joined.
    pub(crate) queues: Lock<Vec<Shared<Queue<Thread>>>>,
}

/// The processor's state. All but the bases is out of date while the thread runs.
pub struct Context {
    /// The general registers.
    pub registers: Registers,
    /// The vector registers.
    pub vectors: VectorRegisters,
    /// The thread pointer.
    pub fs_base: u64,
    /// The program's own GS base.
    pub gs_base: u64,
}

/// What a new thread starts with.
pub struct Start<'a> {
    /// Its id.
    pub id: Id,
    /// The threads of its process.
    pub group: Shared<ThreadGroup>,
    /// The memory that it runs on.
    pub memory: Shared<UserMemory>,
    /// Its first registers.
    pub registers: Registers,
    /// Whose affinity and scheduling it inherits.
    pub parent: Option<&'a Thread>,
}

/// What the scheduler decides for a new thread.
pub(crate) struct Inheritance {
    pub core: &'static Core,
    pub affinity: CoreSet,
    pub pinned: bool,
    pub scheduling: Scheduling,
    pub usage: Usage,
}

impl Thread {
    #[inline]
    pub(crate) fn new(start: Start, inheritance: Inheritance, data: AnyBox) -> Option<Shared<Self>> {
        let Start { id, group, memory, registers, .. } = start;
        let Inheritance { core, affinity, pinned, scheduling, usage } = inheritance;
        let vectors = VectorRegisters::new(core.node)?;
        let thread = Self {
            id,
            anchor: Anchor::new(memory.clone())?,
            memory,
            policy: 0.into(),
            group,
            data,
            sibling_link: Link::default(),
            context: Lock::new(Context { registers, vectors, fs_base: 0, gs_base: 0 }),
            call: Lock::new(Call::default()),
            robust_list: 0.into(),
            affinity: Lock::new(affinity),
            pinned: pinned.into(),
            scheduling: Lock::new(scheduling),
            lent_priority: 0.into(),
            virtual_time: 0.into(),
            state: RunState::default(),
            requests: 0.into(),
            core: core.id.0.into(),
            meter: Meter::new(),
            earlier_usage: usage,
            group_link: Link::default(),
            run_queue_link: TreeLink::default(),
            timer_core: 0.into(),
            timer_link: TreeLink::default(),
            futex: FutexWaiter::new(|thread| &thread.futex.lender_link),
            queues: Lock::new(Vec::new()),
        };
        THREADS.allocate(thread, core.node)
    }

    /// Its memory as it sees it, from the running core.
    #[inline]
    pub fn view(&self) -> View<'_> {
        self.memory.view(self.policy.load(Relaxed))
    }

    /// The core that it runs on or waits for, or last ran on.
    #[inline]
    pub fn core(&self) -> &'static Core {
        cores::get(CoreId(self.core.load(SeqCst))).expect("threads live on running cores")
    }

    /// The cores that it may run on.
    pub fn affinity(&self) -> CoreSet {
        *self.affinity.lock()
    }

    pub(crate) fn may_run_on(&self, core: &Core) -> bool {
        self.affinity.lock().contains(core.id)
    }

    /// Its policy, as it was set.
    #[inline]
    pub fn scheduling(&self) -> Scheduling {
        *self.scheduling.lock()
    }

    /// The same with the priority that others lend it.
    #[inline]
    pub fn effective_scheduling(&self) -> Scheduling {
        self.scheduling().raised_to(self.lent_priority.load(Relaxed))
    }

    /// What it has used, up to this moment.
    pub fn usage(&self) -> Usage {
        self.earlier_usage + self.own_usage()
    }

    pub(crate) fn own_usage(&self) -> Usage {
        self.meter.read(|| self.core())
    }

    /// Whether it runs, or waits only for a core.
    pub fn is_runnable(&self) -> bool {
        !self.state.is_blocked()
    }

    #[inline]
    pub(crate) fn has(&self, request: u8) -> bool {
        self.requests.load(SeqCst) & request != 0
    }

    /// Whether it has been [interrupted](crate::interrupt), and not yet been attended to.
    #[inline]
    pub fn needs_attention(&self) -> bool {
        self.has(request::ATTENTION)
    }

    /// Whether it has been [killed](crate::kill).
    #[inline]
    pub fn is_killed(&self) -> bool {
        self.has(request::KILLED)
    }

    /// Says that the running thread is about to block. It then looks once more at what it waits for, and leaves with
    /// [`Switch::Block`](crate::Switch::Block). A wake-up in between is not lost.
    #[inline]
    pub fn block(&self) {
        self.state.begin_blocking();
    }
}
