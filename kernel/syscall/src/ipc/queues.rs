//! POSIX message queues.

use super::common::{caller, read_text};
use crate::arguments::{Calls, call};
use crate::blocking::{self, Restart};
use crate::error::{SyscallResult, ensure, fail};
use crate::time;
use crate::timers::Event;
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{NAME_BYTES, OpenFile, READABLE, WRITABLE};
use tutti_ipc::queues::{
    self, COOKIE_BYTES, Listener, New, Notice, PRIORITIES, Queue, QueueFile, Receiver, Size,
};
use tutti_memory::fallible::try_box;
use tutti_memory::{Shared, copy, rcu};
use tutti_net::Socket;
use tutti_process::Current;
use tutti_process::signal::LAST_SIGNAL;

pub const CALLS: Calls = &[
    (__NR_mq_open, call!(open)),
    (__NR_mq_unlink, call!(unlink)),
    (__NR_mq_timedsend, call!(send)),
    (__NR_mq_timedreceive, call!(receive)),
    (__NR_mq_notify, call!(notify)),
    (__NR_mq_getsetattr, call!(attributes)),
];

/// Linux's `struct mq_attr`: flags, the most messages, the most bytes of one, and the messages that there are.
type Attributes = [u64; 8];

fn open(current: &Current, name: UserAddr, flags: u32, mode: u32, attributes: UserAddr) -> SyscallResult {
    let size = current
        .read_optional::<Attributes>(attributes)?
        .map(|[_, messages, bytes, ..]| Size { messages, bytes });
    let (mut room, guard) = ([MaybeUninit::uninit(); NAME_BYTES + 1], rcu::read());
    let name = copy::read_string(name, &mut room)?;
    let descriptor = current.files().reserve(0, current.process().limit(RLIMIT_NOFILE))?;
    let mode = mode & 0o777 & !current.fs().umask.load(Relaxed);
    let new = New { mode, size, limit: current.process().limit(RLIMIT_MSGQUEUE) };
    let queue = queues::open(caller(current, &guard), name, flags, new)?;
    Ok(descriptor
        .install(OpenFile::anonymous("[mqueue]", flags & (O_ACCMODE | O_NONBLOCK), queue)?, true)
        .into())
}

fn unlink(current: &Current, name: UserAddr) -> SyscallResult {
    let mut room = [MaybeUninit::uninit(); NAME_BYTES + 1];
    queues::unlink(current.credentials(&rcu::read()), copy::read_string(name, &mut room)?)?;
    Ok(0)
}

/// The queue of a file that allows this access.
fn queue_of(file: &OpenFile, access: u32) -> SyscallResult<&Shared<Queue>> {
    Ok(&file.ops::<QueueFile>().filter(|_| access == 0 || file.allows(access)).ok_or(EBADF)?.queue)
}

/// Waits for events until a time of the real-time clock, unless the file is non-blocking.
fn wait(current: &Current, file: &OpenFile, events: u32, until: Option<u64>) -> SyscallResult {
    ensure(file.flags() & O_NONBLOCK == 0, EAGAIN)?;
    let queue = queue_of(file, 0)?;
    blocking::join(current, &queue.waiters, events)?;
    let is_ready = || queue.events() & events != 0;
    match blocking::sleep(current, until.map(time::from_realtime), Restart::IfAllowed, is_ready) {
        blocking::TIMED_OUT => fail(ETIMEDOUT),
        outcome => Err(outcome),
    }
}

fn send(
    current: &Current,
    descriptor: u32,
    text: UserAddr,
    bytes: usize,
    priority: u32,
    until: UserAddr,
) -> SyscallResult {
    let until = time::read_timeout(current, until)?;
    ensure(priority < PRIORITIES, EINVAL)?;
    let file = current.files().get(descriptor)?;
    let queue = queue_of(&file, W_OK)?;
    ensure(bytes as u64 <= queue.size.bytes, EMSGSIZE)?;
    match queue.send(caller(current, &rcu::read()), priority, read_text(current, text, bytes)?) {
        Ok(()) => Ok(0),
        Err(EAGAIN) => wait(current, &file, WRITABLE, until),
        Err(errno) => fail(errno),
    }
}

fn receive(
    current: &Current,
    descriptor: u32,
    out: UserAddr,
    room: u64,
    priority_out: UserAddr,
    until: UserAddr,
) -> SyscallResult {
    let until = time::read_timeout(current, until)?;
    let file = current.files().get(descriptor)?;
    let queue = queue_of(&file, R_OK)?;
    ensure(room >= queue.size.bytes, EMSGSIZE)?;
    let Ok((priority, text)) = queue.receive() else {
        if file.flags() & O_NONBLOCK == 0 {
            blocking::keep(current, try_box(Receiver::new(queue))?);
        }
        return wait(current, &file, READABLE, until);
    };
    current.write_optional(priority_out, &priority)?;
    current.write_bytes(out, &text)?;
    Ok(text.len() as u64)
}

fn notice(current: &Current, event: Event) -> SyscallResult<Notice> {
    let Event { notify, signal, value, .. } = event;
    match notify {
        SIGEV_NONE => Ok(Notice::None),
        SIGEV_SIGNAL if signal <= LAST_SIGNAL => Ok(Notice::Signal { signal, value }),
        // In place of the signal there is a socket, and the value points to the cookie.
        SIGEV_THREAD => {
            let cookie = read_text(current, UserAddr::new(value), COOKIE_BYTES)?;
            let port = current.files().get(signal)?.ops::<Socket>().ok_or(ENOTSOCK)?.netlink_port()?;
            Ok(Notice::Cookie(port, cookie.into_vec()))
        }
        _ => fail(EINVAL),
    }
}

fn notify(current: &Current, descriptor: u32, event: UserAddr) -> SyscallResult {
    let notice = current.read_optional(event)?.map(|event| notice(current, event)).transpose()?;
    let (file, process) = (current.files().get(descriptor)?, current.process().id);
    match notice {
        Some(notice) => queue_of(&file, 0)?.listen(Listener { process, notice })?,
        None => queue_of(&file, 0)?.stop_listening(process),
    }
    Ok(0)
}

fn attributes(current: &Current, descriptor: u32, new: UserAddr, old_out: UserAddr) -> SyscallResult {
    let new = current.read_optional::<Attributes>(new)?.map(|[flags, ..]| flags);
    ensure(new.is_none_or(|flags| flags & !u64::from(O_NONBLOCK) == 0), EINVAL)?;
    let file = current.files().get(descriptor)?;
    let queue = queue_of(&file, 0)?;
    let old: Attributes = [
        (file.flags() & O_NONBLOCK).into(),
        queue.size.messages,
        queue.size.bytes,
        queue.length(),
        0,
        0,
        0,
        0,
    ];
    if let Some(flags) = new {
        file.set_flags(file.flags() & !O_NONBLOCK | flags as u32);
    }
    current.write_optional(old_out, &old)?;
    Ok(0)
}
