//! inotify and fanotify.

use super::open::install;
use super::path::{with_inode, with_open_inode};
use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::notify::Inotify;
use tutti_fs::notify::fanotify::{self, Fanotify};
use tutti_fs::{Credentials, Inode, OpenFile};
use tutti_memory::{Errno, Shared, rcu};
use tutti_process::Current;

pub const CALLS: Calls = &[
    (__NR_inotify_init, call!(|current: &Current| inotify_init1(current, 0))),
    (__NR_inotify_init1, call!(inotify_init1)),
    (__NR_inotify_add_watch, call!(inotify_add_watch)),
    (__NR_inotify_rm_watch, call!(inotify_rm_watch)),
    (__NR_fanotify_init, call!(fanotify_init)),
    (__NR_fanotify_mark, call!(fanotify_mark)),
];

/// The file that a path names, or without one the descriptor, if the caller may listen to it.
fn find(
    current: &Current,
    at: i32,
    path: Option<UserAddr>,
    [follows, only_folder]: [bool; 2],
) -> SyscallResult<Shared<Inode>> {
    let check = |inode: &Shared<Inode>, who: &Credentials| {
        ensure(!only_folder || inode.is_folder(), ENOTDIR)?;
        inode.check(who, R_OK)?;
        Ok(inode.clone())
    };
    match path {
        Some(path) => with_inode(current, at, path, if follows { 0 } else { AT_SYMLINK_NOFOLLOW }, check),
        None => with_open_inode(current, at as u32, check),
    }
}

fn inotify_init1(current: &Current, flags: u32) -> SyscallResult {
    ensure(flags & !(IN_CLOEXEC | IN_NONBLOCK) == 0, EINVAL)?;
    install(current, Inotify::open(flags & IN_NONBLOCK)?, flags & IN_CLOEXEC != 0)
}

fn inotify_add_watch(current: &Current, descriptor: u32, path: UserAddr, mask: u32) -> SyscallResult {
    const RESULTS: u32 = IN_UNMOUNT | IN_Q_OVERFLOW | IN_IGNORED | IN_ISDIR;
    const MODES: u32 = IN_MASK_ADD | IN_MASK_CREATE;
    const OPTIONS: u32 = IN_ONLYDIR | IN_DONT_FOLLOW | IN_EXCL_UNLINK | IN_ONESHOT;
    ensure(mask != 0 && mask & !(IN_ALL_EVENTS | RESULTS | MODES | OPTIONS) == 0, EINVAL)?;
    let file = current.files().get(descriptor)?;
    let inotify = file.ops::<Inotify>().filter(|_| mask & MODES != MODES).ok_or(EINVAL)?;
    let inode = find(current, AT_FDCWD, Some(path), [mask & IN_DONT_FOLLOW == 0, mask & IN_ONLYDIR != 0])?;
    Ok(inotify.watch(&inode, mask)? as u64)
}

fn inotify_rm_watch(current: &Current, descriptor: u32, id: i32) -> SyscallResult {
    current.files().get(descriptor)?.ops::<Inotify>().ok_or(EINVAL)?.unwatch(id)?;
    Ok(0)
}

/// What is done through such a descriptor is no event, or the reader would keep itself busy.
fn open_for_reader(
    inode: &Shared<Inode>,
    flags: u32,
    tell: &mut dyn FnMut(u32) -> Result<(), Errno>,
) -> Result<(), Errno> {
    let current = Current::get();
    let file = OpenFile::open_quietly(inode, &Credentials::default(), flags | O_LARGEFILE)?;
    let descriptor = current.files().reserve(0, current.process().limit(RLIMIT_NOFILE))?;
    tell(descriptor.number())?;
    descriptor.install(file, flags & O_CLOEXEC != 0);
    Ok(())
}

fn fanotify_init(current: &Current, flags: u32, file_flags: u32) -> SyscallResult {
    ensure(current.credentials(&rcu::read()).is_root(), EPERM)?;
    install(
        current,
        Fanotify::open(flags, file_flags, open_for_reader)?,
        flags & fanotify::CLOSE_ON_EXEC != 0,
    )
}

fn fanotify_mark(
    current: &Current,
    descriptor: u32,
    flags: u32,
    mask: u64,
    at: i32,
    path: UserAddr,
) -> SyscallResult {
    let file = current.files().get(descriptor)?;
    let how = [flags & fanotify::DONT_FOLLOW == 0, flags & fanotify::ONLY_FOLDER != 0];
    let find = || find(current, at, (!path.is_null()).then_some(path), how);
    file.ops::<Fanotify>().ok_or(EINVAL)?.mark::<SyscallError>(flags, mask, find)?;
    Ok(0)
}
