//! Decodes the futex calls, and those for robust lists.

use crate::arguments::{Calls, call};
use crate::blocking::{self, Restart};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::{targets, time};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_arch::user::Fault;
use tutti_memory::fallible::try_box;
use tutti_process::{Current, UserThread, find_thread};
use tutti_sched::futex::{self, Futex, Operation, Several, Status, lock};
use tutti_vm::Access;

pub const CALLS: Calls = &[
    (__NR_futex, call!(futex)),
    (__NR_futex_waitv, call!(wait_on_several)),
    (__NR_set_robust_list, call!(set_robust_list)),
    (__NR_get_robust_list, call!(get_robust_list)),
];

/// Linux wakes one thread even when it is asked for none.
fn at_least_one(count: u32) -> usize {
    (count as i32).max(1) as usize
}

fn count(count: u32) -> SyscallResult<usize> {
    Ok(usize::try_from(count as i32).or(Err(EINVAL))?)
}

fn futex(
    current: &Current,
    word: UserAddr,
    operation: u32,
    value: u32,
    fourth: u64,
    other: UserAddr,
    last: u32,
) -> SyscallResult {
    let thread = &*current.thread;
    if futex::status(thread) == Status::Woken {
        futex::cancel(thread);
        return Ok(0);
    }
    let (private, realtime) = (operation & FUTEX_PRIVATE_FLAG != 0, operation & FUTEX_CLOCK_REALTIME != 0);
    let operation = operation & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME);
    let at = |word| Futex::at(thread, word, private);
    let may_block = [FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_WAIT_REQUEUE_PI];
    if may_block.contains(&operation) {
        let request = Request { operation, private, realtime, word, value, other, bits: last };
        return wait(current, request, UserAddr::new(fourth));
    }
    ensure(!realtime, ENOSYS)?;
    let result = match operation {
        FUTEX_WAKE => futex::wake(at(word)?.key, u32::MAX, at_least_one(value))?,
        FUTEX_WAKE_BITSET if last == 0 => return fail(EINVAL),
        FUTEX_WAKE_BITSET => futex::wake(at(word)?.key, last, at_least_one(value))?,
        FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => {
            let counts = [count(value)?, count(fourth as u32)?];
            futex::requeue(
                at(word)?,
                at(other)?.key,
                counts,
                (operation == FUTEX_CMP_REQUEUE).then_some(last),
            )?
        }
        FUTEX_WAKE_OP => {
            let (first, second) = (at(word)?, at(other)?);
            let wakes_both = operate(current, other, Operation(last))?;
            let woken = futex::wake(first.key, u32::MAX, at_least_one(value))?;
            woken
                + if wakes_both { futex::wake(second.key, u32::MAX, at_least_one(fourth as u32))? } else { 0 }
        }
        FUTEX_TRYLOCK_PI => {
            ensure(lock::lock(thread, at(word)?, false, find_thread)?, EAGAIN)?;
            0
        }
        FUTEX_UNLOCK_PI => lock::unlock(thread, at(word)?).map(|()| 0)?,
        FUTEX_CMP_REQUEUE_PI => {
            let more = count(fourth as u32)?;
            ensure(value == 1 && word != other, EINVAL)?;
            let (from, to) = (at(word)?, at(other)?);
            ensure(from.key != to.key, EINVAL)?;
            lock::requeue(from, to, more, last, find_thread)?
        }
        _ => return fail(ENOSYS),
    };
    Ok(result as u64)
}

/// The arguments of an operation that may block.
#[derive(Clone, Copy)]
struct Request {
    operation: u32,
    private: bool,
    realtime: bool,
    word: UserAddr,
    value: u32,
    other: UserAddr,
    bits: u32,
}

fn wait(current: &Current, request: Request, timeout: UserAddr) -> SyscallResult {
    let Err(outcome) = try_to_wait(current, request, timeout) else { return Ok(0) };
    if let SyscallError::Restart(_) = outcome {
        return Err(outcome);
    }
    match (futex::cancel(&current.thread), outcome) {
        (Status::Woken, _) => Ok(0),
        (Status::Idle, _) => Err(outcome),
        (_, blocking::TIMED_OUT) => fail(ETIMEDOUT),
        // Beginning again would lose the wake-up that moved it to the lock.
        (Status::Locking, SyscallError::Interrupted(_)) if request.operation == FUTEX_WAIT_REQUEUE_PI => {
            fail(EAGAIN)
        }
        _ => Err(outcome),
    }
}

/// Queues the thread unless it is queued, and blocks it. It succeeds only by taking a free lock.
#[inline]
fn try_to_wait(current: &Current, request: Request, timeout: UserAddr) -> SyscallResult<()> {
    let Request { operation, private, realtime, word, value, other, bits } = request;
    let thread = &*current.thread;
    let deadline = time::read_timeout(current, timeout)?.map(|time| match operation {
        FUTEX_WAIT => blocking::deadline(current, time),
        _ if realtime || operation == FUTEX_LOCK_PI => time::from_realtime(time),
        _ => time,
    });
    ensure(!realtime || ![FUTEX_WAIT, FUTEX_LOCK_PI].contains(&operation), ENOSYS)?;
    let at = |word| Futex::at(thread, word, private);
    match (futex::status(thread), operation) {
        (Status::Idle, FUTEX_WAIT) => futex::wait(thread, at(word)?, value, u32::MAX)?,
        (Status::Idle, FUTEX_WAIT_BITSET) if bits == 0 => return fail(EINVAL),
        (Status::Idle, FUTEX_WAIT_BITSET) => futex::wait(thread, at(word)?, value, bits)?,
        (Status::Idle, FUTEX_WAIT_REQUEUE_PI) => {
            ensure(word != other, EINVAL)?;
            let (lock, futex) = (at(other)?, at(word)?);
            ensure(lock.key != futex.key, EINVAL)?;
            futex::wait_for_requeue(thread, futex, value, lock.key)?;
        }
        (Status::Idle, _) if lock::lock(thread, at(word)?, true, find_thread)? => return Ok(()),
        (Status::Locking, FUTEX_WAIT_REQUEUE_PI) => lock::inherit(thread, other)?,
        (Status::Locking, _) => lock::inherit(thread, word)?,
        _ => {}
    }
    let restart = match operation {
        FUTEX_WAIT | FUTEX_WAIT_BITSET if deadline.is_some() => Restart::Never,
        FUTEX_WAIT | FUTEX_WAIT_BITSET => Restart::IfAllowed,
        _ => Restart::Always,
    };
    Err(blocking::sleep(current, deadline, restart, || match futex::status(thread) {
        Status::Locking => lock::is_orphaned(thread),
        status => status == Status::Woken,
    }))
}

/// Queues the thread on each futex of a list of `struct futex_waitv`.
fn join_several(current: &Current, list: UserAddr, count: u32, several: &mut Several) -> SyscallResult<()> {
    let read = |index: u32| {
        let [value, word, flags] = current.read::<[u64; 3]>(list.offset(24 * u64::from(index)))?;
        ensure(flags & !u64::from(FUTEX2_PRIVATE) == FUTEX2_SIZE_U32.into(), EINVAL)?;
        let futex = Futex::at(&current.thread, UserAddr::new(word), flags & u64::from(FUTEX2_PRIVATE) != 0)?;
        SyscallResult::Ok((futex, u32::try_from(value).or(Err(EINVAL))?))
    };
    // A bad entry counts for more than a word that has changed.
    (0..count).try_for_each(|index| read(index).map(drop))?;
    for index in 0..count {
        let (futex, expected) = read(index)?;
        several.add(&current.thread, futex, expected)?;
    }
    Ok(())
}

/// Returns the place of a futex that has been woken.
fn wait_on_several(
    current: &Current,
    list: UserAddr,
    count: u32,
    flags: u32,
    until: UserAddr,
    clock: u32,
) -> SyscallResult {
    let earlier = blocking::take::<Several>(current);
    let is_queued = earlier.is_some();
    let mut several = earlier.map_or_else(|| try_box(Several::default()), Ok)?;
    let mut attempt = || {
        ensure(flags == 0 && (1..=FUTEX_WAITV_MAX).contains(&count) && !list.is_null(), EINVAL)?;
        ensure(until.is_null() || [CLOCK_REALTIME, CLOCK_MONOTONIC].contains(&clock), EINVAL)?;
        let until = time::read_timeout(current, until)?;
        let deadline = if clock == CLOCK_REALTIME { until.map(time::from_realtime) } else { until };
        if !is_queued {
            join_several(current, list, count, &mut several)?;
        }
        match blocking::sleep(current, deadline, Restart::IfAllowed, || several.woken().is_some()) {
            blocking::TIMED_OUT => fail(ETIMEDOUT),
            outcome => Err(outcome),
        }
    };
    let outcome = attempt();
    if matches!(outcome, Err(SyscallError::Restart(_))) && several.woken().is_none() {
        blocking::keep(current, several);
        return outcome;
    }
    several.leave();
    several.woken().map_or(outcome, |place| Ok(place as u64))
}

/// Carries out the change of `FUTEX_WAKE_OP`, and returns the result of its comparison.
fn operate(current: &Current, word: UserAddr, operation: Operation) -> SyscallResult<bool> {
    ensure(operation.apply(0).is_some(), ENOSYS)?;
    // A lost race goes round like a fault does, which lets a thread that is killed meanwhile stop.
    let old = current.access(word, Access::Write, || {
        let old = word.load_u32()?;
        let found = word.compare_exchange_u32(old, operation.apply(old).unwrap_or(old))?;
        if found == old { Ok(old) } else { Err(Fault) }
    })?;
    Ok(operation.compare(old).ok_or(ENOSYS)?)
}

fn set_robust_list(current: &Current, head: u64, bytes: usize) -> SyscallResult {
    ensure(bytes == size_of::<robust_list_head>(), EINVAL)?;
    current.thread.robust_list.store(head, Relaxed);
    Ok(0)
}

fn get_robust_list(current: &Current, id: i32, head_out: UserAddr, bytes_out: UserAddr) -> SyscallResult {
    let thread = targets::thread(current, id)?;
    ensure(current.may_inspect(&UserThread::of(&thread).process), EPERM)?;
    current.write(bytes_out, &size_of::<robust_list_head>())?;
    current.write(head_out, &thread.robust_list.load(Relaxed))?;
    Ok(0)
}
