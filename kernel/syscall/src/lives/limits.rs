//! Resource limits.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::{EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_process::{Current, find_by_any_id, set_limit};

pub const CALLS: Calls = &[
    (__NR_prlimit64, call!(prlimit)),
    (__NR_getrlimit, call!(getrlimit)),
    (__NR_setrlimit, call!(setrlimit)),
];

/// Gives a process's soft and hard limit, and sets them if there are new ones.
fn exchange(current: &Current, id: u32, resource: u32, new: Option<[u64; 2]>) -> SyscallResult<[u64; 2]> {
    let process = if id == 0 { current.process().clone() } else { find_by_any_id(id).ok_or(ESRCH)? };
    let is_privileged = current.owner().has(CAP_SYS_RESOURCE);
    ensure(
        process.id == current.process().id || is_privileged || current.owner().is_same_as(&process.owner()),
        EPERM,
    )?;
    ensure(resource < RLIM_NLIMITS, EINVAL)?;
    match new {
        Some(new) => Ok(set_limit(&process, resource, new, is_privileged)?),
        None => Ok(process.limits(resource)),
    }
}

fn prlimit(current: &Current, id: u32, resource: u32, new: UserAddr, old_out: UserAddr) -> SyscallResult {
    current.write_optional(old_out, &exchange(current, id, resource, current.read_optional(new)?)?)?;
    Ok(0)
}

fn getrlimit(current: &Current, resource: u32, out: UserAddr) -> SyscallResult {
    current.write(out, &exchange(current, 0, resource, None)?)?;
    Ok(0)
}

fn setrlimit(current: &Current, resource: u32, new: UserAddr) -> SyscallResult {
    exchange(current, 0, resource, Some(current.read(new)?))?;
    Ok(0)
}
