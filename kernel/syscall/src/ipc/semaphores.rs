//! System V semaphores.

use super::common::*;
use crate::arguments::{Calls, call};
use crate::blocking::{self, Wait};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::time;
use linux_raw_sys::errno::{E2BIG, EINVAL, ERANGE};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_ipc::semaphores::{
    self, HIGHEST, MOST, MOST_OPERATIONS, Operation, Request, Status, TABLE, Waiter,
};
use tutti_memory::fallible::{try_box, try_filled};
use tutti_memory::rcu;
use tutti_process::Current;
use tutti_sched::{self as sched, Progress};
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[
    (__NR_semget, call!(semget)),
    (
        __NR_semop,
        call!(|current: &Current, id, list, count| semtimedop(current, id, list, count, UserAddr::default())),
    ),
    (__NR_semtimedop, call!(semtimedop)),
    (__NR_semctl, call!(semctl)),
];

fn semget(current: &Current, key: u32, count: u32, flags: u32) -> SyscallResult {
    Ok(semaphores::open(caller(current, &rcu::read()), key, count as usize, flags)?.into())
}

/// Makes a call's request. If that has to wait, another thread carries it out.
fn begin(
    current: &Current,
    id: u32,
    list: UserAddr,
    count: u32,
    timeout: UserAddr,
) -> SyscallResult<Option<Waiter>> {
    let deadline = time::read_timeout(current, timeout)?.map(|time| blocking::deadline(current, time));
    ensure(count as usize <= MOST_OPERATIONS, E2BIG)?;
    ensure(count > 0, EINVAL)?;
    let mut operations = try_filled(count as usize, Operation::default)?;
    current.read_bytes(list, operations.as_mut_bytes())?;
    let (process, is_undone) = (current.process(), operations.iter().any(Operation::is_undone));
    let undo_list = if is_undone { process.settings.lock().undo_list.share()?.id() } else { 0 };
    let request = Request { operations, process: process.id, undo_list };
    let waiter =
        semaphores::operate(caller(current, &rcu::read()), &current.thread, TABLE.get(id)?, request)?;
    if waiter.is_some() {
        sched::request_detour();
        current.thread.call.lock().deadline = deadline;
    }
    Ok(waiter)
}

fn semtimedop(current: &Current, id: u32, list: UserAddr, count: u32, timeout: UserAddr) -> SyscallResult {
    // The box comes first, because a request that may have been carried out must not fail.
    let mut kept = blocking::take::<Option<Waiter>>(current).map_or_else(|| try_box(None), Ok)?;
    if kept.is_none() {
        *kept = begin(current, id, list, count, timeout)?;
    }
    let Some(waiter) = &*kept else { return Ok(0) };
    let wait = Wait {
        queue: &waiter.set.queue,
        events: u32::MAX,
        deadline: None,
        progress: Progress::default(),
        restartable: false,
    };
    let outcome = blocking::wait(current, wait, || waiter.is_over());
    if matches!(outcome, SyscallError::Restart(_)) && !waiter.is_over() {
        blocking::keep(current, kept);
        return Err(outcome);
    }
    waiter.finish().ok_or(outcome)??;
    Ok(0)
}

fn semctl(current: &Current, id: u32, index: u32, command: u32, argument: u64) -> SyscallResult {
    const GET_PID: u32 = 11;
    const GET_VALUE: u32 = 12;
    const GET_ALL: u32 = 13;
    const GET_RISE_WAITERS: u32 = 14;
    const GET_ZERO_WAITERS: u32 = 15;
    const SET_VALUE: u32 = 16;
    const SET_ALL: u32 = 17;
    const STAT: u32 = 18;
    const INFO: u32 = 19;
    const STAT_ANY: u32 = 20;
    ensure(id as i32 >= 0, EINVAL)?;
    let (guard, buffer, index) = (rcu::read(), UserAddr::new(argument), index as usize);
    let caller = caller(current, &guard);
    match command {
        IPC_RMID => TABLE.remove(caller, &*TABLE.get(id)?)?,
        IPC_SET => {
            let new = current.read::<Status>(buffer)?;
            TABLE.get(id)?.set_permissions(caller, &new.permissions)?;
        }
        IPC_STAT => current.write(buffer, &TABLE.get(id)?.status(caller, true)?)?,
        STAT | STAT_ANY => {
            let set = TABLE.at(id)?;
            current.write(buffer, &set.status(caller, command == STAT)?)?;
            return Ok(set.id.into());
        }
        IPC_INFO | INFO => return describe(current, buffer, command == INFO),
        GET_PID => return Ok(TABLE.get(id)?.get(caller, index)?.last_user.into()),
        GET_VALUE => return Ok(TABLE.get(id)?.get(caller, index)?.value.into()),
        GET_RISE_WAITERS | GET_ZERO_WAITERS => {
            return Ok(TABLE.get(id)?.count_waiting(caller, index, command == GET_ZERO_WAITERS)? as u64);
        }
        GET_ALL => current.write(buffer, &TABLE.get(id)?.values(caller)?[..])?,
        SET_VALUE => {
            ensure((0..=HIGHEST).contains(&(argument as i32)), ERANGE)?;
            TABLE.get(id)?.set(caller, index, &[argument as u16])?;
        }
        SET_ALL => {
            let set = TABLE.get(id)?;
            let mut values = try_filled(set.semaphores(), || 0u16)?;
            current.read_bytes(buffer, values.as_mut_bytes())?;
            set.set(caller, 0, &values)?;
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}

/// Writes a `struct seminfo`: the limits, and perhaps what is in use.
fn describe(current: &Current, out: UserAddr, with_use: bool) -> SyscallResult {
    let (most, all, operations, highest) =
        (MOST as u32, (MOST * MOST) as u32, MOST_OPERATIONS as u32, HIGHEST as u32);
    let [sets, semaphores] = match with_use {
        true => TABLE.iter().fold([0; 2], |[sets, all], set| [sets + 1, all + set.semaphores() as u32]),
        false => [20, highest],
    };
    current.write(
        out,
        &[all, TABLE.most() as u32, all, all, most, operations, operations, sets, highest, semaphores],
    )?;
    Ok(TABLE.last_place().into())
}
