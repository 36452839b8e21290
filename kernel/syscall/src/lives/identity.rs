//! Users and groups.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::{EINVAL, EPERM};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::Ids;
use tutti_memory::fallible::try_filled;
use tutti_memory::rcu;
use tutti_process::{Current, IdChange};
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[
    (__NR_getuid, |current, _| Ok(current.owner().user.real.into())),
    (__NR_getgid, |current, _| Ok(current.owner().group.real.into())),
    (__NR_geteuid, |current, _| Ok(current.owner().user.effective.into())),
    (__NR_getegid, |current, _| Ok(current.owner().group.effective.into())),
    (__NR_getresuid, call!(get_all::<USER>)),
    (__NR_getresgid, call!(get_all::<GROUP>)),
    (__NR_setuid, call!(set::<USER>)),
    (__NR_setgid, call!(set::<GROUP>)),
    (__NR_setreuid, call!(set_two::<USER>)),
    (__NR_setregid, call!(set_two::<GROUP>)),
    (__NR_setresuid, call!(set_all::<USER>)),
    (__NR_setresgid, call!(set_all::<GROUP>)),
    (__NR_setfsuid, call!(set_for_files::<USER>)),
    (__NR_setfsgid, call!(set_for_files::<GROUP>)),
    (__NR_getgroups, call!(getgroups)),
    (__NR_setgroups, call!(setgroups)),
];

/// Which ids a call is about.
const USER: bool = true;
const GROUP: bool = false;

fn ids(current: &Current, of_user: bool) -> Ids {
    if of_user { current.owner().user } else { current.owner().group }
}

fn change(current: &Current, of_user: bool, change: IdChange) -> SyscallResult {
    current.change_credentials(|own| if of_user { change.to_user(own) } else { change.to_group(own) })?;
    Ok(0)
}

fn get_all<const OF_USER: bool>(
    current: &Current,
    real: UserAddr,
    effective: UserAddr,
    saved: UserAddr,
) -> SyscallResult {
    let ids = ids(current, OF_USER);
    for (out, id) in [(real, ids.real), (effective, ids.effective), (saved, ids.saved)] {
        current.write(out, &id)?;
    }
    Ok(0)
}

fn set<const OF_USER: bool>(current: &Current, id: u32) -> SyscallResult {
    change(current, OF_USER, IdChange::Plain(id))
}

fn set_two<const OF_USER: bool>(current: &Current, real: u32, effective: u32) -> SyscallResult {
    change(current, OF_USER, IdChange::RealAndEffective(real, effective))
}

fn set_all<const OF_USER: bool>(current: &Current, real: u32, effective: u32, saved: u32) -> SyscallResult {
    change(current, OF_USER, IdChange::All(real, effective, saved))
}

/// It gives the old id, whether or not it could set the new one.
fn set_for_files<const OF_USER: bool>(current: &Current, id: u32) -> SyscallResult {
    let old = ids(current, OF_USER).files;
    _ = change(current, OF_USER, IdChange::Files(id));
    Ok(old.into())
}

fn getgroups(current: &Current, room: i32, out: UserAddr) -> SyscallResult {
    let guard = rcu::read();
    let groups = &current.credentials(&guard).groups;
    if room != 0 {
        ensure(usize::try_from(room).is_ok_and(|room| room >= groups.len()), EINVAL)?;
        current.write(out, &**groups)?;
    }
    Ok(groups.len() as u64)
}

fn setgroups(current: &Current, count: u32, list: UserAddr) -> SyscallResult {
    ensure(current.owner().has(CAP_SETGID), EPERM)?;
    ensure(count <= NGROUPS_MAX, EINVAL)?;
    let mut groups = try_filled(count as usize, || 0u32)?;
    current.read_bytes(list, groups.as_mut_bytes())?;
    ensure(!groups.contains(&u32::MAX), EINVAL)?;
    groups.sort_unstable();
    current.change_credentials(|own| {
        own.groups = groups;
        Ok(())
    })?;
    Ok(0)
}
