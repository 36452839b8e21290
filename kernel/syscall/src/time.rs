//! Clocks and sleeps.

use crate::arguments::{Calls, call};
use crate::blocking::{self, Restart};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::{targets, turns};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::clock::{self, SECOND};
use tutti_arch::{Lock, UserAddr};
use tutti_memory::{Shared, vdso};
use tutti_process::{Current, find};
use tutti_sched::{self as sched, Clock, Counted, Progress};

pub const CALLS: Calls = &[
    (__NR_clock_gettime, call!(clock_gettime)),
    (__NR_clock_getres, call!(clock_getres)),
    (__NR_clock_settime, call!(clock_settime)),
    (__NR_gettimeofday, call!(gettimeofday)),
    (__NR_settimeofday, call!(settimeofday)),
    (__NR_time, call!(time)),
    (__NR_nanosleep, call!(nanosleep)),
    (__NR_clock_nanosleep, call!(clock_nanosleep)),
    (__NR_pause, |current, _| Err(blocking::sleep(current, None, Restart::Never, || false))),
];

/// The clock that a program names.
pub fn clock(current: &Current, id: u32) -> SyscallResult<Clock> {
    Ok(match id {
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE => Clock::Monotonic,
        CLOCK_BOOTTIME | CLOCK_BOOTTIME_ALARM => Clock::Monotonic,
        CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_REALTIME_ALARM | CLOCK_TAI => Clock::Realtime,
        CLOCK_THREAD_CPUTIME_ID => Clock::Thread(Shared::downgrade(&current.thread), Counted::All),
        CLOCK_PROCESS_CPUTIME_ID => Clock::Group(current.thread.group.clone(), Counted::All),
        id if (id as i32) < 0 => processor_clock(current, id).ok_or(EINVAL)?,
        _ => return fail(EINVAL),
    })
}

/// `pthread_getcpuclockid` and `clock_getcpuclockid` encode an id, whether it is a thread's, and what is counted.
fn processor_clock(current: &Current, encoded: u32) -> Option<Clock> {
    let counted = match encoded & 3 {
        1 => Counted::User,
        3 => return None,
        _ => Counted::All,
    };
    match (!encoded >> 3, encoded & 4 != 0) {
        (id, true) => {
            let thread = targets::thread(current, id as i32).ok()?;
            let is_sibling = Shared::ptr_eq(&thread.group, &current.thread.group);
            is_sibling.then(|| Clock::Thread(Shared::downgrade(&thread), counted))
        }
        (0, false) => Some(Clock::Group(current.thread.group.clone(), counted)),
        (id, false) => Some(Clock::Group(find(id)?.group.clone(), counted)),
    }
}

/// The same for a sleep or a timer.
pub fn clock_to_wait_on(current: &Current, id: u32) -> SyscallResult<Clock> {
    ensure(![CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC_COARSE, CLOCK_REALTIME_COARSE].contains(&id), EOPNOTSUPP)?;
    let wakes_the_machine = [CLOCK_REALTIME_ALARM, CLOCK_BOOTTIME_ALARM].contains(&id);
    ensure(!wakes_the_machine || current.owner().has(CAP_WAKE_ALARM), EPERM)?;
    clock(current, id)
}

/// Seconds and a fraction of so many parts, in nanoseconds. A time beyond 292 years counts as that.
pub fn nanoseconds([seconds, fraction]: [u64; 2], parts: u64) -> SyscallResult {
    ensure(seconds as i64 >= 0 && fraction < parts, EINVAL)?;
    Ok(seconds.saturating_mul(SECOND).saturating_add(fraction * (SECOND / parts)).min(i64::MAX as u64))
}

/// The other way round, rounded down.
pub fn seconds(nanoseconds: u64, parts: u64) -> [u64; 2] {
    [nanoseconds / SECOND, nanoseconds % SECOND / (SECOND / parts)]
}

/// The parts of a second in a `timeval`. In a `timespec` there are [`SECOND`].
pub const MICROSECONDS: u64 = 1_000_000;

pub fn read_timespec(current: &Current, address: UserAddr) -> SyscallResult {
    nanoseconds(current.read(address)?, SECOND)
}

/// The same through a pointer that may be null.
#[inline]
pub fn read_timeout(current: &Current, address: UserAddr) -> SyscallResult<Option<u64>> {
    if address.is_null() { Ok(None) } else { Ok(Some(read_timespec(current, address)?)) }
}

pub fn write_timespec(current: &Current, address: UserAddr, nanoseconds: u64) -> SyscallResult<()> {
    Ok(current.write(address, &seconds(nanoseconds, SECOND))?)
}

/// The deadline that a time of the real-time clock is.
pub fn from_realtime(time: u64) -> u64 {
    time.saturating_sub(clock::epoch())
}

fn clock_gettime(current: &Current, id: u32, out: UserAddr) -> SyscallResult {
    write_timespec(current, out, clock(current, id)?.read().ok_or(EINVAL)?)?;
    Ok(0)
}

fn clock_getres(current: &Current, id: u32, out: UserAddr) -> SyscallResult {
    clock(current, id)?;
    current.write_optional(out, &[0u64, 1])?;
    Ok(0)
}

/// The minutes west of Greenwich and the kind of daylight saving that `settimeofday` was given. It is also held while
/// the clock is set, so that the vDSO ends up with the same time as the kernel.
static ZONE: Lock<[i32; 2]> = Lock::new([0; 2]);

/// Sets the real-time clock, if the caller may.
pub fn set_realtime(current: &Current, time: u64) -> SyscallResult<()> {
    const LATEST: u64 = i64::MAX as u64 - 30 * 365 * 86_400 * SECOND;
    ensure(time < LATEST, EINVAL)?;
    ensure(current.owner().has(CAP_SYS_TIME), EPERM)?;
    let _setting = ZONE.lock();
    let epoch = time.checked_sub(clock::now()).ok_or(EINVAL)?;
    clock::set_epoch(epoch);
    vdso::set_epoch(epoch);
    sched::expire_all_early();
    Ok(())
}

fn clock_settime(current: &Current, id: u32, time: UserAddr) -> SyscallResult {
    ensure(id == CLOCK_REALTIME || (id as i32) < 0, EINVAL)?;
    let time = current.read(time)?;
    ensure(matches!(clock(current, id)?, Clock::Realtime), EPERM)?;
    set_realtime(current, nanoseconds(time, SECOND)?)?;
    Ok(0)
}

fn gettimeofday(current: &Current, out: UserAddr, zone_out: UserAddr) -> SyscallResult {
    current.write_optional(out, &seconds(clock::realtime(), MICROSECONDS))?;
    if !zone_out.is_null() {
        let zone = *ZONE.lock();
        current.write(zone_out, &zone)?;
    }
    Ok(0)
}

fn settimeofday(current: &Current, time: UserAddr, zone: UserAddr) -> SyscallResult {
    let time = current.read_optional(time)?.map(|time| nanoseconds(time, MICROSECONDS)).transpose()?;
    let zone = current.read_optional::<[i32; 2]>(zone)?;
    ensure(current.owner().has(CAP_SYS_TIME), EPERM)?;
    if let Some(zone) = zone {
        ensure((-15 * 60..=15 * 60).contains(&zone[0]), EINVAL)?;
        *ZONE.lock() = zone;
    }
    if let Some(time) = time {
        set_realtime(current, time)?;
    }
    Ok(0)
}

fn time(current: &Current, out: UserAddr) -> SyscallResult {
    let seconds = clock::realtime() / SECOND;
    current.write_optional(out, &seconds)?;
    Ok(seconds)
}

/// Sleeps until a clock has come to `end`. If a signal cuts that short, what is left goes to `left_out`.
fn sleep_until(current: &Current, clock: &Clock, end: u64, left_out: UserAddr) -> SyscallResult {
    loop {
        let now = clock.read().ok_or(EINVAL)?;
        if now >= end {
            return Ok(0);
        }
        let outcome = blocking::sleep(current, Some(clock.deadline(now, end)), Restart::Never, || false);
        if matches!(outcome, SyscallError::Interrupted(_)) && !left_out.is_null() {
            write_timespec(current, left_out, end - now)?;
        }
        if outcome != blocking::TIMED_OUT {
            return Err(outcome);
        }
    }
}

fn sleep_for(current: &Current, clock: &Clock, length: UserAddr, left_out: UserAddr) -> SyscallResult {
    let end = match turns::resume(current) {
        Some(progress) => progress.next,
        None => read_timespec(current, length)? + clock.read().ok_or(EINVAL)?,
    };
    turns::note(current, Progress { next: end, result: 0 });
    sleep_until(current, clock, end, left_out)
}

fn nanosleep(current: &Current, length: UserAddr, left_out: UserAddr) -> SyscallResult {
    sleep_for(current, &Clock::Monotonic, length, left_out)
}

fn clock_nanosleep(
    current: &Current,
    id: u32,
    flags: u32,
    time: UserAddr,
    left_out: UserAddr,
) -> SyscallResult {
    ensure(id != CLOCK_THREAD_CPUTIME_ID, EOPNOTSUPP)?;
    let clock = clock_to_wait_on(current, id)?;
    // A thread's own clock stands still while it sleeps.
    ensure(
        !matches!(&clock, Clock::Thread(thread, _) if thread.address() == Shared::address(&current.thread)),
        EINVAL,
    )?;
    if flags & TIMER_ABSTIME == 0 {
        sleep_for(current, clock.for_lengths(), time, left_out)
    } else {
        sleep_until(current, &clock, read_timespec(current, time)?, UserAddr::default())
    }
}
