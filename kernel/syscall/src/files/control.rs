//! `fcntl` and `ioctl`.

use super::io::interrupted_or;
use super::{flags, leases, locks, owner};
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::*;
use tutti_arch::UserAddr;
use tutti_fs::{MOST_DESCRIPTORS, OpenFile, PipeEnd};
use tutti_memory::{Shared, rcu};
use tutti_process::Current;

pub const CALLS: Calls = &[(__NR_fcntl, call!(fcntl)), (__NR_ioctl, call!(ioctl))];

fn fcntl(current: &Current, descriptor: u32, request: u32, value: u64) -> SyscallResult {
    let (files, number) = (current.files(), value as u32);
    let file = files.get_any(descriptor)?;
    match request {
        F_DUPFD | F_DUPFD_CLOEXEC => {
            let limit = current.process().limit(RLIMIT_NOFILE).min(MOST_DESCRIPTORS.into());
            ensure(u64::from(number) < limit, EINVAL)?;
            return Ok(files.reserve(number, limit)?.install(file, request == F_DUPFD_CLOEXEC).into());
        }
        F_GETFD => return Ok(files.closes_on_exec(descriptor)?.into()),
        F_SETFD => files.set_close_on_exec(descriptor, number & FD_CLOEXEC != 0)?,
        F_DUPFD_QUERY => return Ok(Shared::ptr_eq(&file, &files.get_any(number)?).into()),
        F_GETFL => return Ok(file.flags().into()),
        _ if file.flags() & O_PATH != 0 => return fail(EBADF),
        F_SETFL => set_flags(current, &file, descriptor, number)?,
        F_GETOWN | F_GETOWN_EX | F_SETOWN | F_SETOWN_EX | F_GETSIG | F_SETSIG => {
            return owner::control(current, &file, request, value);
        }
        F_NOTIFY if number & !DN_MULTISHOT == 0 => file.stop_notifying(),
        F_NOTIFY => owner::subscribe(current, &file, descriptor, |signals| file.notify_of(number, signals))?,
        F_GETLEASE => return Ok(file.lease().into()),
        F_SETLEASE => leases::set(current, &file, descriptor, number)?,
        F_GETLK | F_OFD_GETLK => locks::query(current, &file, request, UserAddr::new(value))?,
        F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW => {
            locks::set(current, &file, request, UserAddr::new(value))?;
            // If another thread has closed the descriptor meanwhile, nothing would ever end a POSIX lock.
            let is_open = || files.get(descriptor).is_ok_and(|now| Shared::ptr_eq(&now, &file));
            if [F_SETLK, F_SETLKW].contains(&request) && !is_open() {
                file.unlock_all(files.lock_owner());
                return fail(EBADF);
            }
        }
        F_GETPIPE_SZ => return Ok(file.ops::<PipeEnd>().ok_or(EBADF)?.capacity()),
        F_SETPIPE_SZ => {
            return Ok(file
                .ops::<PipeEnd>()
                .ok_or(EBADF)?
                .resize(number, current.credentials(&rcu::read()))?);
        }
        F_GET_SEALS => return Ok(file.seals()?.into()),
        F_ADD_SEALS => {
            const SEALS: u32 =
                F_SEAL_EXEC | F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;
            ensure(file.allows(W_OK), EPERM)?;
            ensure(number & !SEALS == 0, EINVAL)?;
            file.seal(number)?;
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}

fn set_flags(current: &Current, file: &OpenFile, descriptor: u32, mut flags: u32) -> SyscallResult<()> {
    if flags & !file.flags() & O_NOATIME != 0 {
        file.inode.check_owner(current.credentials(&rcu::read()))?;
    }
    ensure((flags ^ file.flags()) & O_APPEND == 0 || file.inode.flags() & FS_APPEND_FL == 0, EPERM)?;
    if file.signalled_queue().is_none() {
        flags = flags & !FASYNC | file.flags() & FASYNC;
    } else if (flags | file.flags()) & FASYNC != 0 {
        owner::set_async(current, file, descriptor, flags & FASYNC != 0)?;
    }
    file.set_flags(flags);
    Ok(())
}

fn ioctl(current: &Current, descriptor: u32, request: u32, argument: UserAddr) -> SyscallResult {
    let file = current.files().get(descriptor)?;
    match request {
        FIOCLEX | FIONCLEX => current.files().set_close_on_exec(descriptor, request == FIOCLEX)?,
        FIONBIO => {
            let flag = if current.read::<u32>(argument)? != 0 { O_NONBLOCK } else { 0 };
            file.set_flags(file.flags() & !O_NONBLOCK | flag);
        }
        FIOASYNC => {
            let flag = if current.read::<u32>(argument)? != 0 { FASYNC } else { 0 };
            ensure(file.signalled_queue().is_some() || file.flags() & FASYNC == flag, ENOTTY)?;
            set_flags(current, &file, descriptor, file.flags() & !FASYNC | flag)?;
        }
        FIOSETOWN | SIOCSPGRP if file.inode.kind() == S_IFSOCK => {
            owner::control(current, &file, F_SETOWN, current.read::<u32>(argument)?.into())?;
        }
        FIOGETOWN | SIOCGPGRP if file.inode.kind() == S_IFSOCK => {
            current.write(argument, &(owner::control(current, &file, F_GETOWN, 0)? as u32))?;
        }
        FS_IOC_GETFLAGS | FS_IOC_SETFLAGS | FS_IOC_FSGETXATTR | FS_IOC_FSSETXATTR => {
            flags::control(current, &file.inode, request, argument)?;
        }
        FIGETBSZ => current.write(argument, &(tutti_vm::PAGE as u32))?,
        FIOQSIZE if [S_IFREG, S_IFDIR].contains(&file.inode.kind()) => {
            current.write(argument, &(512 * file.inode.status().blocks))?;
        }
        // Files share no pages, and have no extents.
        FICLONE | FICLONERANGE | FS_IOC_FIEMAP if file.inode.is_plain_file() => return fail(EOPNOTSUPP),
        FIONREAD if file.inode.is_plain_file() => {
            current.write(argument, &(file.inode.status().size.wrapping_sub(file.position()) as i32))?;
        }
        _ => return file.any_ops().ok_or(ENOTTY)?.ioctl(request, argument).map_err(interrupted_or),
    }
    Ok(0)
}
