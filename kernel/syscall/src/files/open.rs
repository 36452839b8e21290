//! Opening files, and copying and closing descriptors.

use super::leases;
use super::path::{making_room, with_path, with_text};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::{blocking, pipes};
use core::mem::MaybeUninit;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{NAME_BYTES, OpenFile, Path};
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, Shared, copy, rcu};
use tutti_process::Current;

pub const CALLS: Calls = &[
    (__NR_open, call!(|current: &Current, path, flags, mode| openat(current, AT_FDCWD, path, flags, mode))),
    (__NR_creat, call!(creat)),
    (__NR_openat, call!(openat)),
    (__NR_openat2, call!(openat2)),
    (__NR_memfd_create, call!(memfd_create)),
    (__NR_close, call!(close)),
    (__NR_close_range, call!(close_range)),
    (__NR_dup, call!(dup)),
    (__NR_dup2, call!(dup2)),
    (__NR_dup3, call!(dup3)),
];

const PATH_FLAGS: u32 = O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
const CREATION_FLAGS: u32 = O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC | O_TMPFILE;
const STATUS_FLAGS: u32 = O_APPEND | O_NONBLOCK | O_SYNC | FASYNC | O_DIRECT | O_LARGEFILE | O_NOATIME;
const KNOWN_FLAGS: u32 = O_ACCMODE | PATH_FLAGS | CREATION_FLAGS | STATUS_FLAGS;

/// Gives a file the lowest free descriptor.
pub fn install(current: &Current, file: Shared<OpenFile>, close_on_exec: bool) -> SyscallResult {
    Ok(current.files().insert(file, close_on_exec, current.process().limit(RLIMIT_NOFILE))?.into())
}

fn creat(current: &Current, path: UserAddr, mode: u32) -> SyscallResult {
    openat(current, AT_FDCWD, path, O_CREAT | O_WRONLY | O_TRUNC, mode)
}

fn openat(current: &Current, at: i32, path: UserAddr, flags: u32, mode: u32) -> SyscallResult {
    open(current, at, path, flags, mode, 0)
}

/// The flags that count, with the one that every open file has.
#[inline(always)]
pub fn usual_flags(flags: u32) -> SyscallResult<u32> {
    let flags = if flags & O_PATH != 0 { flags & PATH_FLAGS } else { flags & KNOWN_FLAGS | O_LARGEFILE };
    ensure(flags & (O_CREAT | O_DIRECTORY) != O_CREAT | O_DIRECTORY, EINVAL)?;
    Ok(flags)
}

fn open(current: &Current, at: i32, path: UserAddr, flags: u32, mode: u32, resolve: u32) -> SyscallResult {
    let flags = usual_flags(flags)?;
    let attempt = || {
        with_path(current, at, path, |path| {
            open_with(current, flags, || Path { resolve, ..path }.open(flags, mode & 0o7777))
        })
    };
    if flags & O_CREAT != 0 { making_room(attempt) } else { attempt() }
}

/// Gives a descriptor to the file that `open` gives, once it has waited for a FIFO's other side or for leases.
#[inline(always)]
pub fn open_with(
    current: &Current,
    flags: u32,
    open: impl FnOnce() -> Result<Shared<OpenFile>, Errno>,
) -> SyscallResult {
    let descriptor = current.files().reserve(0, current.process().limit(RLIMIT_NOFILE))?;
    let mut file = match blocking::take::<Shared<OpenFile>>(current) {
        Some(waiting) => *waiting,
        None => open()?,
    };
    if file.inode.kind() == S_IFIFO {
        file = pipes::await_partner(current, file)?;
    } else if file.awaits_lease() {
        leases::wait(current, &file, flags)?;
        file.finish_opening(flags)?;
    }
    Ok(descriptor.install(file, flags & O_CLOEXEC != 0).into())
}

fn openat2(current: &Current, at: i32, path: UserAddr, how: UserAddr, bytes: u64) -> SyscallResult {
    const KNOWN_BYTES: u64 = size_of::<open_how>() as u64;
    const SUPPORTED: u32 = RESOLVE_NO_XDEV | RESOLVE_NO_MAGICLINKS | RESOLVE_NO_SYMLINKS | RESOLVE_BENEATH;
    ensure(bytes >= KNOWN_BYTES, EINVAL)?;
    ensure(bytes <= tutti_vm::PAGE, E2BIG)?;
    for offset in KNOWN_BYTES..bytes {
        ensure(current.read::<u8>(how.offset(offset))? == 0, E2BIG)?;
    }
    let [flags, mode, resolve] = current.read::<[u64; 3]>(how)?;
    let allowed_flags = if flags & u64::from(O_PATH) != 0 { PATH_FLAGS } else { KNOWN_FLAGS };
    let allowed_mode = if flags & u64::from(O_CREAT | __O_TMPFILE) != 0 { 0o7777 } else { 0 };
    ensure(flags & !u64::from(allowed_flags) == 0 && mode & !allowed_mode == 0, EINVAL)?;
    ensure(resolve & !u64::from(SUPPORTED | RESOLVE_IN_ROOT | RESOLVE_CACHED) == 0, EINVAL)?;
    let resolve = resolve as u32;
    ensure(resolve & (RESOLVE_BENEATH | RESOLVE_IN_ROOT) != RESOLVE_BENEATH | RESOLVE_IN_ROOT, EINVAL)?;
    // Linux may refuse any such look-up, and the caller then does without the flag.
    ensure(resolve & RESOLVE_CACHED == 0, EAGAIN)?;
    if resolve & RESOLVE_IN_ROOT == 0 || at == AT_FDCWD {
        return open(current, at, path, flags as u32, mode as u32, resolve);
    }
    // An absolute path begins at the descriptor too, so it is made a relative one.
    let mut relative = path;
    while current.read::<[u8; 1]>(relative)? == *b"/" && relative.get() - path.get() < tutti_vm::PAGE {
        if current.read::<u8>(relative.offset(1))? == 0 {
            let (flags, mode) = (usual_flags(flags as u32)?, mode as u32);
            let file = with_text(current, at, b".", |path| Ok(path.open(flags, mode)?))?;
            return install(current, file, flags & O_CLOEXEC != 0);
        }
        relative = relative.offset(1);
    }
    open(current, at, relative, flags as u32, mode as u32, resolve)
}

fn memfd_create(current: &Current, name: UserAddr, flags: u32) -> SyscallResult {
    const PREFIX: &[u8] = b"memfd:";
    let options = flags & !(MFD_CLOEXEC | MFD_ALLOW_SEALING);
    ensure([0, MFD_EXEC, MFD_NOEXEC_SEAL].contains(&options), EINVAL)?;
    let (mut room, mut text) = ([MaybeUninit::uninit(); NAME_BYTES - PREFIX.len() + 1], Text::default());
    text.push(PREFIX)?;
    match copy::read_string(name, &mut room) {
        Err(ENAMETOOLONG) => return fail(EINVAL),
        name => text.push(name?)?,
    }
    let guard = rcu::read();
    let (root, credentials) = (tutti_fs::root(&guard), current.credentials(&guard));
    let file = tutti_fs::memory_file(
        root,
        &text.0,
        credentials,
        flags & (MFD_ALLOW_SEALING | MFD_NOEXEC_SEAL) != 0,
    )?;
    if options == MFD_NOEXEC_SEAL {
        file.inode.change_mode(credentials, 0o666)?;
        file.seal(F_SEAL_EXEC)?;
    }
    install(current, file, flags & MFD_CLOEXEC != 0)
}

fn close(current: &Current, descriptor: u32) -> SyscallResult {
    current.files().close(descriptor)?;
    Ok(0)
}

fn close_range(current: &Current, first: u32, last: u32, flags: u32) -> SyscallResult {
    const UNSHARE: u32 = 2;
    const CLOSE_ON_EXEC: u32 = 4;
    ensure(first <= last && flags & !(UNSHARE | CLOSE_ON_EXEC) == 0, EINVAL)?;
    let files = current.files();
    // A thread cannot change its table, so this works only where there is nothing to unshare.
    ensure(flags & UNSHARE == 0 || current.has_private_files(), EINVAL)?;
    for number in files.list(first..=last) {
        _ = if flags & CLOSE_ON_EXEC != 0 {
            files.set_close_on_exec(number, true)
        } else {
            files.close(number)
        };
    }
    Ok(0)
}

fn dup(current: &Current, old: u32) -> SyscallResult {
    install(current, current.files().get_any(old)?, false)
}

fn dup2(current: &Current, old: u32, new: u32) -> SyscallResult {
    if old != new {
        return dup3(current, old, new, 0);
    }
    current.files().get_any(old)?;
    Ok(new.into())
}

fn dup3(current: &Current, old: u32, new: u32, flags: u32) -> SyscallResult {
    ensure(flags & !O_CLOEXEC == 0 && old != new, EINVAL)?;
    ensure(u64::from(new) < current.process().limit(RLIMIT_NOFILE), EBADF)?;
    current.files().replace(new, current.files().get_any(old)?, flags != 0)?;
    Ok(new.into())
}
