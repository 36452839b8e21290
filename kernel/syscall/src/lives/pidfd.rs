//! Descriptors that stand for processes.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use crate::files::open::install;
use linux_raw_sys::errno::{EBADF, EINVAL, ESRCH};
use linux_raw_sys::general::*;
use tutti_fs::OpenFile;
use tutti_process::{Current, ProcessFile, UserThread, find_by_any_id};

pub const CALLS: Calls = &[(__NR_pidfd_open, call!(pidfd_open)), (__NR_pidfd_getfd, call!(pidfd_getfd))];

/// The pidfd that a file has to be.
pub fn of(file: &OpenFile) -> SyscallResult<&ProcessFile> {
    Ok(file.ops().ok_or(EBADF)?)
}

fn pidfd_open(current: &Current, id: u32, flags: u32) -> SyscallResult {
    ensure(flags & !O_NONBLOCK == 0 && id as i32 > 0, EINVAL)?;
    let process = find_by_any_id(id).ok_or(ESRCH)?;
    ensure(process.id == id, EINVAL)?;
    install(current, ProcessFile::open(&process, flags)?, true)
}

fn pidfd_getfd(current: &Current, pidfd: u32, descriptor: u32, flags: u32) -> SyscallResult {
    ensure(flags == 0, EINVAL)?;
    let file = current.files().get(pidfd)?;
    let process = of(&file)?.process().ok_or(ESRCH)?;
    let thread = current.inspect(process, |process| process.first_thread())?.ok_or(ESRCH)?;
    install(current, UserThread::of(&thread).files.get_any(descriptor)?, true)
}
