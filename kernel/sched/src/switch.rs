//! Putting a thread on the running core, and taking it off.

use crate::call::Switch;
use crate::policy::{Arrival, FIRST_FAIR_RANK, TIME_SLICE};
use crate::run_queue::{self, RUN_QUEUE};
use crate::thread::{Thread, request};
use crate::turn::{CURRENT, TURN, Turn};
use crate::usage::{Meter, Usage};
use crate::{alarm, balance, nudge, sampling, timer, wake};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use tutti_arch::{Core, calls, clock, cores, cpu, devices, per_core};
use tutti_memory::{Shared, activate, rcu};

/// Once real-time threads have had a core for so long, the others get it for the rest of the second. Otherwise one
/// that never blocks could not even be killed.
pub const REALTIME_SHARE: u64 = 950_000_000;

per_core! {
    static METER: PerCore<Meter> = Meter::new();
    /// Since when the core has run nothing but real-time threads.
    static REALTIME_SINCE: CoreLocal<Option<u64>> = None;
}

/// What all threads have used of a core. For the rest of the time it was idle.
pub fn core_usage(core: &'static Core) -> Usage {
    METER.of(core).read(|| core)
}

/// Does what interrupts ask for, whether or not they were seen.
#[inline(always)]
pub(crate) fn catch_up() {
    if clock::MISSED_INTERRUPT.replace(false) {
        alarm::forget();
    }
    calls::serve();
    rcu::quiescent();
    devices::serve();
    timer::expire();
}

/// Halts until there may be something to do.
pub fn idle() {
    if RUN_QUEUE.local().is_empty() {
        alarm::set(timer::first_deadline());
        rcu::idle(cpu::await_interrupt);
        alarm::forget();
    }
}

/// Whether the threads that are not real-time are to go first.
#[inline]
fn is_relief_due(now: u64) -> bool {
    REALTIME_SINCE.borrow().is_some_and(|since| now - since >= REALTIME_SHARE)
}

/// Makes the next thread the current one, and says whether there was one. If not, the core is left on the kernel's own
/// tables.
pub(crate) fn switch_in() -> bool {
    let (queue, now) = (RUN_QUEUE.local(), clock::now());
    let is_relief = is_relief_due(now);
    let (thread, rank) = loop {
        match queue.pop(is_relief.then_some(FIRST_FAIR_RANK)) {
            Some((thread, _)) if is_misplaced(&thread) => wake::place(thread, Arrival::Woken),
            Some(next) => break next,
            None if balance::steal() => {}
            None => {
                REALTIME_SINCE.replace(None);
                activate(None);
                return false;
            }
        }
    };
    let since = *REALTIME_SINCE.borrow();
    if rank < FIRST_FAIR_RANK {
        REALTIME_SINCE.replace(since.or(Some(now)));
    } else if !is_relief || since.is_some_and(|since| now - since >= clock::SECOND) {
        REALTIME_SINCE.replace(None);
    }
    timer::cancel_wake(&thread);
    activate(Some(&thread.anchor));
    let context = thread.context.lock();
    context.vectors.restore();
    cpu::set_thread_bases(context.fs_base, context.gs_base);
    drop(context);
    thread.meter.start(now);
    METER.local().start(now);
    CURRENT.replace(Some(thread));
    TURN.replace(Turn { began: now, ends: now + TIME_SLICE });
    nudge::restart(now);
    true
}

/// Whether a thread that was chosen to run here may not. If it may, it is up to date with any change.
#[inline]
fn is_misplaced(thread: &Thread) -> bool {
    if !thread.has(request::REQUEUE) {
        return false;
    }
    thread.requests.fetch_and(!request::REQUEUE, SeqCst);
    let is_misplaced = !thread.may_run_on(cores::current());
    if is_misplaced {
        thread.requests.fetch_or(request::REQUEUE, SeqCst);
    }
    is_misplaced
}

/// Adds what has been sampled to the time that a thread, and the core, have spent in the kernel.
#[inline]
pub(crate) fn charge_system_time(thread: &Thread) {
    if let Some(nanoseconds) = sampling::end() {
        thread.meter.system.add(nanoseconds);
        METER.local().system.add(nanoseconds);
    }
}

/// Takes the current thread off the core. Its general registers have been saved. Returns it if it has ended.
pub(crate) fn switch_out(why: Switch) -> Option<Shared<Thread>> {
    let thread = CURRENT.replace(None).expect("a thread entered the kernel");
    let (now, turn) = (clock::now(), *TURN.borrow());
    charge_system_time(&thread);
    thread.meter.stop(now);
    METER.local().stop(now);
    if let Switch::Exit(_) = why {
        activate(None);
        let mut members = thread.group.members.lock();
        members.ended = members.ended + thread.own_usage();
        members.living.remove(&thread);
        drop(members);
        return Some(thread);
    }
    thread.context.lock().vectors.save();
    let cost = thread.effective_scheduling().cost(now - turn.began);
    thread.virtual_time.store(thread.virtual_time.load(Relaxed) + cost, Relaxed);
    match why {
        Switch::Block(deadline) => block(thread, deadline),
        Switch::StandBack => requeue(thread, Arrival::Yielded),
        _ if now >= turn.ends => {
            balance::even_out();
            requeue(thread, Arrival::TurnOver);
        }
        _ => requeue(thread, Arrival::Preempted),
    }
    None
}

fn block(thread: Shared<Thread>, deadline: Option<u64>) {
    thread.meter.voluntary.add(1);
    METER.local().voluntary.add(1);
    if let Some(deadline) = deadline {
        timer::wake_at(&thread, deadline);
    }
    // From here on any core may run it.
    if !thread.state.finish_blocking() {
        wake::place(thread, Arrival::Woken);
    }
}

fn requeue(thread: Shared<Thread>, arrival: Arrival) {
    if !RUN_QUEUE.local().is_empty() {
        thread.meter.involuntary.add(1);
        METER.local().involuntary.add(1);
    }
    if thread.has(request::REQUEUE) {
        wake::place(thread, arrival);
    } else {
        run_queue::push(cores::current(), thread, arrival);
    }
}
