//! The way back to a program, when it is not the direct one: the thread's call is made again until it ends, the layer
//! above attends to the thread, and the core sets its timer.

use crate::alarm::{self, NEVER};
use crate::call::{Outcome, Phase, Restart, Switch};
use crate::run_queue::RUN_QUEUE;
use crate::thread::{self, Thread, request};
use crate::turn::{self, TURN, current};
use crate::{balance, futex, nudge, sampling, switch, timer, wait_queue};
use core::mem::take;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::EINTR;
use spin::Once;
use tutti_arch::{Registers, clock};
use tutti_memory::Shared;

/// How the scheduler calls the layer above.
pub struct Hooks {
    /// The current thread has been [interrupted](crate::interrupt), and is about to go on with these registers. Says if
    /// it leaves the core instead, as one that has been killed must. If it blocks, this is called again when it wakes.
    pub attend: fn(&mut Registers) -> Option<Switch>,
    /// Gets each thread that will not run again, with the status of its [`Switch::Exit`], once the core has left its
    /// memory.
    pub reap: fn(Shared<Thread>, i32),
}

static HOOKS: Once<Hooks> = Once::new();

fn hooks() -> &'static Hooks {
    HOOKS.get().expect("they are set at boot")
}

/// Readies the scheduler, during boot.
pub fn init(hooks: Hooks) {
    thread::create_caches();
    futex::init();
    HOOKS.call_once(|| hooks);
}

/// Drops what the current thread's call has kept.
#[inline(always)]
fn end_call(thread: &Thread) {
    let value = take(&mut *thread.call.lock()).value;
    drop(value);
}

#[inline(always)]
fn stop_waiting(thread: &Shared<Thread>) {
    thread.state.stop_blocking();
    wait_queue::leave_all(thread);
}

/// The current thread's registers have been saved.
#[inline(always)]
fn leave(why: Switch) {
    match why {
        Switch::Stay => {}
        // It may have been killed before it counted as blocked.
        Switch::Block(_) if current().is_killed() => stop_waiting(&current()),
        Switch::Exit(status) => end_thread(status),
        _ => drop(switch::switch_out(why)),
    }
}

#[inline(never)]
fn end_thread(status: i32) {
    stop_waiting(&current());
    futex::cancel(&current());
    end_call(&current());
    let thread = switch::switch_out(Switch::Exit(status)).expect("it has ended");
    (hooks().reap)(thread, status);
}

/// Saves the current thread's registers, for the core to go to the scheduler.
pub fn switch_out(registers: &Registers, why: Switch) {
    current().context.lock().registers.clone_from(registers);
    leave(why);
}

/// Ends the first attempt at a call, and says whether the thread goes on at once, with these registers. If not, the
/// core goes to the scheduler.
#[inline(always)]
pub fn conclude(registers: &mut Registers, outcome: Outcome) -> bool {
    let Outcome::Done(result, Switch::Stay) = outcome else {
        suspend(registers, outcome);
        return false;
    };
    registers.rax = result;
    let thread = current();
    stop_waiting(&thread);
    end_call(&thread);
    drop(thread);
    switch::catch_up();
    attend(registers) && keep_core(registers)
}

/// Saves the registers of a call that has not simply ended, and does what its outcome asks for.
#[inline(never)]
fn suspend(registers: &mut Registers, outcome: Outcome) {
    let thread = current();
    if !matches!(outcome, Outcome::Again(Switch::Block(_))) {
        stop_waiting(&thread);
    }
    let why = match outcome {
        Outcome::Done(result, why) => {
            registers.rax = result;
            end_call(&thread);
            why
        }
        Outcome::Again(why) => {
            thread.call.lock().phase = Phase::Suspended;
            why
        }
        Outcome::Interrupted(restart) => {
            thread.call.lock().phase = Phase::Interrupted(restart);
            Switch::Stay
        }
    };
    thread.context.lock().registers.clone_from(registers);
    drop(thread);
    leave(why);
}

/// A handler is about to run. If that interrupts a call, makes it fail or has the program make it again.
#[inline]
pub fn end_interrupted_call(registers: &mut Registers, may_restart: bool) {
    let thread = current();
    let Phase::Interrupted(restart) = thread.call.lock().phase else { return };
    end_call(&thread);
    if restart == Restart::Always || (restart == Restart::IfAllowed && may_restart) {
        registers.restart_system_call();
    } else {
        registers.rax = u64::from(EINTR).wrapping_neg();
    }
}

/// Finds a thread that is ready to run its program, gives its registers, and says whether there was one. `make_call`
/// carries a system call out.
#[inline]
pub fn next(registers: &mut Registers, make_call: impl Fn(&Registers) -> Outcome) -> bool {
    loop {
        switch::catch_up();
        if turn::try_current().is_none() && !switch::switch_in() {
            return false;
        }
        if finish_call(registers, &make_call) && attend(registers) && is_out_of_call() && keep_core(registers)
        {
            return true;
        }
    }
}

/// Loads the current thread's registers, and makes its call again, if it is suspended in one. Says whether the thread can go on.
#[inline]
fn finish_call(registers: &mut Registers, make_call: impl Fn(&Registers) -> Outcome) -> bool {
    let thread = current();
    registers.clone_from(&thread.context.lock().registers);
    if thread.call.lock().phase != Phase::Suspended {
        return true;
    }
    wait_queue::leave_all(&thread);
    if thread.is_killed() {
        futex::cancel(&thread);
        end_call(&thread);
        return true;
    }
    drop(thread);
    sampling::enter_kernel();
    turn::end_detour();
    match make_call(registers) {
        Outcome::Done(result, Switch::Stay) => {
            registers.rax = result;
            let thread = current();
            if turn::needs_detour() {
                stop_waiting(&thread);
            }
            end_call(&thread);
            true
        }
        outcome => {
            suspend(registers, outcome);
            false
        }
    }
}

/// Lets the layer above see the current thread, if it wants to. Says whether the thread can go on.
#[inline(always)]
fn attend(registers: &mut Registers) -> bool {
    let thread = current();
    while thread.has(request::ATTENTION | request::KILLED) {
        thread.requests.fetch_and(!request::ATTENTION, SeqCst);
        let why = (hooks().attend)(registers);
        if !matches!(why, Some(Switch::Block(_))) {
            thread.state.stop_blocking();
        }
        if let Some(why) = why {
            thread.requests.fetch_or(request::ATTENTION, SeqCst);
            drop(thread);
            switch_out(registers, why);
            return false;
        }
    }
    true
}

/// Whether the current thread's call has ended. If not, it is to be made again.
#[inline]
fn is_out_of_call() -> bool {
    let thread = current();
    let mut call = thread.call.lock();
    if call.phase == Phase::None {
        return true;
    }
    // No handler ran, so the program is not to notice.
    call.phase = Phase::Suspended;
    false
}

/// Says whether the current thread keeps the core, and otherwise takes it off.
#[inline(always)]
fn keep_core(registers: &Registers) -> bool {
    let keeps = may_go_on();
    if !keeps {
        switch_out(registers, Switch::Yield);
    }
    keeps
}

/// Whether the current thread may keep the core. If so, this sets the timer for whatever the core has to do next.
#[inline(always)]
fn may_go_on() -> bool {
    let (thread, queue) = (current(), RUN_QUEUE.local());
    let mut next = NEVER;
    if !queue.is_empty() {
        let now = clock::now();
        if now >= queue.offer_at.load(Relaxed) {
            balance::offer();
        }
        if !queue.is_empty() {
            let ends = TURN.borrow().ends;
            if now >= ends || queue.preempted.load(Relaxed) {
                return false;
            }
            next = ends.min(queue.offer_at.load(Relaxed));
        }
    }
    if thread.has(request::REQUEUE) {
        return false;
    }
    switch::charge_system_time(&thread);
    turn::end_detour();
    alarm::no_later_than(next.min(timer::first_deadline()).min(nudge::due().unwrap_or(NEVER)));
    true
}

/// Handles an interrupt that stopped the current thread, and says if the core has to go to the scheduler.
pub fn on_interrupt() -> Option<Switch> {
    alarm::forget();
    switch::catch_up();
    nudge::tick();
    if current().needs_attention() {
        Some(Switch::Stay)
    } else if may_go_on() {
        None
    } else {
        Some(Switch::Yield)
    }
}
