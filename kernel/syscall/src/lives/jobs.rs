//! The ids of threads, processes, groups and sessions.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::*;
use tutti_process::events::{self, Event};
use tutti_process::jobs::{self, JobIds};
use tutti_process::{Current, find_by_any_id};

pub const CALLS: Calls = &[
    (__NR_gettid, |current, _| Ok(current.thread.id.into())),
    (__NR_getpid, |current, _| Ok(current.process().id.into())),
    (__NR_getppid, |current, _| Ok(current.process().parent().into())),
    (__NR_getpgrp, |current, _| getpgid(current, 0)),
    (__NR_getpgid, call!(getpgid)),
    (__NR_getsid, call!(getsid)),
    (__NR_setpgid, call!(setpgid)),
    (__NR_setsid, call!(setsid)),
];

fn ids(current: &Current, id: u32) -> SyscallResult<JobIds> {
    let id = if id == 0 { current.process().id } else { find_by_any_id(id).ok_or(ESRCH)?.id };
    Ok(jobs::ids(id).ok_or(ESRCH)?)
}

fn getpgid(current: &Current, id: u32) -> SyscallResult {
    Ok(ids(current, id)?.group.into())
}

fn getsid(current: &Current, id: u32) -> SyscallResult {
    Ok(ids(current, id)?.session.into())
}

fn setpgid(current: &Current, id: u32, group: u32) -> SyscallResult {
    let id = if id == 0 { current.process().id } else { id };
    let group = if group == 0 { id } else { group };
    ensure(group as i32 > 0, EINVAL)?;
    ensure(find_by_any_id(id).ok_or(ESRCH)?.id == id, EINVAL)?;
    jobs::set_group(current.process(), id, group)?;
    Ok(0)
}

fn setsid(current: &Current) -> SyscallResult {
    jobs::new_session(current.process())?;
    events::tell(&current.thread, Event::Session);
    Ok(current.process().id.into())
}
