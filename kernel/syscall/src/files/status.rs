//! What a file and its file system are, and what may be done with it.

use super::path::{with_inode, with_path};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_arch::clock::SECOND;
use tutti_arch::machine::{self, topology};
use tutti_fs::{FileSystem, Inode, NAME_BYTES, Path};
use tutti_memory::frames;
use tutti_process::Current;
use tutti_vm::PAGE;

pub const CALLS: Calls = &[
    (__NR_stat, call!(|current: &Current, path, out| fstatat(current, AT_FDCWD, path, out, 0))),
    (
        __NR_lstat,
        call!(|current: &Current, path, out| fstatat(current, AT_FDCWD, path, out, AT_SYMLINK_NOFOLLOW)),
    ),
    (__NR_fstat, call!(fstat)),
    (__NR_newfstatat, call!(fstatat)),
    (__NR_statx, call!(statx)),
    (__NR_statfs, call!(statfs)),
    (__NR_fstatfs, call!(fstatfs)),
    (__NR_access, call!(|current: &Current, path, mode| faccessat2(current, AT_FDCWD, path, mode, 0))),
    (__NR_faccessat, call!(|current: &Current, at, path, mode| faccessat2(current, at, path, mode, 0))),
    (__NR_faccessat2, call!(faccessat2)),
];

const STAT_FLAGS: u32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

/// Two 32-bit fields that lie side by side.
#[inline(always)]
fn pair(first: u32, second: u32) -> u64 {
    u64::from(second) << 32 | u64::from(first)
}

#[inline(always)]
fn timespec(nanoseconds: i64) -> [u64; 2] {
    match u64::try_from(nanoseconds) {
        Ok(time) => [time / SECOND, time % SECOND],
        Err(_) => {
            [nanoseconds.div_euclid(SECOND as i64) as u64, nanoseconds.rem_euclid(SECOND as i64) as u64]
        }
    }
}

#[inline(always)]
fn device_number([major, minor]: [u32; 2]) -> u64 {
    (minor & 0xff | major << 8 | (minor & !0xff) << 12).into()
}

/// Writes Linux's `struct stat`.
#[inline(always)]
fn write_stat(current: &Current, inode: &Inode, out: UserAddr) -> SyscallResult {
    let status = inode.status();
    let [accessed, modified, changed] =
        [timespec(status.times[0]), timespec(status.times[1]), timespec(status.times[2])];
    let words = [
        [device_number([0, status.system_number]), status.number, status.links.into()],
        [pair(status.mode, status.user), status.group.into(), device_number(status.device)],
        [status.size, PAGE, status.blocks],
        [accessed[0], accessed[1], modified[0]],
        [modified[1], changed[0], changed[1]],
        [0; 3],
    ];
    current.write(out, &words)?;
    Ok(0)
}

fn fstat(current: &Current, descriptor: u32, out: UserAddr) -> SyscallResult {
    write_stat(current, &current.files().get_any(descriptor)?.inode, out)
}

fn fstatat(current: &Current, at: i32, path: UserAddr, out: UserAddr, flags: u32) -> SyscallResult {
    ensure(flags & !STAT_FLAGS == 0, EINVAL)?;
    with_inode(current, at, path, flags, |inode, _| write_stat(current, inode, out))
}

fn statx(
    current: &Current,
    at: i32,
    path: UserAddr,
    flags: u32,
    wanted: u32,
    out: UserAddr,
) -> SyscallResult {
    /// They have the values of the `FS_*_FL` flags.
    const FLAGS: u32 = STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND | STATX_ATTR_NODUMP;
    let is_valid = flags & !STAT_FLAGS == 0 && flags & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE;
    ensure(is_valid && wanted & STATX__RESERVED == 0, EINVAL)?;
    let (status, attributes) = with_inode(current, at, path, flags, |inode, _| {
        let mount_root = if inode.is_mount_root() { STATX_ATTR_MOUNT_ROOT } else { 0 };
        Ok((inode.status(), inode.flags() & FLAGS | mount_root))
    })?;
    let mut words = [0u64; 32];
    (words[1], words[7]) = (attributes.into(), (FLAGS | STATX_ATTR_MOUNT_ROOT).into());
    words[0] = pair(STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, PAGE as u32);
    (words[2], words[3]) = (pair(status.links, status.user), pair(status.group, status.mode));
    words[4..7].copy_from_slice(&[status.number, status.size, status.blocks]);
    let [accessed, modified, changed, born] = status.times;
    words[8..16].copy_from_slice([accessed, born, changed, modified].map(timespec).as_flattened());
    (words[16], words[17]) = (pair(status.device[0], status.device[1]), pair(0, status.system_number));
    words[18] = status.system_number.into();
    current.write(out, &words)?;
    Ok(0)
}

/// Writes Linux's `struct statfs`. The tree's room is the machine's memory.
fn write_statfs(current: &Current, inode: &Inode, out: UserAddr) -> SyscallResult {
    const FLAGS_ARE_VALID: u32 = 0x20;
    const RELATIVE_ACCESS_TIMES: u32 = 0x1000;
    const NO_LINK_FOLLOWED: u32 = 0x2000;
    let mount = inode.mount_flags();
    // The other `ST` flags have the values of the `MS` ones.
    let flags = mount & !(MS_NOSYMFOLLOW | MS_DIRSYNC | MS_LAZYTIME)
        | if mount & MS_NOSYMFOLLOW != 0 { NO_LINK_FOLLOWED } else { 0 }
        | if mount & MS_NOATIME == 0 { RELATIVE_ACCESS_TIMES } else { 0 };
    let magic = match inode.system {
        FileSystem::Memory | FileSystem::Devices => TMPFS_MAGIC,
        FileSystem::Proc => PROC_SUPER_MAGIC,
        FileSystem::Sys => SYSFS_MAGIC,
        FileSystem::Terminals => DEVPTS_SUPER_MAGIC,
        FileSystem::Pipes => PIPEFS_MAGIC,
        FileSystem::Sockets => SOCKFS_MAGIC,
        FileSystem::Anonymous => ANON_INODE_FS_MAGIC,
    };
    let mut words = [0u64; 15];
    (words[0], words[1], words[7]) = (magic.into(), PAGE, inode.system_number.into());
    (words[8], words[9], words[10]) = (NAME_BYTES as u64, PAGE, (FLAGS_ARE_VALID | flags).into());
    if inode.system == FileSystem::Memory {
        let free = topology().nodes().map(|node| frames::free_and_used(node)[0]).sum::<u64>() / PAGE;
        let all = machine::memory_bytes() / PAGE;
        let [size, left] = inode.volume.as_ref().and_then(|volume| volume.room()).unwrap_or([all, free]);
        words[2..7].copy_from_slice(&[size, left, left, all, free]);
    }
    current.write(out, &words)?;
    Ok(0)
}

fn statfs(current: &Current, path: UserAddr, out: UserAddr) -> SyscallResult {
    with_inode(current, AT_FDCWD, path, 0, |inode, _| write_statfs(current, inode, out))
}

fn fstatfs(current: &Current, descriptor: u32, out: UserAddr) -> SyscallResult {
    write_statfs(current, &current.files().get_any(descriptor)?.inode, out)
}

fn faccessat2(current: &Current, at: i32, path: UserAddr, mode: u32, flags: u32) -> SyscallResult {
    ensure(mode & !(R_OK | W_OK | X_OK) == 0, EINVAL)?;
    ensure(flags & !(AT_EACCESS | AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH) == 0, EINVAL)?;
    with_path(current, at, path, |path| {
        // Without that flag, the question is what the real user may do.
        let mut asking = path.credentials.try_clone()?;
        if flags & AT_EACCESS == 0 {
            (asking.user.files, asking.group.files) = (asking.user.real, asking.group.real);
            asking.capabilities.act_as(asking.user.real);
        }
        let inode = match path.text {
            [] if flags & AT_EMPTY_PATH != 0 && at == AT_FDCWD => path.start,
            [] if flags & AT_EMPTY_PATH != 0 => &current.files().get_any(at as u32)?.inode.clone(),
            _ => Path { credentials: &asking, ..path }.resolve(flags & AT_SYMLINK_NOFOLLOW == 0)?,
        };
        inode.check(&asking, mode)?;
        Ok(0)
    })
}
