//! Listing folders, and a process's own: its current one and its root.

use super::path::with_inode;
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{DirEntry, NAME_BYTES};
use tutti_memory::fallible::TryGrow;
use tutti_memory::rcu;
use tutti_process::Current;

pub const CALLS: Calls = &[
    (__NR_getdents, call!(getdents::<false>)),
    (__NR_getdents64, call!(getdents::<true>)),
    (__NR_getcwd, call!(getcwd)),
    (__NR_chdir, call!(chdir)),
    (__NR_fchdir, call!(fchdir)),
    (__NR_chroot, call!(chroot)),
    (__NR_umask, call!(umask)),
];

/// The inode's number, the next position and the record's length.
const HEADER_BYTES: usize = 18;
/// A larger buffer is filled only so far, so that no call keeps a core for long.
const MOST_BYTES: usize = 1 << 20;

/// Lays out a `struct linux_dirent64`, or the older one whose type comes last, and returns its length.
fn encode(entry: &DirEntry, is_64: bool, record: &mut [u8]) -> usize {
    let (name, kind) = (&entry.name[..entry.name.len().min(NAME_BYTES)], (entry.kind >> 12) as u8);
    let length = (HEADER_BYTES + name.len() + 2).next_multiple_of(8);
    record[length - 8..length].fill(0);
    record[..8].copy_from_slice(&entry.number.to_le_bytes());
    record[8..16].copy_from_slice(&entry.next.to_le_bytes());
    record[16..HEADER_BYTES].copy_from_slice(&(length as u16).to_le_bytes());
    let name_at = HEADER_BYTES + usize::from(is_64);
    record[name_at..][..name.len()].copy_from_slice(name);
    record[name_at + name.len()] = 0;
    record[if is_64 { HEADER_BYTES } else { length - 1 }] = kind;
    length
}

fn getdents<const IS_64: bool>(
    current: &Current,
    descriptor: u32,
    out: UserAddr,
    room: u32,
) -> SyscallResult {
    let mut record = [0; (HEADER_BYTES + NAME_BYTES + 2).next_multiple_of(8)];
    let (room, mut done, mut stop) = (MOST_BYTES.min(room as usize), 0, None);
    let listed = current.files().get(descriptor)?.list(&mut |entry| {
        let length = encode(entry, IS_64, &mut record);
        stop = if done + length > room {
            Some(EINVAL)
        } else {
            current.write_bytes(out.offset(done as u64), &record[..length]).err()
        };
        if stop.is_none() {
            done += length;
        }
        stop.is_none()
    });
    // The position has passed the entries that were written, so an error must not hide them.
    match listed.err().or(stop) {
        Some(errno) if done == 0 => fail(errno),
        _ => Ok(done as u64),
    }
}

fn getcwd(current: &Current, out: UserAddr, room: usize) -> SyscallResult {
    let guard = rcu::read();
    let folder = current.fs().current_folder(&guard);
    ensure(!folder.is_deleted(), ENOENT)?;
    let mut path = folder.path_below(Some(current.fs().root(&guard)))?;
    path.try_push(0)?;
    ensure(path.len() <= room, ERANGE)?;
    current.write_bytes(out, &path)?;
    Ok(path.len() as u64)
}

fn chdir(current: &Current, path: UserAddr) -> SyscallResult {
    with_inode(current, AT_FDCWD, path, 0, |folder, who| Ok(current.fs().change_folder(folder, who)?))?;
    Ok(0)
}

fn fchdir(current: &Current, descriptor: u32) -> SyscallResult {
    current
        .fs()
        .change_folder(&current.files().get_any(descriptor)?.inode, current.credentials(&rcu::read()))?;
    Ok(0)
}

fn chroot(current: &Current, path: UserAddr) -> SyscallResult {
    with_inode(current, AT_FDCWD, path, 0, |folder, who| Ok(current.fs().change_root(folder, who)?))?;
    Ok(0)
}

fn umask(current: &Current, mask: u32) -> SyscallResult {
    Ok(current.fs().umask.swap(mask & 0o777, Relaxed).into())
}
