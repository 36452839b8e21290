//! The part of scheduling that other cores take part in: run queues, waking and placement.
#![forbid(unsafe_code)]

use crate::collections::{List, Shared};
use crate::cores::{self, Core, CoreSet, Lock, local};
use crate::process::{Thread, links};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, AtomicUsize};
use tutti_base::CoreId;

pub struct RunQueue {
    ready: Lock<List<links::Ready>>,
    /// The threads that live on the core, whatever they are doing.
    residents: AtomicUsize,
}

impl RunQueue {
    pub const fn new() -> Self {
        Self { ready: Lock::new(List::new()), residents: AtomicUsize::new(0) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ready.lock().is_empty()
    }

    pub(super) fn push(&self, thread: Shared<Thread>) {
        self.ready.lock().push(thread);
    }

    pub(super) fn pop(&self) -> Option<Shared<Thread>> {
        self.ready.lock().pop()
    }
}

/// What a thread waits for. A child's end wakes all that wait for one, and must wake no other.
#[derive(Clone, Copy)]
pub enum Blocked {
    ForChild = 1,
    Otherwise = 2,
}

const RUNNABLE: u8 = 0;

/// Where a thread stands with the scheduler.
pub struct Standing {
    /// [`RUNNABLE`] or a [`Blocked`]. Whoever makes it runnable again queues the thread.
    state: AtomicU8,
    /// Changed only by that core, while the thread is runnable and in no queue.
    home: AtomicU16,
    /// Whether that core counts it among its residents.
    counted: AtomicBool,
    deadline: AtomicU64,
    /// Always has a running core.
    pub affinity: Lock<CoreSet>,
}

impl Standing {
    pub fn new(home: &Core, affinity: CoreSet) -> Self {
        Self {
            state: RUNNABLE.into(),
            home: home.id.0.into(),
            counted: false.into(),
            deadline: 0.into(),
            affinity: Lock::new(affinity),
        }
    }

    pub fn home(&self) -> &'static Core {
        cores::get(CoreId(self.home.load(SeqCst))).expect("threads live on running cores")
    }

    pub fn may_stay(&self) -> bool {
        self.affinity.lock().contains(self.home().id)
    }

    pub(super) fn deadline(&self) -> u64 {
        self.deadline.load(Relaxed)
    }

    pub(super) fn set_deadline(&self, deadline: u64) {
        self.deadline.store(deadline, Relaxed);
    }
}

/// The allowed core with the fewest threads. A tie goes to the running core, whose thread tends to wait for
/// those that it starts. Other ties go round, so that short-lived threads spread too.
pub fn choose_core(affinity: &CoreSet, rotor: &AtomicUsize) -> &'static Core {
    let allowed = cores::online().filter(|core| affinity.contains(core.id));
    let count = allowed.clone().count();
    let in_turn = allowed.cycle().skip(rotor.fetch_add(1, Relaxed) % count.max(1)).take(count);
    in_turn
        .min_by_key(|core| (core.queue.residents.load(Relaxed), core.id != local().core.id))
        .expect("an affinity has a running core")
}

/// Gives a thread to its home core.
pub fn admit(thread: Shared<Thread>) {
    thread.scheduling.counted.store(true, Relaxed);
    thread.scheduling.home().queue.residents.fetch_add(1, Relaxed);
    enqueue(thread);
}

/// Stops counting a thread of the running core, so that its place can go to another.
pub fn dismiss(thread: &Thread) {
    if thread.scheduling.counted.swap(false, Relaxed) {
        local().core.queue.residents.fetch_sub(1, Relaxed);
    }
}

/// Moves a thread, which the running core has just taken from its queue, to a core that it is allowed on.
pub(super) fn relocate(thread: Shared<Thread>) {
    let affinity = *thread.scheduling.affinity.lock();
    dismiss(&thread);
    thread.scheduling.home.store(choose_core(&affinity, &thread.process.rotor).id.0, SeqCst);
    admit(thread);
}

fn enqueue(thread: Shared<Thread>) {
    let home = thread.scheduling.home();
    let mut ready = home.queue.ready.lock();
    let was_empty = ready.is_empty();
    ready.push(thread);
    drop(ready);
    // With a thread waiting already, the core has been told or has its timer running.
    if was_empty {
        home.poke();
    }
}

/// Marks the running thread as blocked. It must then leave with [`super::Leave::Block`], woken or not.
pub fn block(thread: &Thread, why: Blocked) {
    thread.scheduling.state.store(why as u8, SeqCst);
}

/// Wakes a thread if it is blocked for that reason, and says whether it was.
pub fn wake(thread: &Shared<Thread>, why: Blocked) -> bool {
    let woken = thread.scheduling.state.compare_exchange(why as u8, RUNNABLE, SeqCst, SeqCst).is_ok();
    if woken {
        enqueue(thread.clone());
    }
    woken
}

/// Makes a thread's core look at it soon, whatever it is doing. Only for a thread that is to end.
pub fn interrupt(thread: &Shared<Thread>) {
    if !wake(thread, Blocked::Otherwise) && !wake(thread, Blocked::ForChild) {
        thread.scheduling.home().poke();
    }
}
