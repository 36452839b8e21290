//! The three standard streams, which look like pipes. There are no files.

use super::{Arguments, Reply, Stop, ensure, fail, time};
use crate::arch::power::Stream;
use crate::process::Task;
use crate::sched::Leave;
use crate::{console, cores};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Up to this many bytes of one call reach the stream in one piece, as with a pipe.
const PIECE: usize = 4096;
/// The most that Linux transfers in one call.
const LONGEST: u64 = 0x7fff_f000;

/// The number of an open stream.
pub fn open_stream(task: &Task, descriptor: u64) -> Result<usize, Stop> {
    let index = descriptor as u32 as usize;
    ensure(matches!(task.process.settings.lock().streams.get(index), Some(Some(_))), EBADF).map(|()| index)
}

/// Gathers a program's bytes into pieces. A serial port is slow, so a long write gives up the core when its turn
/// is over, and the call is made again for the rest.
struct Output<'a> {
    task: &'a Task<'a>,
    stream: Stream,
    piece: [u8; PIECE],
    filled: usize,
    written: u64,
    /// Bytes that earlier turns wrote, and that this one has not passed yet.
    to_skip: u64,
}

impl<'a> Output<'a> {
    fn new(task: &'a Task, descriptor: u64) -> Result<Self, Stop> {
        let written = core::mem::take(&mut task.thread.personal.lock().written);
        let stream =
            [None, Some(Stream::Output), Some(Stream::Error)][open_stream(task, descriptor)?].ok_or(EBADF)?;
        Ok(Self { task, stream, piece: [0; PIECE], filled: 0, written, to_skip: written })
    }

    fn add(&mut self, address: u64, bytes: u64) -> Result<(), Stop> {
        let mut done = bytes.min(self.to_skip);
        self.to_skip -= done;
        while done < bytes && self.written < LONGEST {
            let part = (bytes - done).min((PIECE - self.filled) as u64);
            self.task
                .read_bytes(address.wrapping_add(done), &mut self.piece[self.filled..][..part as usize])?;
            (done, self.filled) = (done + part, self.filled + part as usize);
            if self.filled == PIECE {
                self.flush();
                if cores::local().scheduler.turn_is_over() {
                    self.task.thread.personal.lock().written = self.written;
                    return Err(Stop::Repeat(Leave::Yield));
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self) {
        console::program_output(self.stream, &self.piece[..self.filled]);
        self.written += core::mem::take(&mut self.filled) as u64;
    }

    /// As with a pipe, a piece with a bad address is dropped, and is an error only if it is the first.
    fn finish(mut self, added: Result<(), Stop>) -> Reply {
        match added {
            Ok(()) => self.flush(),
            Err(Stop::Errno(_)) if self.written != 0 => {}
            Err(stop) => return Err(stop),
        }
        Ok(self.written)
    }
}

pub fn write(task: &Task, &[descriptor, address, bytes, ..]: &Arguments) -> Reply {
    let mut output = Output::new(task, descriptor)?;
    ensure(address.checked_add(bytes).is_some_and(|end| end <= tutti_vm::layout::USER.end), EFAULT)?;
    let added = output.add(address, bytes);
    output.finish(added)
}

pub fn writev(task: &Task, &[descriptor, list, count, ..]: &Arguments) -> Reply {
    let mut output = Output::new(task, descriptor)?;
    ensure(count <= UIO_MAXIOV.into(), EINVAL)?;
    let mut parts = (0..count).map(|index| task.read::<[u64; 2]>(list.wrapping_add(16 * index)));
    parts.clone().try_for_each(|part| ensure(part?[1] as i64 >= 0, EINVAL))?;
    let added = parts.try_for_each(|part| {
        part.map_err(Stop::from).and_then(|[address, bytes]| output.add(address, bytes))
    });
    output.finish(added)
}

/// Standard input is always at its end.
pub fn read(task: &Task, &[descriptor, ..]: &Arguments) -> Reply {
    ensure(open_stream(task, descriptor)? == 0, EBADF).map(|()| 0)
}

pub fn close(task: &Task, &[descriptor, ..]: &Arguments) -> Reply {
    let mut settings = task.process.settings.lock();
    Ok(settings.streams.get_mut(descriptor as u32 as usize).and_then(Option::take).map(|_| 0).ok_or(EBADF)?)
}

pub fn lseek(task: &Task, &[descriptor, ..]: &Arguments) -> Reply {
    open_stream(task, descriptor).and(fail(ESPIPE))
}

pub fn ioctl(task: &Task, &[descriptor, ..]: &Arguments) -> Reply {
    open_stream(task, descriptor).and(fail(ENOTTY))
}

pub fn fcntl(task: &Task, &[descriptor, request, value, ..]: &Arguments) -> Reply {
    let mut settings = task.process.settings.lock();
    let flags = settings.streams.get_mut(descriptor as u32 as usize).and_then(Option::as_mut).ok_or(EBADF)?;
    match request as u32 {
        F_GETFD => return Ok((*flags).into()),
        F_GETFL => return Ok(if descriptor as u32 == 0 { O_RDONLY } else { O_WRONLY }.into()),
        F_SETFD => *flags = value as u8 & FD_CLOEXEC as u8,
        // No stream ever blocks, so no flag matters.
        F_SETFL => {}
        _ => return fail(EINVAL),
    }
    Ok(0)
}

pub fn fstat(task: &Task, &[descriptor, out, ..]: &Arguments) -> Reply {
    let inode = open_stream(task, descriptor)? as u64 + 1;
    // Linux's `struct stat`: device, inode, links, mode and owner, group, device, size, block size, and times.
    let mut status = [0u64; 18];
    (status[1], status[2], status[3], status[7]) = (inode, 1, (S_IFIFO | 0o600).into(), PIECE as u64);
    task.write(out, &status)?;
    Ok(0)
}

fn means_descriptor(task: &Task, path: u64, flags: u64) -> Result<bool, Stop> {
    Ok(flags as u32 & AT_EMPTY_PATH != 0 && task.read::<u8>(path)? == 0)
}

pub fn fstatat(task: &Task, &[descriptor, path, out, flags, ..]: &Arguments) -> Reply {
    if means_descriptor(task, path, flags)? {
        fstat(task, &[descriptor, out, 0, 0, 0, 0])
    } else {
        no_such_file(task, path)
    }
}

/// For a stream, C libraries fall back to `fstat`.
pub fn statx(task: &Task, &[_, path, flags, ..]: &Arguments) -> Reply {
    if means_descriptor(task, path, flags)? { fail(ENOSYS) } else { no_such_file(task, path) }
}

pub fn no_such_file(task: &Task, path: u64) -> Reply {
    task.read::<u8>(path)?;
    fail(ENOENT)
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Polled {
    descriptor: i32,
    wanted: u16,
    found: u16,
}

/// What is not ready now never will be, so waiting is only sleeping.
fn poll_for(task: &Task, list: u64, count: u64, nanoseconds: Option<u64>) -> Reply {
    ensure(count as u32 <= 1024, EINVAL)?;
    let mut ready = 0;
    for address in (0..u64::from(count as u32)).map(|index| list.wrapping_add(8 * index)) {
        let polled = task.read::<Polled>(address)?;
        let found = match open_stream(task, polled.descriptor as u64) {
            _ if polled.descriptor < 0 => 0,
            Ok(0) => polled.wanted & (POLLIN | POLLRDNORM) as u16 | POLLHUP as u16,
            Ok(_) => polled.wanted & (POLLOUT | POLLWRNORM) as u16,
            Err(_) => POLLNVAL as u16,
        };
        task.write(address, &Polled { found, ..polled })?;
        ready += u64::from(found != 0);
    }
    if ready > 0 || nanoseconds == Some(0) { Ok(ready) } else { time::sleep_for(task, nanoseconds) }
}

pub fn poll(task: &Task, &[list, count, milliseconds, ..]: &Arguments) -> Reply {
    poll_for(
        task,
        list,
        count,
        u64::try_from(milliseconds as i32).ok().map(|milliseconds| milliseconds * 1_000_000),
    )
}

pub fn ppoll(task: &Task, &[list, count, timeout, ..]: &Arguments) -> Reply {
    poll_for(task, list, count, (timeout != 0).then(|| time::read_timespec(task, timeout)).transpose()?)
}
