//! Extended attributes, of the kinds `user.`, `trusted.` and `security.`.

use super::path::{with_inode, with_open_inode};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use core::mem::MaybeUninit;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{Credentials, FileSystem, Inode, notify};
use tutti_memory::fallible::{Text, try_filled};
use tutti_memory::{Shared, copy};
use tutti_process::Current;

/// How a call names its file.
const PATH: u8 = 0;
const LINK: u8 = 1;
const DESCRIPTOR: u8 = 2;

pub const CALLS: Calls = &[
    (__NR_setxattr, call!(set::<PATH>)),
    (__NR_lsetxattr, call!(set::<LINK>)),
    (__NR_fsetxattr, call!(set::<DESCRIPTOR>)),
    (__NR_getxattr, call!(get::<PATH>)),
    (__NR_lgetxattr, call!(get::<LINK>)),
    (__NR_fgetxattr, call!(get::<DESCRIPTOR>)),
    (__NR_listxattr, call!(list::<PATH>)),
    (__NR_llistxattr, call!(list::<LINK>)),
    (__NR_flistxattr, call!(list::<DESCRIPTOR>)),
    (__NR_removexattr, call!(remove::<PATH>)),
    (__NR_lremovexattr, call!(remove::<LINK>)),
    (__NR_fremovexattr, call!(remove::<DESCRIPTOR>)),
];

type Work<'a> = &'a dyn Fn(&Shared<Inode>, &Credentials) -> SyscallResult;

fn with_file(current: &Current, how: u8, file: u64, work: Work) -> SyscallResult {
    if how == DESCRIPTOR {
        return with_open_inode(current, file as u32, work);
    }
    with_inode(
        current,
        AT_FDCWD,
        UserAddr::new(file),
        if how == LINK { AT_SYMLINK_NOFOLLOW } else { 0 },
        work,
    )
}

/// Calls `work` with an attribute's name, if the caller may read or write it as `access` says.
fn with_name(
    inode: &Inode,
    who: &Credentials,
    name: UserAddr,
    access: u32,
    work: impl FnOnce(&[u8]) -> SyscallResult,
) -> SyscallResult {
    let mut room = [MaybeUninit::uninit(); XATTR_NAME_MAX as usize + 1];
    let name = match copy::read_string(name, &mut room) {
        Err(ENAMETOOLONG) | Ok([]) => return fail(ERANGE),
        name => name?,
    };
    if access == W_OK {
        inode.check_unprotected()?;
    }
    let refusal = if access == W_OK { EPERM } else { ENODATA };
    if name.starts_with(b"user.") {
        ensure([S_IFREG, S_IFDIR].contains(&inode.kind()), refusal)?;
        if access == W_OK && inode.is_folder() && inode.mode() & S_ISVTX != 0 {
            inode.check_owner(who)?;
        }
        inode.check(who, access)?;
    } else if name.starts_with(b"trusted.") || name.starts_with(b"security.") {
        ensure(who.is_root() || access == R_OK && name.starts_with(b"security."), refusal)?;
    } else {
        return fail(EOPNOTSUPP);
    }
    ensure(inode.system == FileSystem::Memory, EOPNOTSUPP)?;
    ensure(!matches!(name, b"user." | b"trusted." | b"security."), EINVAL)?;
    work(name)
}

/// With no room, the program asks only for the length.
fn answer(current: &Current, bytes: &[u8], out: UserAddr, room: usize) -> SyscallResult {
    if room != 0 {
        ensure(bytes.len() <= room, ERANGE)?;
        current.write_bytes(out, bytes)?;
    }
    Ok(bytes.len() as u64)
}

fn set<const HOW: u8>(
    current: &Current,
    file: u64,
    name: UserAddr,
    value: UserAddr,
    bytes: usize,
    flags: u32,
) -> SyscallResult {
    ensure(flags & !(XATTR_CREATE | XATTR_REPLACE) == 0, EINVAL)?;
    ensure(bytes <= XATTR_SIZE_MAX as usize, E2BIG)?;
    with_file(current, HOW, file, &|inode, who| {
        with_name(inode, who, name, W_OK, |name| {
            let mut copy = try_filled(bytes, || 0)?;
            current.read_bytes(value, &mut copy)?;
            inode.make_extras()?.xattrs.lock().set(name, copy, flags)?;
            inode.touch_changed();
            notify::changed(inode, IN_ATTRIB);
            Ok(0)
        })
    })
}

fn get<const HOW: u8>(
    current: &Current,
    file: u64,
    name: UserAddr,
    out: UserAddr,
    room: usize,
) -> SyscallResult {
    with_file(current, HOW, file, &|inode, who| {
        with_name(inode, who, name, R_OK, |name| {
            answer(current, inode.extras().ok_or(ENODATA)?.xattrs.lock().get(name)?, out, room)
        })
    })
}

fn list<const HOW: u8>(current: &Current, file: u64, out: UserAddr, room: usize) -> SyscallResult {
    with_file(current, HOW, file, &|inode, who| {
        let (Some(extras), mut names) = (inode.extras(), Text::default()) else { return Ok(0) };
        for name in
            extras.xattrs.lock().names().filter(|name| who.is_root() || !name.starts_with(b"trusted."))
        {
            names.push(name)?;
            names.push(&[0])?;
        }
        answer(current, &names.0, out, room)
    })
}

fn remove<const HOW: u8>(current: &Current, file: u64, name: UserAddr) -> SyscallResult {
    with_file(current, HOW, file, &|inode, who| {
        with_name(inode, who, name, W_OK, |name| {
            inode.extras().ok_or(ENODATA)?.xattrs.lock().remove(name)?;
            inode.touch_changed();
            notify::changed(inode, IN_ATTRIB);
            Ok(0)
        })
    })
}
