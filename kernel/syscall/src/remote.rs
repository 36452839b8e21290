//! Calls on another process's memory.

use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure};
use crate::files::io::with_vectors;
use crate::lives::pidfd;
use crate::{advice, turns};
use linux_raw_sys::errno::{EACCES, EFAULT, EINVAL, ENOMEM, EPERM, ESRCH};
use linux_raw_sys::general::*;
use tutti_arch::{UserAddr, calls};
use tutti_memory::{Errno, IoBuffer, IoVector, Shared, UserMemory, View};
use tutti_process::{Current, Progress, find_by_any_id};
use tutti_vm::{Error, PAGE};

pub const CALLS: Calls = &[
    (__NR_process_vm_readv, call!(transfer::<false>)),
    (__NR_process_vm_writev, call!(transfer::<true>)),
    (__NR_process_madvise, call!(process_madvise)),
    (__NR_process_mrelease, call!(process_mrelease)),
];

/// The memory of the process that has this id or a thread with it, if the caller may reach into it.
pub fn memory_of(current: &Current, id: u32) -> SyscallResult<Shared<UserMemory>> {
    let target = find_by_any_id(id).ok_or(ESRCH)?;
    Ok(current.inspect(&target, |target| target.memory())?.ok_or(ESRCH)?)
}

/// The caller's list of ranges in another address space.
#[derive(Clone, Copy)]
struct Ranges<'a> {
    current: &'a Current,
    list: UserAddr,
    count: u64,
}

impl Ranges<'_> {
    fn iter(self) -> impl Iterator<Item = Result<IoVector, Errno>> {
        (0..self.count).map(move |index| self.current.read(self.list.offset(16 * index)))
    }

    /// Checks the list, and returns the sum of its lengths.
    fn bytes(self) -> SyscallResult {
        ensure(self.count <= UIO_MAXIOV.into(), EINVAL)?;
        self.iter().try_fold(0u64, |sum, range| {
            let [_, bytes] = range?;
            ensure(bytes as i64 >= 0, EINVAL)?;
            Ok(sum.saturating_add(bytes))
        })
    }

    /// Shows `step` what is left of each range after the bytes that are done, until the first `total` are. It returns how
    /// many more it has done. As on Linux, an error counts only if nothing has been done.
    fn work_through(self, total: u64, mut step: impl FnMut(u64, u64) -> SyscallResult) -> SyscallResult {
        let (mut progress, mut before) = (turns::resume_or_start(self.current, 0), 0u64);
        for range in self.iter() {
            let [start, bytes] = range?;
            let end = before.saturating_add(bytes).min(total);
            while progress.next < end {
                match step(start.wrapping_add(progress.next - before), end - progress.next) {
                    Ok(bytes) => progress.next += bytes,
                    Err(error) if progress.next == 0 => return Err(error),
                    Err(_) => return Ok(progress.next),
                }
                calls::serve();
                if progress.next < total && tutti_sched::time_slice_is_over() {
                    return Err(turns::give_way(self.current, progress));
                }
            }
            before = end;
        }
        Ok(progress.next)
    }
}

/// What a call that has given way has done, if its process has ended meanwhile.
fn done_or(current: &Current, error: SyscallError) -> SyscallResult {
    turns::resume(current).map(|Progress { next, .. }| next).ok_or(error)
}

fn transfer<const WRITES: bool>(
    current: &Current,
    id: u32,
    own_list: UserAddr,
    own_count: u64,
    list: UserAddr,
    count: u64,
    flags: u64,
) -> SyscallResult {
    ensure(flags == 0, EINVAL)?;
    with_vectors(current, own_list, own_count, |mut own| {
        let ranges = Ranges { current, list, count };
        let total = if own.remaining() == 0 { 0 } else { ranges.bytes()?.min(own.remaining() as u64) };
        if total == 0 {
            return Ok(0);
        }
        let memory = match memory_of(current, id) {
            Ok(memory) => memory,
            Err(error) => return done_or(current, error),
        };
        own.skip(turns::resume_or_start(current, 0).next as usize);
        ranges.work_through(total, |address, bytes| {
            copy_part::<WRITES>(&memory.view(0), address, bytes, &mut own)
        })
    })
}

/// Copies as far as the end of the other process's page, and returns how much that was.
fn copy_part<const WRITES: bool>(
    other: &View,
    address: u64,
    bytes: u64,
    own: &mut IoBuffer,
) -> SyscallResult {
    let mut page = [0; PAGE as usize];
    let part = &mut page[..bytes.min(PAGE - address % PAGE) as usize];
    let refusal = |error| if error == Error::OutOfMemory { ENOMEM } else { EFAULT };
    // What came before a bad address of the caller's counts.
    let before = own.done();
    let copied = if WRITES {
        let taken = own.take(part);
        other.write(address, &part[..own.done() - before]).map_err(refusal)?;
        taken
    } else {
        other.read(address, part).map_err(refusal)?;
        own.put(part)
    };
    match own.done() - before {
        0 => Err(copied.err().unwrap_or(EFAULT).into()),
        done => Ok(done as u64),
    }
}

fn process_madvise(
    current: &Current,
    pidfd: u32,
    list: UserAddr,
    count: u64,
    advice: u32,
    flags: u32,
) -> SyscallResult {
    ensure(flags == 0, EINVAL)?;
    let ranges = Ranges { current, list, count };
    let (total, file) = (ranges.bytes()?, current.files().get(pidfd)?);
    let process = pidfd::of(&file)?.process().ok_or(ESRCH)?;
    ensure([MADV_COLD, MADV_PAGEOUT, MADV_WILLNEED].contains(&advice), EINVAL)?;
    let Some(memory) = process.memory() else { return done_or(current, ESRCH.into()) };
    ensure(current.may_inspect(process), EACCES)?;
    ensure(Shared::ptr_eq(&memory, &current.thread.memory) || current.owner().has(CAP_SYS_NICE), EPERM)?;
    ranges.work_through(total, |address, bytes| {
        advice::check_hint(&memory.view(0), address, bytes, advice)?;
        Ok(bytes)
    })
}

fn process_mrelease(current: &Current, pidfd: u32, flags: u32) -> SyscallResult {
    ensure(flags == 0, EINVAL)?;
    let file = current.files().get(pidfd)?;
    tutti_process::release_memory(pidfd::of(&file)?.process().ok_or(ESRCH)?)?;
    Ok(0)
}
