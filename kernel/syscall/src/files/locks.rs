//! Advisory locks: `flock`, and `fcntl`'s on ranges.

use crate::arguments::{Calls, call};
use crate::blocking::{self, Wait};
use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::locks::{FileLock, Owner};
use tutti_fs::{LockWait, OpenFile};
use tutti_memory::fallible::try_box;
use tutti_process::{Current, Progress};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const CALLS: Calls = &[(__NR_flock, call!(flock))];

/// Linux's `struct flock`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Request {
    kind: u16,
    whence: u16,
    padding: u32,
    start: i64,
    length: i64,
    process: i32,
    end_padding: u32,
}

fn decode(current: &Current, file: &OpenFile, command: u32, request: &Request) -> SyscallResult<FileLock> {
    let base = match request.whence.into() {
        SEEK_SET => 0,
        SEEK_CUR => file.position(),
        SEEK_END => file.inode.status().size,
        _ => return fail(EINVAL),
    };
    let at = (base as i64).checked_add(request.start).ok_or(EOVERFLOW)?;
    ensure(at >= 0 && at + request.length.min(0) >= 0, EINVAL)?;
    let (start, end) = match request.length {
        0 => (at as u64, u64::MAX),
        length @ 1.. => (at as u64, at.checked_add(length - 1).ok_or(EOVERFLOW)? as u64 + 1),
        length => ((at + length) as u64, at as u64),
    };
    ensure([F_RDLCK, F_WRLCK, F_UNLCK].contains(&request.kind.into()), EINVAL)?;
    let (owner, process) = if [F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW].contains(&command) {
        ensure(request.process == 0, EINVAL)?;
        (Owner::File(file.identity()), -1)
    } else {
        (current.files().lock_owner(), current.process().id as i32)
    };
    let end = if end > i64::MAX as u64 { u64::MAX } else { end };
    Ok(FileLock { owner, process, exclusive: u32::from(request.kind) == F_WRLCK, start, end })
}

/// Tells of a lock that is in the way of the program's.
pub fn query(current: &Current, file: &OpenFile, command: u32, address: UserAddr) -> SyscallResult<()> {
    let mut request = current.read::<Request>(address)?;
    ensure(u32::from(request.kind) != F_UNLCK, EINVAL)?;
    let wanted = decode(current, file, command, &request)?;
    request.kind = F_UNLCK as u16;
    if let Some(held) = file.inode.extras().and_then(|extras| extras.locks.lock().conflict(&wanted)) {
        request.kind = if held.exclusive { F_WRLCK } else { F_RDLCK } as u16;
        (request.whence, request.start, request.process) = (SEEK_SET as u16, held.start as i64, held.process);
        request.length = if held.end == u64::MAX { 0 } else { (held.end - held.start) as i64 };
    }
    Ok(current.write(address, &request)?)
}

/// Takes a lock on a range, or gives it up.
pub fn set(current: &Current, file: &OpenFile, command: u32, address: UserAddr) -> SyscallResult<()> {
    let request = current.read::<Request>(address)?;
    let wanted = decode(current, file, command, &request)?;
    if u32::from(request.kind) != F_UNLCK {
        ensure(file.allows(if wanted.exclusive { W_OK } else { R_OK }), EBADF)?;
        return lock(current, file, wanted, [F_SETLKW, F_OFD_SETLKW].contains(&command));
    }
    if let Some(extras) = file.inode.extras() {
        extras.locks.lock().unlock(wanted.owner, wanted.start, wanted.end)?;
        extras.unlocked.wake(u32::MAX);
    }
    Ok(())
}

fn lock(current: &Current, file: &OpenFile, wanted: FileLock, waits: bool) -> SyscallResult<()> {
    let extras = file.inode.make_extras().or(Err(ENOLCK))?;
    drop(blocking::take::<LockWait>(current));
    let taken = extras.locks.lock().lock(wanted);
    if taken != Err(EAGAIN) || !waits {
        taken?;
        // It may have replaced an exclusive lock.
        extras.unlocked.wake(u32::MAX);
        return Ok(());
    }
    if let Owner::Table(_) = wanted.owner {
        blocking::keep(current, try_box(LockWait::begin(current.thread.id, &file.inode, wanted)?)?);
    }
    let wait = Wait {
        queue: &extras.unlocked,
        events: u32::MAX,
        deadline: None,
        progress: Progress::default(),
        restartable: true,
    };
    Err(blocking::wait(current, wait, || extras.locks.lock().conflict(&wanted).is_none()))
}

fn flock(current: &Current, descriptor: u32, operation: u32) -> SyscallResult {
    let kind = operation & !LOCK_NB;
    ensure([LOCK_SH, LOCK_EX, LOCK_UN].contains(&kind), EINVAL)?;
    let file = current.files().get(descriptor)?;
    let owner = Owner::Flock(file.identity());
    let wanted = FileLock {
        owner,
        process: current.process().id as i32,
        exclusive: kind == LOCK_EX,
        start: 0,
        end: u64::MAX,
    };
    // As on Linux, a conversion that has to wait gives the old lock up first, so two of them cannot deadlock.
    let is_blocked =
        || file.inode.extras().is_some_and(|extras| extras.locks.lock().conflict(&wanted).is_some());
    if kind == LOCK_UN || is_blocked() {
        file.unlock_all(owner);
    }
    if kind != LOCK_UN {
        lock(current, &file, wanted, operation & LOCK_NB == 0)?;
    }
    Ok(0)
}
