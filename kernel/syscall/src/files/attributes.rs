//! Changing a file's mode, owner and times.

use super::path::{with_inode, with_open_inode};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_arch::clock::SECOND;
use tutti_fs::{Credentials, Inode, TimeChange, notify};
use tutti_memory::Shared;
use tutti_process::Current;

const HERE: i32 = AT_FDCWD;
const FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

pub const CALLS: Calls = &[
    (__NR_chmod, call!(|current: &Current, path, mode| fchmodat2(current, HERE, path, mode, 0))),
    (__NR_fchmod, call!(fchmod)),
    (__NR_fchmodat, call!(|current: &Current, at, path, mode| fchmodat2(current, at, path, mode, 0))),
    (__NR_fchmodat2, call!(fchmodat2)),
    (__NR_chown, call!(|current: &Current, path, user, group| fchownat(current, HERE, path, user, group, 0))),
    (__NR_lchown, call!(lchown)),
    (__NR_fchown, call!(fchown)),
    (__NR_fchownat, call!(fchownat)),
    (__NR_utime, call!(utime)),
    (__NR_utimes, call!(|current: &Current, path, times| futimesat(current, HERE, path, times))),
    (__NR_futimesat, call!(futimesat)),
    (__NR_utimensat, call!(utimensat)),
];

fn change_mode(inode: &Shared<Inode>, who: &Credentials, mode: u32) -> SyscallResult<()> {
    inode.change_mode(who, mode)?;
    notify::changed(inode, IN_ATTRIB);
    Ok(())
}

fn fchmod(current: &Current, descriptor: u32, mode: u32) -> SyscallResult {
    with_open_inode(current, descriptor, |inode, who| change_mode(inode, who, mode))?;
    Ok(0)
}

fn fchmodat2(current: &Current, at: i32, path: UserAddr, mode: u32, flags: u32) -> SyscallResult {
    ensure(flags & !FLAGS == 0, EINVAL)?;
    with_inode(current, at, path, flags, |inode, who| change_mode(inode, who, mode))?;
    Ok(0)
}

/// An id of -1 stays as it is.
fn change_owner(inode: &Shared<Inode>, who: &Credentials, user: u32, group: u32) -> SyscallResult<()> {
    let [user, group] = [user, group].map(|id| (id != u32::MAX).then_some(id));
    inode.change_owner(who, user, group)?;
    if user.or(group).is_some() {
        notify::changed(inode, IN_ATTRIB);
    }
    Ok(())
}

fn lchown(current: &Current, path: UserAddr, user: u32, group: u32) -> SyscallResult {
    fchownat(current, HERE, path, user, group, AT_SYMLINK_NOFOLLOW)
}

fn fchown(current: &Current, descriptor: u32, user: u32, group: u32) -> SyscallResult {
    with_open_inode(current, descriptor, |inode, who| change_owner(inode, who, user, group))?;
    Ok(0)
}

fn fchownat(current: &Current, at: i32, path: UserAddr, user: u32, group: u32, flags: u32) -> SyscallResult {
    ensure(flags & !FLAGS == 0, EINVAL)?;
    with_inode(current, at, path, flags, |inode, who| change_owner(inode, who, user, group))?;
    Ok(0)
}

/// A time before 1678 or after 2262 counts as that.
fn time(seconds: i64, fraction: i64, per_second: u64) -> SyscallResult<TimeChange> {
    ensure((fraction as u64) < per_second, EINVAL)?;
    Ok(TimeChange::To(
        seconds.saturating_mul(SECOND as i64).saturating_add(fraction * (SECOND / per_second) as i64),
    ))
}

fn change_times(inode: &Shared<Inode>, who: &Credentials, times: [TimeChange; 2]) -> SyscallResult<()> {
    inode.change_times(who, times)?;
    let event = match times {
        [TimeChange::Keep, _] => IN_MODIFY,
        [_, TimeChange::Keep] => IN_ACCESS,
        _ => IN_ATTRIB,
    };
    notify::changed(inode, event);
    Ok(())
}

fn set_times(
    current: &Current,
    at: i32,
    path: UserAddr,
    times: [TimeChange; 2],
    flags: u32,
) -> SyscallResult {
    ensure(flags & !FLAGS == 0, EINVAL)?;
    if !path.is_null() || at == HERE {
        with_inode(current, at, path, flags, |inode, who| change_times(inode, who, times))?;
    } else if flags == 0 {
        with_open_inode(current, at as u32, |inode, who| change_times(inode, who, times))?;
    } else {
        return fail(EINVAL);
    }
    Ok(0)
}

fn utime(current: &Current, path: UserAddr, times: UserAddr) -> SyscallResult {
    let times = match current.read_optional::<[i64; 2]>(times)? {
        Some([accessed, modified]) => [time(accessed, 0, 1)?, time(modified, 0, 1)?],
        None => [TimeChange::Now; 2],
    };
    set_times(current, HERE, path, times, 0)
}

fn futimesat(current: &Current, at: i32, path: UserAddr, times: UserAddr) -> SyscallResult {
    let decode = |[seconds, microseconds]: [i64; 2]| time(seconds, microseconds, 1_000_000);
    let times = match current.read_optional::<[[i64; 2]; 2]>(times)? {
        Some([accessed, modified]) => [decode(accessed)?, decode(modified)?],
        None => [TimeChange::Now; 2],
    };
    set_times(current, at, path, times, 0)
}

fn utimensat(current: &Current, at: i32, path: UserAddr, times: UserAddr, flags: u32) -> SyscallResult {
    let decode = |[seconds, nanoseconds]: [i64; 2]| match u32::try_from(nanoseconds) {
        Ok(UTIME_NOW) => Ok(TimeChange::Now),
        Ok(UTIME_OMIT) => Ok(TimeChange::Keep),
        _ => time(seconds, nanoseconds, SECOND),
    };
    let times = match current.read_optional::<[[i64; 2]; 2]>(times)? {
        Some([accessed, modified]) => [decode(accessed)?, decode(modified)?],
        None => [TimeChange::Now; 2],
    };
    if times == [TimeChange::Keep; 2] { Ok(0) } else { set_times(current, at, path, times, flags) }
}
