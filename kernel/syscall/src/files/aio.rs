//! Linux's asynchronous I/O. As on its tmpfs, a request is carried out while it is submitted.

use super::io::{LONGEST, RWF_FLAGS, stopped, with_vectors};
use crate::arguments::{Calls, call};
use crate::blocking::{self, TIMED_OUT, Wait};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::signal::with_mask;
use crate::{time, turns};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{UserAddr, calls};
use tutti_fs::aio::{Completion, Context};
use tutti_fs::{APPEND, EventCounter, OpenFile, READABLE};
use tutti_memory::paging::rights;
use tutti_memory::{IoBuffer, Shared, rcu};
use tutti_process::{Current, Progress};
use tutti_vm::{Attributes, Marks, Place};
use zerocopy::{FromBytes, IntoBytes};

pub const CALLS: Calls = &[
    (__NR_io_setup, call!(io_setup)),
    (__NR_io_destroy, call!(io_destroy)),
    (__NR_io_submit, call!(io_submit)),
    (__NR_io_cancel, call!(io_cancel)),
    (__NR_io_getevents, call!(io_getevents)),
    (__NR_io_pgetevents, call!(io_pgetevents)),
];

const READ: u16 = 0;
const WRITE: u16 = 1;
const SYNC: u16 = 2;
const SYNC_DATA: u16 = 3;
const READ_VECTORS: u16 = 7;
const WRITE_VECTORS: u16 = 8;
/// The flag of a request that names an eventfd.
const NOTIFIES: u32 = 1;

/// Linux's `struct iocb`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Request {
    data: u64,
    key: u32,
    transfer_flags: u32,
    operation: u16,
    priority: u16,
    descriptor: u32,
    buffer: u64,
    bytes: u64,
    offset: i64,
    reserved: u64,
    flags: u32,
    counter: u32,
}

/// A context is known by the address of its ring.
fn find(current: &Current, address: u64) -> SyscallResult<Shared<OpenFile>> {
    let mut found = None;
    if address.is_multiple_of(tutti_vm::PAGE) && UserAddr::new(address).is_in_range(tutti_vm::PAGE) {
        _ = current.memory().backed_regions(address, tutti_vm::PAGE, |_, object| {
            if let Some((file, 0)) = object.and_then(|(object, offset)| tutti_fs::mapped_file(object, offset))
            {
                found = Some(file.clone());
            }
            Ok(())
        });
    }
    Ok(found.filter(|file| file.ops::<Context>().is_some()).ok_or(EINVAL)?)
}

fn context(ring: &OpenFile) -> &Context {
    ring.ops().expect("`find` has checked it")
}

fn io_setup(current: &Current, events: u32, out: UserAddr) -> SyscallResult {
    ensure(current.read::<u64>(out)? == 0 && (1..=1 << 22).contains(&events), EINVAL)?;
    let ring = Context::open(events, current.credentials(&rcu::read()))?;
    let (bytes, mapping) = (ring.inode.status().size, tutti_fs::mapping(&ring, 0, true, true)?);
    current.check_mapping(bytes, false, 0..0)?;
    let (attributes, marks) = (Attributes::user(rights(true, true, false)), Marks::SHARED | Marks::DONT_FORK);
    let address = current.memory().map_file(Place::Anywhere, bytes, attributes, marks, mapping)?;
    current.write(out, &address).inspect_err(|_| _ = current.memory().unmap(address, bytes))?;
    Ok(0)
}

fn io_destroy(current: &Current, address: u64) -> SyscallResult {
    let ring = find(current, address)?;
    current.memory().unmap(address, ring.inode.status().size)?;
    context(&ring).queue.wake(READABLE);
    Ok(0)
}

/// Its result is the bytes, or the negated error. A file that is not ready has the call wait.
fn transfer(
    current: &Current,
    file: &OpenFile,
    request: &Request,
    mut buffer: IoBuffer,
    writes: bool,
) -> SyscallResult {
    let flags = request.transfer_flags;
    ensure(flags & !RWF_FLAGS == 0, EOPNOTSUPP)?;
    ensure(request.offset >= 0 && request.offset.checked_add(buffer.remaining() as i64).is_some(), EINVAL)?;
    let mut done = 0;
    loop {
        let at = Some(if writes && flags & RWF_APPEND != 0 && file.inode.is_plain_file() {
            APPEND
        } else {
            (request.offset as usize + done) as u64
        });
        let limit = current.process().limit(RLIMIT_FSIZE);
        match if writes { file.write(&mut buffer, at, limit) } else { file.read(&mut buffer, at) } {
            Ok(OpenFile::STEP) if buffer.remaining() != 0 => done += OpenFile::STEP,
            Ok(bytes) => return Ok((done + bytes) as u64),
            Err(_) if done != 0 => return Ok(done as u64),
            Err(errno) => {
                return match stopped(current, file, writes, errno, 0, flags) {
                    Err(SyscallError::Errno(errno)) => Ok(u64::from(errno).wrapping_neg()),
                    outcome => outcome,
                };
            }
        }
        calls::serve();
    }
}

fn carry_out(current: &Current, file: &OpenFile, request: &Request) -> SyscallResult {
    let (writes, address) =
        ([WRITE, WRITE_VECTORS].contains(&request.operation), UserAddr::new(request.buffer));
    match request.operation {
        SYNC | SYNC_DATA => {
            ensure(request.buffer | request.bytes | request.offset as u64 == 0, EINVAL)?;
            ensure(file.inode.is_plain_file() || file.inode.is_folder(), EINVAL).and(Ok(0))
        }
        READ | WRITE | READ_VECTORS | WRITE_VECTORS if !file.allows(if writes { W_OK } else { R_OK }) => {
            fail(EBADF)
        }
        READ | WRITE => {
            ensure(address.is_in_range(request.bytes), EFAULT)?;
            transfer(
                current,
                file,
                request,
                IoBuffer::user(address, LONGEST.min(request.bytes as usize)),
                writes,
            )
        }
        READ_VECTORS | WRITE_VECTORS => with_vectors(current, address, request.bytes, |buffer| {
            transfer(current, file, request, buffer, writes)
        }),
        _ => fail(EINVAL),
    }
}

fn submit(current: &Current, context: &Context, address: u64) -> SyscallResult<()> {
    let request = current.read::<Request>(UserAddr::new(address))?;
    ensure(request.reserved == 0 && request.bytes as i64 >= 0, EINVAL)?;
    let (reservation, file) = (context.reserve()?, current.files().get(request.descriptor)?);
    let notified =
        (request.flags & NOTIFIES != 0).then(|| current.files().get(request.counter)).transpose()?;
    let counter = notified.as_ref().map(|file| file.ops::<EventCounter>().ok_or(EINVAL)).transpose()?;
    reservation.complete([request.data, address, carry_out(current, &file, &request)?, 0]);
    // The next request has a timeout of its own.
    current.thread.call.lock().deadline = None;
    counter.inspect(|counter| counter.increment());
    Ok(())
}

fn io_submit(current: &Current, address: u64, count: i64, list: UserAddr) -> SyscallResult {
    ensure(count >= 0, EINVAL)?;
    let ring = find(current, address)?;
    for done in turns::resume(current).unwrap_or_default().next..count as u64 {
        let progress = Progress { next: done, result: 0 };
        let submitted = current.read(list.offset(8 * done)).map_err(Into::into);
        match submitted.and_then(|request| submit(current, context(&ring), request)) {
            Ok(()) if tutti_sched::time_slice_is_over() => {
                return Err(turns::give_way(current, Progress { next: done + 1, ..progress }));
            }
            Ok(()) => {}
            Err(waits @ SyscallError::Restart(_)) => {
                turns::note(current, progress);
                return Err(waits);
            }
            Err(error) => return if done == 0 { Err(error) } else { Ok(done) },
        }
    }
    Ok(count as u64)
}

/// No request is ever under way.
fn io_cancel(current: &Current, _address: u64, request: UserAddr) -> SyscallResult {
    current.read::<Request>(request)?;
    fail(EINVAL)
}

fn io_getevents(
    current: &Current,
    address: u64,
    least: i64,
    most: i64,
    out: UserAddr,
    timeout: UserAddr,
) -> SyscallResult {
    let timeout = time::read_timeout(current, timeout)?;
    let mut done = turns::resume(current).unwrap_or_default().next;
    let ring = match find(current, address) {
        Err(_) if done != 0 => return Ok(done),
        ring => ring?,
    };
    ensure((0..=most).contains(&least), EINVAL)?;
    // Others may keep the ring full, so one attempt takes no more than any ring holds.
    let (context, end) =
        (context(&ring), (most as u64).min(done + u64::from(2 * tutti_fs::aio::MOST_EVENTS)));
    while done < end {
        match context.take(|event| current.write(out.offset(done * size_of::<Completion>() as u64), event)) {
            Ok(true) => done += 1,
            Ok(false) => break,
            Err(errno) => return if done == 0 { fail(errno) } else { Ok(done) },
        }
    }
    if done >= least as u64 {
        return Ok(done);
    }
    let deadline = timeout.map(|nanoseconds| blocking::deadline(current, nanoseconds));
    let progress = Progress { next: done, result: 0 };
    let wait = Wait { queue: &context.queue, events: READABLE, deadline, progress, restartable: false };
    match blocking::wait(current, wait, || context.has_completions() || find(current, address).is_err()) {
        waits @ SyscallError::Restart(_) => Err(waits),
        error if done == 0 && error != TIMED_OUT => Err(error),
        _ => Ok(done),
    }
}

fn io_pgetevents(
    current: &Current,
    address: u64,
    least: i64,
    most: i64,
    out: UserAddr,
    timeout: UserAddr,
    mask: UserAddr,
) -> SyscallResult {
    let [mask, bytes] = current.read_optional::<[u64; 2]>(mask)?.unwrap_or_default();
    with_mask(current, UserAddr::new(mask), bytes, || {
        io_getevents(current, address, least, most, out, timeout)
    })
}
