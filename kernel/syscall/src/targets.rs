//! The threads that the scheduler's calls name, and whether the caller may change them.

use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::{EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::{CAP_SYS_NICE, PRIO_PGRP, PRIO_PROCESS, PRIO_USER};
use tutti_memory::{Shared, rcu};
use tutti_process::{Current, Owner, Process, UserThread, find_thread, jobs, processes};
use tutti_sched::{Id, Thread};

/// The thread with this id, or the caller for 0.
pub fn thread(current: &Current, id: i32) -> SyscallResult<Shared<Thread>> {
    if id == 0 || id as Id == current.thread.id {
        return Ok(current.thread.clone());
    }
    Ok(find_thread(id as Id).ok_or(ESRCH)?)
}

/// Shows `visit` the threads that `getpriority` and `setpriority` name.
pub fn for_each_named(
    current: &Current,
    which: u32,
    who: i32,
    mut visit: impl FnMut(&Thread),
) -> SyscallResult<()> {
    let group_of = |process: &Process| jobs::ids(process.id).map(|ids| ids.group);
    let wanted = match which {
        PRIO_PROCESS => {
            visit(&*thread(current, who)?);
            return Ok(());
        }
        PRIO_PGRP if who == 0 => group_of(current.process()),
        PRIO_USER if who == 0 => Some(current.owner().user.real),
        PRIO_PGRP | PRIO_USER => Some(who as u32),
        _ => return fail(EINVAL),
    };
    for process in processes().filter(|process| which == PRIO_USER || group_of(process) == wanted) {
        for thread in process.threads()? {
            if which == PRIO_PGRP || Some(owner_of(&thread).user.real) == wanted {
                visit(&thread);
            }
        }
    }
    Ok(())
}

/// Who a thread acts as.
pub fn owner_of(thread: &Thread) -> Owner {
    Owner::of(UserThread::of(thread).credentials(&rcu::read()))
}

/// Fails unless the caller is privileged, or the same user as the thread and with no fewer capabilities.
pub fn check_control(current: &Current, thread: &Thread) -> SyscallResult<()> {
    let (own, other) = (current.owner(), owner_of(thread));
    let is_same_user = [other.user.real, other.user.effective].contains(&own.user.effective);
    ensure(own.has(CAP_SYS_NICE) || is_same_user && own.covers(&other), EPERM)
}
