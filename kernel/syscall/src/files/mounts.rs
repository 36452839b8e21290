//! Mounting a tmpfs, and taking it away again.

use super::path::with_inode;
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use core::mem::MaybeUninit;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{UserAddr, machine};
use tutti_fs::mounts::{self, Options};
use tutti_fs::{Inode, PATH_BYTES};
use tutti_memory::{Shared, copy, rcu};
use tutti_process::{Current, UserThread, processes};
use tutti_vm::PAGE;

pub const CALLS: Calls = &[(__NR_mount, call!(mount)), (__NR_umount2, call!(umount2))];

/// The flags that a mount keeps. Those about writing to a disk hold as they are.
const KEPT: u32 = MS_RDONLY
    | MS_NOSUID
    | MS_NODEV
    | MS_NOEXEC
    | MS_NOATIME
    | MS_NODIRATIME
    | MS_NOSYMFOLLOW
    | MS_SYNCHRONOUS
    | MS_DIRSYNC
    | MS_LAZYTIME;

fn find(current: &Current, path: UserAddr, flags: u32) -> SyscallResult<Shared<Inode>> {
    with_inode(current, AT_FDCWD, path, flags, |inode, who| {
        ensure(who.is_root(), EPERM)?;
        Ok(inode.clone())
    })
}

/// A number of bytes with `k`, `m` or `g`, or a share of the machine's memory with `%`.
fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match unit {
        "" => 1,
        "k" | "K" => 1 << 10,
        "m" | "M" => 1 << 20,
        "g" | "G" => 1 << 30,
        "%" => machine::memory_bytes() / 100,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit)
}

fn parse_options(text: &[u8], options: &mut Options) -> Option<()> {
    for option in str::from_utf8(text).ok()?.split(',').filter(|option| !option.is_empty()) {
        match option.split_once('=')? {
            ("size", size) => options.pages = Some(parse_size(size)?.div_ceil(PAGE)),
            ("mode", mode) => options.mode = u32::from_str_radix(mode, 8).ok()? & 0o7777,
            ("uid", user) => options.owner[0] = user.parse().ok()?,
            ("gid", group) => options.owner[1] = group.parse().ok()?,
            _ => return None,
        }
    }
    Some(())
}

fn mount(
    current: &Current,
    _source: UserAddr,
    target: UserAddr,
    kind: UserAddr,
    mut flags: u32,
    data: UserAddr,
) -> SyscallResult {
    if flags & MS_MGC_MSK == MS_MGC_VAL {
        flags &= !MS_MGC_MSK;
    }
    let (target, mut room) = (find(current, target, 0)?, [MaybeUninit::uninit(); PATH_BYTES]);
    // Every mount is private already.
    if [MS_PRIVATE, MS_SLAVE].contains(&(flags & !(MS_REC | MS_SILENT))) {
        return ensure(target.is_mount_root(), EINVAL).and(Ok(0));
    }
    ensure(flags & !(KEPT | MS_REMOUNT | MS_RELATIME | MS_SILENT) == 0, EINVAL)?;
    if flags & MS_REMOUNT == 0 {
        ensure(!kind.is_null(), EINVAL)?;
        ensure(copy::read_string(kind, &mut room)? == b"tmpfs", ENODEV)?;
    }
    let who = current.owner();
    let mut options =
        Options { flags: flags & KEPT, pages: None, mode: 0o1777, owner: [who.user.files, who.group.files] };
    if !data.is_null() {
        parse_options(copy::read_string(data, &mut room)?, &mut options).ok_or(EINVAL)?;
    }
    if flags & MS_REMOUNT != 0 {
        mounts::remount(&target, &options)?
    } else {
        mounts::mount(&target, &options)?
    }
    Ok(0)
}

/// Whether some process has its root or its current folder on a file system.
fn is_inhabited(root: &Inode) -> bool {
    processes().filter_map(|process| process.first_thread()).any(|thread| {
        let (context, guard) = (&UserThread::of(&thread).fs, rcu::read());
        context.root(&guard).is_beside(root) || context.current_folder(&guard).is_beside(root)
    })
}

fn umount2(current: &Current, target: UserAddr, flags: u32) -> SyscallResult {
    // Forcing ends the requests that wait for a server, and there are none.
    ensure(flags & !(MNT_FORCE | MNT_DETACH | UMOUNT_NOFOLLOW) == 0, EINVAL)?;
    let root = find(current, target, if flags & UMOUNT_NOFOLLOW != 0 { AT_SYMLINK_NOFOLLOW } else { 0 })?;
    ensure(root.is_mount_root(), EINVAL)?;
    ensure(root.volume.is_some() && (flags & MNT_DETACH != 0 || !is_inhabited(&root)), EBUSY)?;
    mounts::unmount(&root, flags & MNT_DETACH != 0)?;
    Ok(0)
}
