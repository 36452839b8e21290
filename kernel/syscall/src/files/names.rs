//! Making, removing and moving names.

use super::path::{making_room, with_inode, with_path};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use core::mem::MaybeUninit;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::devices::special_node;
use tutti_fs::{New, PATH_BYTES};
use tutti_memory::copy;
use tutti_process::Current;

const HERE: i32 = AT_FDCWD;

pub const CALLS: Calls = &[
    (__NR_mkdir, call!(|current: &Current, path, mode| mkdirat(current, HERE, path, mode))),
    (__NR_mkdirat, call!(mkdirat)),
    (__NR_mknod, call!(|current: &Current, path, mode, device| mknodat(current, HERE, path, mode, device))),
    (__NR_mknodat, call!(mknodat)),
    (__NR_symlink, call!(|current: &Current, target, path| symlinkat(current, target, HERE, path))),
    (__NR_symlinkat, call!(symlinkat)),
    (__NR_link, call!(|current: &Current, old, new| linkat(current, HERE, old, HERE, new, 0))),
    (__NR_linkat, call!(linkat)),
    (__NR_unlink, call!(|current: &Current, path| unlinkat(current, HERE, path, 0))),
    (__NR_rmdir, call!(|current: &Current, path| unlinkat(current, HERE, path, AT_REMOVEDIR))),
    (__NR_unlinkat, call!(unlinkat)),
    (__NR_rename, call!(|current: &Current, old, new| renameat2(current, HERE, old, HERE, new, 0))),
    (__NR_renameat, call!(|current: &Current, from, old, to, new| renameat2(current, from, old, to, new, 0))),
    (__NR_renameat2, call!(renameat2)),
    (__NR_readlink, call!(|current: &Current, path, out, room| readlinkat(current, HERE, path, out, room))),
    (__NR_readlinkat, call!(readlinkat)),
];

fn mkdirat(current: &Current, at: i32, path: UserAddr, mode: u32) -> SyscallResult {
    making_room(|| with_path(current, at, path, |path| Ok(path.make(S_IFDIR | mode & 0o1777, New::Empty)?)))?;
    Ok(0)
}

fn mknodat(current: &Current, at: i32, path: UserAddr, mode: u32, device: u32) -> SyscallResult {
    let kind = if mode & S_IFMT == 0 { S_IFREG } else { mode & S_IFMT };
    ensure(kind != S_IFDIR, EPERM)?;
    ensure([S_IFREG, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK].contains(&kind), EINVAL)?;
    let numbers = [device >> 8 & 0xfff, device & 0xff | device >> 12 & 0xfff00];
    making_room(|| {
        with_path(current, at, path, |path| {
            let new = match kind {
                S_IFREG => New::Empty,
                S_IFCHR | S_IFBLK if !path.credentials.has(CAP_MKNOD) && (kind, device) != (S_IFCHR, 0) => {
                    return fail(EPERM);
                }
                S_IFCHR | S_IFBLK => New::Special(special_node(kind, numbers)?),
                _ => New::Special(special_node(kind, [0, 0])?),
            };
            path.make(kind | mode & 0o7777, new)?;
            Ok(0)
        })
    })
}

fn symlinkat(current: &Current, target: UserAddr, at: i32, path: UserAddr) -> SyscallResult {
    let mut room = [MaybeUninit::uninit(); PATH_BYTES];
    let target = copy::read_string(target, &mut room)?;
    ensure(!target.is_empty(), ENOENT)?;
    making_room(|| with_path(current, at, path, |path| Ok(path.make(S_IFLNK | 0o777, New::Link(target))?)))?;
    Ok(0)
}

fn linkat(current: &Current, from: i32, old: UserAddr, to: i32, new: UserAddr, flags: u32) -> SyscallResult {
    ensure(flags & !(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) == 0, EINVAL)?;
    let flags = if flags & AT_SYMLINK_FOLLOW != 0 { flags } else { flags | AT_SYMLINK_NOFOLLOW };
    making_room(|| {
        with_inode(current, from, old, flags, |inode, _| {
            with_path(current, to, new, |new| Ok(new.link(inode)?))
        })
    })?;
    Ok(0)
}

fn unlinkat(current: &Current, at: i32, path: UserAddr, flags: u32) -> SyscallResult {
    ensure(flags & !AT_REMOVEDIR == 0, EINVAL)?;
    with_path(current, at, path, |path| Ok(path.remove(flags != 0)?))?;
    Ok(0)
}

fn renameat2(
    current: &Current,
    from: i32,
    old: UserAddr,
    to: i32,
    new: UserAddr,
    flags: u32,
) -> SyscallResult {
    ensure(flags == RENAME_EXCHANGE || flags & !(RENAME_NOREPLACE | RENAME_WHITEOUT) == 0, EINVAL)?;
    making_room(|| {
        with_path(current, from, old, |old| with_path(current, to, new, |new| Ok(old.rename(&new, flags)?)))
    })?;
    Ok(0)
}

fn readlinkat(current: &Current, at: i32, path: UserAddr, out: UserAddr, room: i32) -> SyscallResult {
    ensure(room > 0, EINVAL)?;
    let text = with_inode(current, at, path, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH, |inode, _| {
        ensure(inode.kind() == S_IFLNK || current.read::<u8>(path)? != 0, ENOENT)?;
        Ok(inode.read_link()?)
    })?;
    let bytes = text.len().min(room as usize);
    current.write_bytes(out, &text[..bytes])?;
    Ok(bytes as u64)
}
