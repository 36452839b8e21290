//! A file's size and its room, and the calls that would write it to a disk.

use super::leases;
use super::path::with_inode;
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::OpenFile;
use tutti_process::Current;

pub const CALLS: Calls = &[
    (__NR_truncate, call!(truncate)),
    (__NR_ftruncate, call!(ftruncate)),
    (__NR_fallocate, call!(fallocate)),
    (__NR_fsync, call!(fsync)),
    (__NR_fdatasync, call!(fsync)),
    (__NR_syncfs, call!(syncfs)),
    (__NR_sync, |_, _| Ok(0)),
    (__NR_sync_file_range, call!(sync_file_range)),
    (__NR_fadvise64, call!(fadvise)),
    (__NR_readahead, call!(readahead)),
];

/// Refuses to let a file grow past the process's limit.
fn check_limit(current: &Current, file: &OpenFile, size: u64) -> SyscallResult<()> {
    if size > current.process().limit(RLIMIT_FSIZE) && size > file.inode.status().size {
        current.raise(SIGXFSZ);
        return fail(EFBIG);
    }
    Ok(())
}

fn resize(current: &Current, file: &OpenFile, size: u64) -> SyscallResult {
    ensure(file.inode.is_plain_file() && file.allows(W_OK), EINVAL)?;
    check_limit(current, file, size)?;
    file.resize(size)?;
    Ok(0)
}

fn truncate(current: &Current, path: UserAddr, size: i64) -> SyscallResult {
    ensure(size >= 0, EINVAL)?;
    let file = with_inode(current, AT_FDCWD, path, 0, |inode, who| {
        ensure(!inode.is_folder(), EISDIR)?;
        ensure(inode.is_plain_file(), EINVAL)?;
        OpenFile::open_quietly(inode, who, O_WRONLY)
            .or_else(|errno| fail(if errno == ESTALE { ENOENT } else { errno }))
    })?;
    leases::wait(current, &file, O_WRONLY)?;
    resize(current, &file, size as u64)
}

fn ftruncate(current: &Current, descriptor: u32, size: i64) -> SyscallResult {
    ensure(size >= 0, EINVAL)?;
    resize(current, &*current.files().get(descriptor)?, size as u64)
}

fn fallocate(current: &Current, descriptor: u32, mode: u32, offset: i64, bytes: i64) -> SyscallResult {
    const PUNCH: u32 = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    let file = current.files().get(descriptor)?;
    ensure(offset >= 0 && bytes > 0, EINVAL)?;
    ensure([0, FALLOC_FL_KEEP_SIZE, PUNCH].contains(&mode), EOPNOTSUPP)?;
    ensure(file.allows(W_OK), EBADF)?;
    ensure(file.inode.kind() != S_IFIFO, ESPIPE)?;
    ensure(file.inode.is_plain_file(), ENODEV)?;
    let range = offset as u64..offset.checked_add(bytes).ok_or(EFBIG)? as u64;
    if mode == PUNCH {
        file.punch_hole(range)?;
    } else {
        check_limit(current, &file, range.end)?;
        file.allocate(range, mode == 0)?;
    }
    Ok(0)
}

/// Memory is the only place that a file has, so there is nothing to write.
fn fsync(current: &Current, descriptor: u32) -> SyscallResult {
    let inode = &current.files().get(descriptor)?.inode;
    ensure(inode.is_plain_file() || inode.is_folder(), EINVAL)?;
    Ok(0)
}

fn syncfs(current: &Current, descriptor: u32) -> SyscallResult {
    current.files().get(descriptor)?;
    Ok(0)
}

fn sync_file_range(current: &Current, descriptor: u32, offset: i64, bytes: i64, flags: u32) -> SyscallResult {
    let inode = &current.files().get(descriptor)?.inode;
    ensure(flags < 8 && offset >= 0 && bytes >= 0 && offset.checked_add(bytes).is_some(), EINVAL)?;
    ensure([S_IFREG, S_IFDIR].contains(&inode.kind()), ESPIPE)?;
    Ok(0)
}

/// As on Linux's tmpfs, no advice changes anything.
fn fadvise(current: &Current, descriptor: u32, _offset: i64, bytes: i64, advice: u32) -> SyscallResult {
    ensure(current.files().get(descriptor)?.inode.kind() != S_IFIFO, ESPIPE)?;
    ensure(bytes >= 0 && advice <= POSIX_FADV_NOREUSE, EINVAL)?;
    Ok(0)
}

fn readahead(current: &Current, descriptor: u32) -> SyscallResult {
    let file = current.files().get(descriptor)?;
    ensure(file.allows(R_OK), EBADF)?;
    ensure(file.inode.is_plain_file(), EINVAL)?;
    Ok(0)
}
