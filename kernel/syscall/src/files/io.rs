//! Reading and writing, at a file's position or at an offset, with one buffer or several.

use crate::arguments::{Calls, call};
use crate::blocking::{self, Wait};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::turns;
use alloc::vec::Vec;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{APPEND, FileOps, OpenFile, READABLE, WRITABLE};
use tutti_memory::fallible::try_with_capacity;
use tutti_memory::{Errno, IoBuffer, IoVector};
use tutti_process::{Current, Progress};
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[
    (__NR_read, call!(single::<false>)),
    (__NR_write, call!(single::<true>)),
    (__NR_pread64, call!(positioned::<false>)),
    (__NR_pwrite64, call!(positioned::<true>)),
    (__NR_readv, call!(vectored::<false>)),
    (__NR_writev, call!(vectored::<true>)),
    (__NR_preadv, call!(vectored_at::<false>)),
    (__NR_pwritev, call!(vectored_at::<true>)),
    (__NR_preadv2, call!(vectored_with_flags::<false>)),
    (__NR_pwritev2, call!(vectored_with_flags::<true>)),
    (__NR_lseek, call!(lseek)),
];

/// The most that Linux transfers in one call.
pub const LONGEST: usize = 0x7fff_f000;
/// Nothing here is slower to reach than memory, so the flags about a disk hold as they are.
pub const RWF_FLAGS: u32 = RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_NOWAIT | RWF_APPEND;

fn single<const WRITES: bool>(
    current: &Current,
    descriptor: u32,
    address: UserAddr,
    bytes: usize,
) -> SyscallResult {
    let file = current.files().get(descriptor)?;
    transfer::<WRITES>(current, &file, user_buffer::<WRITES>(&file, address, bytes)?, None, 0)
}

fn positioned<const WRITES: bool>(
    current: &Current,
    descriptor: u32,
    address: UserAddr,
    bytes: usize,
    offset: i64,
) -> SyscallResult {
    ensure(offset >= 0, EINVAL)?;
    let file = current.files().get(descriptor)?;
    ensure(file.is_seekable(), ESPIPE)?;
    let buffer = user_buffer::<WRITES>(&file, address, bytes)?;
    ensure(offset.checked_add(bytes as i64).is_some(), EINVAL)?;
    transfer::<WRITES>(current, &file, buffer, Some(offset as u64), 0)
}

#[inline(always)]
fn user_buffer<const WRITES: bool>(
    file: &OpenFile,
    address: UserAddr,
    bytes: usize,
) -> SyscallResult<IoBuffer<'static>> {
    ensure(file.allows(if WRITES { W_OK } else { R_OK }), EBADF)?;
    ensure(address.is_in_range(bytes as u64), EFAULT)?;
    Ok(IoBuffer::user(address, bytes.min(LONGEST)))
}

fn vectored<const WRITES: bool>(
    current: &Current,
    descriptor: u32,
    list: UserAddr,
    count: u32,
) -> SyscallResult {
    vectored_with_flags::<WRITES>(current, descriptor, list, count, -1, 0, 0)
}

fn vectored_at<const WRITES: bool>(
    current: &Current,
    descriptor: u32,
    list: UserAddr,
    count: u32,
    offset: i64,
) -> SyscallResult {
    ensure(offset >= 0, EINVAL)?;
    vectored_with_flags::<WRITES>(current, descriptor, list, count, offset, 0, 0)
}

fn vectored_with_flags<const WRITES: bool>(
    current: &Current,
    descriptor: u32,
    list: UserAddr,
    count: u32,
    offset: i64,
    _high_offset: u64,
    flags: u32,
) -> SyscallResult {
    ensure(offset >= -1, EINVAL)?;
    let file = current.files().get(descriptor)?;
    ensure(offset == -1 || file.is_seekable(), ESPIPE)?;
    ensure(file.allows(if WRITES { W_OK } else { R_OK }), EBADF)?;
    with_vectors(current, list, count.into(), |buffer| {
        if buffer.remaining() == 0 {
            return Ok(0);
        }
        ensure(flags & !RWF_FLAGS == 0, EOPNOTSUPP)?;
        ensure(offset.checked_add(buffer.remaining() as i64).is_some(), EINVAL)?;
        if !WRITES || flags & RWF_APPEND == 0 || !file.inode.is_plain_file() {
            return transfer::<WRITES>(current, &file, buffer, u64::try_from(offset).ok(), flags);
        }
        let written = transfer::<WRITES>(current, &file, buffer, Some(APPEND), flags)?;
        if offset == -1 {
            file.seek(0, SEEK_END)?;
        }
        Ok(written)
    })
}

/// Calls `work` with the buffer that a program's list of `struct iovec` makes.
#[inline]
pub fn with_vectors<R>(
    current: &Current,
    list: UserAddr,
    count: u64,
    work: impl FnOnce(IoBuffer) -> SyscallResult<R>,
) -> SyscallResult<R> {
    ensure(count <= UIO_MAXIOV.into(), EINVAL)?;
    let (mut few, mut many): ([IoVector; 8], Vec<IoVector>) = ([[0; 2]; 8], Vec::new());
    let parts = match few.get_mut(..count as usize) {
        Some(parts) => parts,
        None => {
            many = try_with_capacity(count as usize)?;
            many.resize(count as usize, [0; 2]);
            &mut many
        }
    };
    current.read_bytes(list, parts.as_mut_bytes())?;
    ensure(parts.iter().all(|part| part[1] as i64 >= 0), EINVAL)?;
    ensure(parts.iter().all(|&[start, bytes]| UserAddr::new(start).is_in_range(bytes)), EFAULT)?;
    let mut buffer = IoBuffer::user_parts(parts);
    buffer.limit(LONGEST);
    let result = work(buffer);
    drop(many);
    result
}

/// A read ends with the first bytes that it gets, and a write goes on until all are taken.
#[inline(always)]
fn transfer<const WRITES: bool>(
    current: &Current,
    file: &OpenFile,
    mut buffer: IoBuffer,
    offset: Option<u64>,
    flags: u32,
) -> SyscallResult {
    // A short read ends with its first bytes, and a plain file makes no writer wait, so there is no progress to keep.
    if (!WRITES || file.any_ops().is_none()) && buffer.remaining() < OpenFile::STEP {
        return match step::<WRITES>(current, file, &mut buffer, offset) {
            Ok(bytes) => Ok(bytes as u64),
            Err(errno) => stopped(current, file, WRITES, errno, 0, flags),
        };
    }
    transfer_in_steps::<WRITES>(current, file, buffer, offset, flags)
}

#[inline(always)]
fn step<const WRITES: bool>(
    current: &Current,
    file: &OpenFile,
    buffer: &mut IoBuffer,
    offset: Option<u64>,
) -> Result<usize, Errno> {
    if WRITES {
        file.write(buffer, offset, current.process().limit(RLIMIT_FSIZE))
    } else {
        file.read(buffer, offset)
    }
}

#[inline(always)]
fn transfer_in_steps<const WRITES: bool>(
    current: &Current,
    file: &OpenFile,
    mut buffer: IoBuffer,
    offset: Option<u64>,
    flags: u32,
) -> SyscallResult {
    let mut done = turns::resume(current).map_or(0, |progress| buffer.skip(progress.next as usize));
    loop {
        let at = offset.map(|offset| offset.saturating_add(done as u64));
        let bytes = match step::<WRITES>(current, file, &mut buffer, at) {
            Ok(bytes) => bytes,
            Err(errno) => return stopped(current, file, WRITES, errno, done, flags),
        };
        done += bytes;
        let may_have_more = if WRITES { bytes != 0 } else { bytes == OpenFile::STEP };
        if buffer.remaining() == 0 || !may_have_more || buffer.done() != done {
            return Ok(done as u64);
        }
        tutti_arch::calls::serve();
        let progress = Progress { next: done as u64, result: 0 };
        // The core has just waited for the host or the console, which on Linux would have let others run.
        if WRITES && file.any_ops().is_some_and(FileOps::is_slow) {
            return Err(turns::stand_back(current, progress));
        }
        if tutti_sched::time_slice_is_over() {
            return Err(turns::give_way(current, progress));
        }
    }
}

/// What comes of a transfer that met an error after `done` bytes: a wait, a signal, or just that count.
#[inline(never)]
pub fn stopped(
    current: &Current,
    file: &OpenFile,
    writes: bool,
    errno: Errno,
    done: usize,
    flags: u32,
) -> SyscallResult {
    let may_wait = file.flags() & O_NONBLOCK == 0 && flags & RWF_NOWAIT == 0 && (writes || done == 0);
    let outcome = match errno {
        EAGAIN if may_wait => wait_until(current, file, if writes { WRITABLE } else { READABLE }, done),
        _ => interrupted_or(errno),
    };
    // A terminal's read that times out gives no bytes, and no error.
    if may_wait && outcome == blocking::TIMED_OUT && file.inode.kind() == S_IFCHR {
        return Ok(done as u64);
    }
    if errno == EPIPE && file.any_ops().is_none_or(|ops| ops.raises_sigpipe(done as u64)) {
        current.raise(SIGPIPE);
    }
    if errno == EFBIG && done == 0 && current.process().limit(RLIMIT_FSIZE) < i64::MAX as u64 {
        current.raise(SIGXFSZ);
    }
    if done == 0 || matches!(outcome, SyscallError::Restart(_)) { Err(outcome) } else { Ok(done as u64) }
}

/// With `EINTR` a terminal says that it has sent the caller a signal, after which the call is made again.
pub fn interrupted_or(errno: Errno) -> SyscallError {
    if errno == EINTR { SyscallError::Interrupted(blocking::Restart::IfAllowed) } else { errno.into() }
}

/// Blocks until a file has one of `events`, an error or a hang-up. The call is then made again, and can resume from
/// `done`.
pub fn wait_until(current: &Current, file: &OpenFile, events: u32, done: usize) -> SyscallError {
    let (Some(ops), Some(queue)) = (file.any_ops(), file.wait_queue()) else { return EAGAIN.into() };
    let deadline = ops.timeout(events).map(|nanoseconds| blocking::deadline(current, nanoseconds));
    let (events, progress) = (events | POLLERR | POLLHUP, Progress { next: done as u64, result: 0 });
    let wait = Wait { queue, events, deadline, progress, restartable: deadline.is_none() };
    blocking::wait(current, wait, || ops.poll() & events != 0)
}

fn lseek(current: &Current, descriptor: u32, offset: i64, whence: u32) -> SyscallResult {
    current.files().get(descriptor)?.seek(offset, whence).or_else(fail)
}
