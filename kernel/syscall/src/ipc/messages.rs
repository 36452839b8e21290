//! System V message queues.

use super::common::*;
use crate::arguments::{Calls, call};
use crate::blocking::{self, Restart};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOMSG};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_ipc::Object;
use tutti_ipc::messages::{self, CAPACITY, COPY, EXCEPT, LONGEST, Queue, Status, TABLE};
use tutti_memory::fallible::try_box;
use tutti_memory::{Shared, rcu};
use tutti_process::Current;

pub const CALLS: Calls = &[
    (__NR_msgget, call!(msgget)),
    (__NR_msgsnd, call!(msgsnd)),
    (__NR_msgrcv, call!(msgrcv)),
    (__NR_msgctl, call!(msgctl)),
];

const WOULD_WAIT: SyscallResult = Err(SyscallError::Errno(EAGAIN));

fn msgget(current: &Current, key: u32, flags: u32) -> SyscallResult {
    Ok(messages::open(caller(current, &rcu::read()), key, flags)?.into())
}

/// Makes an attempt on a queue, and waits if that and the flags say so.
fn keep_trying(
    current: &Current,
    id: u32,
    flags: u32,
    attempt: impl Fn(&Object<Queue>) -> SyscallResult,
) -> SyscallResult {
    // A queue that has been removed during the wait has no id any more.
    let queue =
        blocking::take::<Shared<Object<Queue>>>(current).map_or_else(|| TABLE.get(id), |queue| Ok(*queue))?;
    let mut result = attempt(&queue);
    if result == WOULD_WAIT && flags & IPC_NOWAIT == 0 {
        blocking::begin(current, &queue.queue, u32::MAX)?;
        result = attempt(&queue);
        if result == WOULD_WAIT {
            blocking::keep(current, try_box(queue)?);
            return Err(blocking::finish(current, None, Restart::Never));
        }
    }
    result
}

fn msgsnd(current: &Current, id: u32, message: UserAddr, bytes: usize, flags: u32) -> SyscallResult {
    let kind = current.read::<i64>(message)?;
    ensure(bytes <= LONGEST && kind > 0, EINVAL)?;
    keep_trying(current, id, flags, |queue| {
        queue.send(caller(current, &rcu::read()), kind, read_text(current, message.offset(8), bytes)?)?;
        Ok(0)
    })
}

fn msgrcv(current: &Current, id: u32, out: UserAddr, room: usize, wanted: i64, flags: u32) -> SyscallResult {
    ensure(room as isize >= 0 && (flags & COPY == 0 || flags & (EXCEPT | IPC_NOWAIT) == IPC_NOWAIT), EINVAL)?;
    let deliver = |kind: i64, text: &[u8]| {
        current.write(out, &kind)?;
        current.write_bytes(out.offset(8), text)
    };
    let result = keep_trying(current, id, flags, |queue| {
        Ok(queue.receive(caller(current, &rcu::read()), (wanted, flags, room), deliver)? as u64)
    });
    if result == WOULD_WAIT { fail(ENOMSG) } else { result }
}

fn msgctl(current: &Current, id: u32, command: u32, buffer: UserAddr) -> SyscallResult {
    const STAT: u32 = 11;
    const INFO: u32 = 12;
    const STAT_ANY: u32 = 13;
    ensure(id as i32 >= 0, EINVAL)?;
    let guard = rcu::read();
    let caller = caller(current, &guard);
    match command {
        IPC_RMID => TABLE.remove(caller, &*TABLE.get(id)?)?,
        IPC_SET => {
            let new = current.read::<Status>(buffer)?;
            TABLE.get(id)?.set_status(caller, &new)?;
        }
        IPC_STAT => current.write(buffer, &TABLE.get(id)?.status(caller, true)?)?,
        STAT | STAT_ANY => {
            let queue = TABLE.at(id)?;
            current.write(buffer, &queue.status(caller, command == STAT)?)?;
            return Ok(queue.id.into());
        }
        IPC_INFO | INFO => {
            // Without the totals, these fields have limits that Linux does not use either.
            let [mut queues, mut messages, mut bytes] =
                if command == INFO { [0; 3] } else { [512_000, CAPACITY, CAPACITY] };
            for status in
                TABLE.iter().filter(|_| command == INFO).flat_map(|queue| queue.status(caller, false))
            {
                (queues, messages, bytes) = (queues + 1, messages + status.messages, bytes + status.bytes);
            }
            // Linux's `struct msginfo`.
            let fields = [queues, messages, LONGEST as u64, CAPACITY, TABLE.most() as u64, 16, bytes, 0xffff];
            current.write(buffer, &fields.map(|field| field as u32))?;
            return Ok(TABLE.last_place().into());
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}
