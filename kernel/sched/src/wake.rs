//! Making threads runnable, choosing their cores, and getting their attention.

use crate::policy::{Arrival, Scheduling};
use crate::run_queue::{self, RUN_QUEUE};
use crate::thread::{Inheritance, Start, Thread, request};
use crate::usage::Usage;
use crate::{balance, turn};
use core::any::Any;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use tutti_arch::{Core, CoreSet, calls, cores};
use tutti_memory::{AnyBox, Shared};

fn inheritance(parent: Option<&Thread>) -> Inheritance {
    let (affinity, pinned) = match parent {
        Some(parent) => {
            let affinity = parent.affinity.lock();
            (*affinity, parent.pinned.load(Relaxed))
        }
        None => (cores::online().map(|core| core.id).collect(), cores::online().count() == 1),
    };
    let scheduling = parent.map(Thread::scheduling).unwrap_or_default();
    Inheritance { core: cores::current(), affinity, pinned, scheduling, usage: Usage::default() }
}

fn create(start: Start, inheritance: Inheritance, data: impl Any + Send + Sync) -> Option<Shared<Thread>> {
    let data = AnyBox::new(data, inheritance.core.node)?;
    let thread = Thread::new(start, inheritance, data)?;
    // Its parent's affinity may have been changed a moment ago, so its core is checked.
    thread.requests.store(request::REQUEUE, Relaxed);
    Some(thread)
}

/// A thread that keeps `data`, for the nearest idle core or else the running one. It runs once it is [added](add).
pub fn new_thread(start: Start, data: impl Any + Send + Sync) -> Option<Shared<Thread>> {
    let mut inheritance = inheritance(start.parent);
    inheritance.scheduling = inheritance.scheduling.inherited();
    if !inheritance.pinned && start.parent.is_some() {
        let here = inheritance.core;
        inheritance.core = balance::nearest_idle_core(here.node, &inheritance.affinity).unwrap_or(here);
    }
    create(start, inheritance, data)
}

/// The same for a thread that goes on in its parent's place, with its core and its usage.
pub fn new_successor(start: Start, data: impl Any + Send + Sync) -> Option<Shared<Thread>> {
    let usage = start.parent.map(Thread::usage).unwrap_or_default();
    let inheritance = Inheritance { usage, ..inheritance(start.parent) };
    create(start, inheritance, data)
}

/// Lets a new thread run.
pub fn add(thread: Shared<Thread>) {
    thread.group.members.lock().living.push_back(thread.clone());
    // It has not slept, so it starts level with the threads that are there.
    let floor = RUN_QUEUE.of(thread.core()).waiting.lock().floor;
    thread.virtual_time.store(floor, Relaxed);
    place(thread, Arrival::Woken);
}

/// Where a runnable thread goes: to its last core if that can take it soon, or else to an idle one of that node.
/// Other nodes come into it only when it has waited.
#[inline(always)]
fn choose_core(thread: &Thread) -> &'static Core {
    let last = thread.core();
    if thread.has(request::REQUEUE) && !thread.may_run_on(last) {
        return balance::new_home(last.node, &thread.affinity());
    }
    let queue = RUN_QUEUE.of(last);
    if thread.pinned.load(Relaxed) || queue.is_idle() || queue.wants_help.load(Relaxed) {
        return last;
    }
    let is_next_here = last.id == cores::current().id
        && queue.is_empty()
        && (turn::try_current().is_none() || !turn::time_slice_is_over());
    if is_next_here { last } else { balance::idle_core_on(last.node, &thread.affinity()).unwrap_or(last) }
}

/// Queues a runnable thread that is on no core and in no queue.
#[inline]
pub(crate) fn place(thread: Shared<Thread>, arrival: Arrival) {
    run_queue::push(choose_core(&thread), thread, arrival);
}

/// Wakes a thread, and says whether it had left its core. That never does harm: it looks again at what it waits for.
pub fn wake(thread: &Shared<Thread>) -> bool {
    let was_blocked = thread.state.wake();
    if was_blocked {
        place(thread.clone(), Arrival::Woken);
    }
    was_blocked
}

#[inline(always)]
fn raise(thread: &Shared<Thread>, requests: u8) {
    thread.requests.fetch_or(requests, SeqCst);
    if wake(thread) {
        return;
    }
    // If it is moving to another core meanwhile, that one sees the request before it runs the thread.
    if thread.core.load(SeqCst) == cores::current().id.0 {
        turn::request_detour();
    } else {
        thread.core().wake();
    }
}

/// Has the layer above attend to a thread soon, whether it runs, waits or is blocked, and before it next goes back to
/// its program.
pub fn interrupt(thread: &Shared<Thread>) {
    raise(thread, request::ATTENTION);
}

/// The same for a thread that is to end. If it is in a call, that is not made again.
pub fn kill(thread: &Shared<Thread>) {
    raise(thread, request::ATTENTION | request::KILLED);
}

/// Lets a change to a thread's priority or affinity take effect. Returns the core that may be running it.
pub(crate) fn requeue(thread: &Thread) -> Option<&'static Core> {
    thread.requests.fetch_or(request::REQUEUE, SeqCst);
    let core = thread.core();
    if let Some(thread) = RUN_QUEUE.of(core).take(|threads| threads.remove(thread)) {
        place(thread, Arrival::Woken);
        return None;
    }
    thread.is_runnable().then_some(core)
}

/// Does [`requeue`], and waits until the thread is out of its program.
fn requeue_at_once(thread: &Thread) {
    if let Some(core) = requeue(thread) {
        calls::call(|target| target(core), &turn::request_detour);
    }
}

/// Sets the cores that a thread may run on, which must be online and at least one. Once this returns, it runs no
/// instruction of its program on any other.
pub fn set_affinity(thread: &Thread, allowed: CoreSet) {
    let mut affinity = thread.affinity.lock();
    *affinity = allowed;
    thread.pinned.store(allowed.count() == 1, Relaxed);
    drop(affinity);
    requeue_at_once(thread);
}

/// Sets a thread's policy.
pub fn set_scheduling(thread: &Thread, scheduling: Scheduling) {
    *thread.scheduling.lock() = scheduling;
    requeue_at_once(thread);
}
