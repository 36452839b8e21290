//! Priorities for disks. With no disk they order nothing, as on a Linux whose files are all in memory.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::targets;
use linux_raw_sys::errno::{EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::*;
use tutti_process::{Current, UserThread};
use tutti_sched::{Policy, Scheduling, Thread};

pub const CALLS: Calls = &[(__NR_ioprio_get, call!(get)), (__NR_ioprio_set, call!(set))];

/// A priority has its class from this bit on, and one of eight levels in its lowest bits. The lowest goes first.
const CLASS_SHIFT: u32 = 13;
const NONE: u16 = 0;
const REALTIME: u16 = 1;
const BEST_EFFORT: u16 = 2;
const IDLE: u16 = 3;

/// These calls number the kinds of target from 1, in the order of `getpriority`'s.
fn kind(which: u32) -> u32 {
    which.wrapping_sub(1)
}

/// The priority of a thread that has none of its own.
fn implied(Scheduling { policy, nice, .. }: Scheduling) -> u16 {
    let class = match policy {
        Policy::Idle => IDLE,
        _ if policy.is_realtime() => REALTIME,
        _ => BEST_EFFORT,
    };
    class << CLASS_SHIFT | ((nice + 20) as u16 / 5)
}

fn get(current: &Current, which: u32, who: i32) -> SyscallResult {
    let mut best = None::<u16>;
    targets::for_each_named(current, kind(which), who, |thread| {
        let own = UserThread::of(thread).settings.lock().io_priority;
        let is_implied = own >> CLASS_SHIFT == NONE && kind(which) != PRIO_PROCESS;
        let priority = if is_implied { implied(thread.scheduling()) } else { own };
        best = Some(best.unwrap_or(priority).min(priority));
    })?;
    Ok(best.ok_or(ESRCH)?.into())
}

fn set(current: &Current, which: u32, who: i32, priority: u32) -> SyscallResult {
    let (own, priority) = (current.owner(), priority as u16);
    match priority >> CLASS_SHIFT {
        NONE => ensure(priority & 7 == 0, EINVAL)?,
        REALTIME => ensure(own.has(CAP_SYS_NICE) || own.is_privileged(), EPERM)?,
        BEST_EFFORT | IDLE => {}
        _ => return fail(EINVAL),
    }
    let change = |thread: &Thread| {
        let is_own = [own.user.real, own.user.effective].contains(&targets::owner_of(thread).user.real);
        ensure(is_own || own.has(CAP_SYS_NICE), EPERM)?;
        UserThread::of(thread).settings.lock().io_priority = priority;
        Ok(0)
    };
    let mut result = None::<SyscallResult>;
    targets::for_each_named(current, kind(which), who, |thread| {
        result = Some(result.unwrap_or(Ok(0)).and_then(|_| change(thread)));
    })?;
    result.ok_or(ESRCH)?
}
