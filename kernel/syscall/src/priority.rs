//! Nice values and scheduling policies.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::{targets, time};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_memory::Shared;
use tutti_process::{Current, UserThread};
use tutti_sched::{self as sched, Policy, Scheduling, TIME_SLICE, Thread};
use tutti_vm::PAGE;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const CALLS: Calls = &[
    (__NR_getpriority, call!(getpriority)),
    (__NR_setpriority, call!(setpriority)),
    (__NR_sched_getscheduler, call!(getscheduler)),
    (__NR_sched_setscheduler, call!(setscheduler)),
    (__NR_sched_getparam, call!(getparam)),
    (__NR_sched_setparam, call!(setparam)),
    (__NR_sched_getattr, call!(getattr)),
    (__NR_sched_setattr, call!(setattr)),
    (__NR_sched_get_priority_min, call!(|_: &Current, policy| priority_bound(policy, 1))),
    (__NR_sched_get_priority_max, call!(|_: &Current, policy| priority_bound(policy, 99))),
    (__NR_sched_rr_get_interval, call!(rr_get_interval)),
];

fn limits_of(thread: &Thread) -> [u64; 2] {
    [RLIMIT_NICE, RLIMIT_RTPRIO].map(|resource| UserThread::of(thread).process.limit(resource))
}

/// Gives a thread other scheduling, if the caller may. A lack of privilege is `refusal`.
fn change(current: &Current, thread: &Thread, new: Scheduling, refusal: u32) -> SyscallResult {
    ensure(new.policy.is_realtime() == (new.priority != 0) && new.priority <= 99, EINVAL)?;
    targets::check_control(current, thread)?;
    let [nice, priority] = limits_of(thread);
    ensure(
        current.owner().has(CAP_SYS_NICE) || thread.scheduling().may_become(new, nice, priority),
        refusal,
    )?;
    sched::set_scheduling(thread, new);
    sched::futex::lock::pass_on(thread);
    Ok(0)
}

/// The result is 20 less the lowest nice value, so that it is never negative.
fn getpriority(current: &Current, which: u32, who: i32) -> SyscallResult {
    let mut highest = None;
    targets::for_each_named(current, which, who, |thread| {
        highest = highest.max(Some(20 - thread.scheduling().nice))
    })?;
    Ok(highest.ok_or(ESRCH)? as u64)
}

fn setpriority(current: &Current, which: u32, who: i32, nice: i32) -> SyscallResult {
    let (nice, mut result) = (nice.clamp(-20, 19) as i8, None);
    targets::for_each_named(current, which, who, |thread| {
        let changed = change(current, thread, Scheduling { nice, ..thread.scheduling() }, EACCES);
        if changed.is_err() || result.is_none() {
            result = Some(changed);
        }
    })?;
    result.ok_or(ESRCH)?
}

fn named(current: &Current, id: i32) -> SyscallResult<Shared<Thread>> {
    ensure(id >= 0, EINVAL)?;
    targets::thread(current, id)
}

fn getscheduler(current: &Current, id: i32) -> SyscallResult {
    let Scheduling { policy, reset_on_fork, .. } = named(current, id)?.scheduling();
    Ok(policy as u64 | if reset_on_fork { SCHED_RESET_ON_FORK.into() } else { 0 })
}

/// The thread, and the priority that the program has for it.
fn read_parameter(current: &Current, id: i32, parameter: UserAddr) -> SyscallResult<(Shared<Thread>, u8)> {
    ensure(id >= 0 && !parameter.is_null(), EINVAL)?;
    let priority = current.read::<u32>(parameter)?;
    Ok((named(current, id)?, u8::try_from(priority).or(Err(EINVAL))?))
}

fn setscheduler(current: &Current, id: i32, policy: u32, parameter: UserAddr) -> SyscallResult {
    ensure(policy as i32 >= 0, EINVAL)?;
    let (thread, priority) = read_parameter(current, id, parameter)?;
    let reset_on_fork = policy & SCHED_RESET_ON_FORK != 0;
    let policy = Policy::from_number(policy & !SCHED_RESET_ON_FORK).ok_or(EINVAL)?;
    change(current, &thread, Scheduling { policy, priority, reset_on_fork, ..thread.scheduling() }, EPERM)
}

fn getparam(current: &Current, id: i32, out: UserAddr) -> SyscallResult {
    ensure(!out.is_null(), EINVAL)?;
    current.write(out, &u32::from(named(current, id)?.scheduling().priority))?;
    Ok(0)
}

fn setparam(current: &Current, id: i32, parameter: UserAddr) -> SyscallResult {
    let (thread, priority) = read_parameter(current, id, parameter)?;
    change(current, &thread, Scheduling { priority, ..thread.scheduling() }, EPERM)
}

/// Linux's `struct sched_attr`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Attributes {
    bytes: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    /// For the deadline policy, which there is not.
    times: [u64; 3],
    /// Nor are there limits on utilisation.
    utilisation: [u32; 2],
}

/// The size of its first version.
const SHORTEST: u32 = 48;
const LONGEST: u32 = size_of::<Attributes>() as u32;

fn getattr(current: &Current, id: i32, out: UserAddr, room: u32, flags: u32) -> SyscallResult {
    ensure(!out.is_null() && (SHORTEST..=PAGE as u32).contains(&room) && flags == 0, EINVAL)?;
    let Scheduling { policy, nice, priority, reset_on_fork } = named(current, id)?.scheduling();
    let attributes = Attributes {
        bytes: room.min(LONGEST),
        policy: policy as u32,
        flags: if reset_on_fork { SCHED_FLAG_RESET_ON_FORK.into() } else { 0 },
        nice: if policy.is_realtime() { 0 } else { nice.into() },
        priority: priority.into(),
        ..Attributes::default()
    };
    current.write(out, &attributes.as_bytes()[..attributes.bytes as usize])?;
    Ok(0)
}

fn read_attributes(current: &Current, from: UserAddr) -> SyscallResult<Attributes> {
    let bytes = Some(current.read::<u32>(from)?).filter(|&bytes| bytes != 0).unwrap_or(SHORTEST);
    let mut is_known = (SHORTEST..=PAGE as u32).contains(&bytes);
    for offset in LONGEST..bytes.min(PAGE as u32) {
        is_known = is_known && current.read::<u8>(from.offset(offset.into()))? == 0;
    }
    if !is_known {
        _ = current.write(from, &LONGEST);
        return fail(E2BIG);
    }
    let mut attributes = Attributes::default();
    current.read_bytes(from, &mut attributes.as_mut_bytes()[..bytes.min(LONGEST) as usize])?;
    Ok(attributes)
}

fn setattr(current: &Current, id: i32, from: UserAddr, flags: u32) -> SyscallResult {
    ensure(!from.is_null() && id >= 0 && flags == 0, EINVAL)?;
    let wanted = read_attributes(current, from)?;
    let (thread, has) = (named(current, id)?, |flags: u32| wanted.flags & u64::from(flags) != 0);
    ensure(wanted.flags & !u64::from(SCHED_FLAG_ALL) == 0, EINVAL)?;
    ensure(!has(SCHED_FLAG_UTIL_CLAMP), EOPNOTSUPP)?;
    let mut new = thread.scheduling();
    if !has(SCHED_FLAG_KEEP_POLICY) {
        new.policy = Policy::from_number(wanted.policy).ok_or(EINVAL)?;
        new.reset_on_fork = has(SCHED_FLAG_RESET_ON_FORK);
    }
    if !has(SCHED_FLAG_KEEP_PARAMS) {
        new.priority = u8::try_from(wanted.priority).or(Err(EINVAL))?;
        if matches!(new.policy, Policy::Normal | Policy::Batch) {
            new.nice = wanted.nice.clamp(-20, 19) as i8;
        }
    }
    change(current, &thread, new, EPERM)
}

fn priority_bound(policy: u32, realtime: u64) -> SyscallResult {
    match Policy::from_number(policy) {
        Some(policy) if policy.is_realtime() => Ok(realtime),
        Some(_) => Ok(0),
        None if policy == SCHED_DEADLINE => Ok(0),
        None => fail(EINVAL),
    }
}

fn rr_get_interval(current: &Current, id: i32, out: UserAddr) -> SyscallResult {
    let has_turns = named(current, id)?.scheduling().policy != Policy::Fifo;
    time::write_timespec(current, out, if has_turns { TIME_SLICE } else { 0 })?;
    Ok(0)
}
