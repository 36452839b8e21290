//! Sending signals. Signal 0 only asks whether one could be sent.

use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::lives::pidfd;
use linux_raw_sys::errno::{EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_memory::Shared;
use tutti_process::signal::{self, LAST_SIGNAL, SignalInfo};
use tutti_process::{
    Current, FIRST, Process, UserThread, find, find_by_any_id, find_thread, jobs, processes,
};

pub const CALLS: Calls = &[
    (__NR_kill, call!(kill)),
    (__NR_tkill, call!(tkill)),
    (__NR_tgkill, call!(tgkill)),
    (__NR_rt_sigqueueinfo, call!(sigqueueinfo)),
    (__NR_rt_tgsigqueueinfo, call!(tgsigqueueinfo)),
    (__NR_pidfd_send_signal, call!(pidfd_send_signal)),
];

#[inline(always)]
fn check(current: &Current, target: &Process, signal: u32) -> SyscallResult<()> {
    ensure(signal <= LAST_SIGNAL, EINVAL)?;
    let session = |process: &Process| jobs::ids(process.id).map(|ids| ids.session);
    let is_allowed = target.id == current.process().id
        || current.owner().may_signal(&target.owner())
        || signal == SIGCONT && session(target) == session(current.process());
    ensure(is_allowed, EPERM)
}

/// Whether a signal for one process, which the caller may send, goes out.
#[inline(always)]
fn is_sent(current: &Current, target: &Process, signal: u32) -> bool {
    signal != 0 && !(target.id == FIRST && signal::spares_first(current.process(), signal))
}

fn to_process(current: &Current, target: &Process, info: SignalInfo) -> SyscallResult {
    check(current, target, info.signal)?;
    if is_sent(current, target, info.signal) {
        signal::send(target, info)?;
    }
    Ok(0)
}

/// It succeeds if it does for any of them.
fn to_each(
    current: &Current,
    targets: impl Iterator<Item = Shared<Process>>,
    info: SignalInfo,
) -> SyscallResult {
    let mut result = fail(ESRCH);
    for target in targets {
        let sent = check(current, &target, info.signal).and_then(|()| match info.signal {
            0 => Ok(()),
            _ => Ok(signal::send_to_member(&target, info)?),
        });
        result = result.or(sent.map(|()| 0));
        tutti_arch::calls::serve();
    }
    result
}

#[inline(always)]
fn to_thread(current: &Current, process: Option<u32>, id: u32, info: SignalInfo) -> SyscallResult {
    ensure(id as i32 > 0 && process.is_none_or(|process| process as i32 > 0), EINVAL)?;
    let other;
    let thread = if id == current.thread.id {
        &*current.thread
    } else if let Some(thread) = find_thread(id) {
        other = thread;
        &other
    } else {
        // A process that has ended stands for its first thread until it is waited for.
        return to_process(
            current,
            &*find(id).filter(|_| process.is_none_or(|it| it == id)).ok_or(ESRCH)?,
            info,
        );
    };
    let target = &UserThread::of(thread).process;
    ensure(process.is_none_or(|process| process == target.id), ESRCH)?;
    check(current, target, info.signal)?;
    if is_sent(current, target, info.signal) {
        signal::send_to_thread(thread, info)?;
    }
    Ok(0)
}

fn kill(current: &Current, id: i32, signal: u32) -> SyscallResult {
    let (own, info) = (current.process(), current.signal_info(signal, SI_USER as i32));
    match id {
        _ if id as u32 == own.id => to_process(current, own, info),
        1.. => to_process(current, &*find_by_any_id(id as u32).ok_or(ESRCH)?, info),
        0 => to_each(current, jobs::members(jobs::ids(own.id).ok_or(ESRCH)?.group), info),
        -1 => to_each(current, processes().filter(|other| ![FIRST, own.id].contains(&other.id)), info),
        ..-1 => to_each(current, jobs::members(id.unsigned_abs()), info),
    }
}

fn tkill(current: &Current, id: u32, signal: u32) -> SyscallResult {
    to_thread(current, None, id, current.signal_info(signal, SI_TKILL))
}

fn tgkill(current: &Current, process: u32, id: u32, signal: u32) -> SyscallResult {
    // This is how the C library raises a signal.
    if id == current.thread.id && process == current.process().id && current.takes_at_once(signal) {
        return Err(SyscallError::Raise(signal as u8));
    }
    queue_for_thread(current, process, id, signal)
}

#[inline(never)]
fn queue_for_thread(current: &Current, process: u32, id: u32, signal: u32) -> SyscallResult {
    to_thread(current, Some(process), id, current.signal_info(signal, SI_TKILL))
}

/// Only to itself may a thread pose as the kernel, or as `kill`.
fn check_code(current: &Current, target: u32, info: &SignalInfo) -> SyscallResult<()> {
    ensure(info.code < 0 && info.code != SI_TKILL || target == current.thread.id, EPERM)
}

fn read_info(current: &Current, address: UserAddr, signal: u32) -> SyscallResult<SignalInfo> {
    let mut info: SignalInfo = current.read(address)?;
    info.signal = signal;
    Ok(info)
}

fn sigqueueinfo(current: &Current, id: u32, signal: u32, info: UserAddr) -> SyscallResult {
    let info = read_info(current, info, signal)?;
    check_code(current, id, &info)?;
    to_process(current, &*find_by_any_id(id).ok_or(ESRCH)?, info)
}

fn tgsigqueueinfo(current: &Current, process: u32, id: u32, signal: u32, info: UserAddr) -> SyscallResult {
    let info = read_info(current, info, signal)?;
    ensure(process as i32 > 0 && id as i32 > 0, EINVAL)?;
    check_code(current, id, &info)?;
    to_thread(current, Some(process), id, info)
}

fn pidfd_send_signal(
    current: &Current,
    descriptor: u32,
    signal: u32,
    info: UserAddr,
    flags: u32,
) -> SyscallResult {
    ensure(flags == 0, EINVAL)?;
    let file = current.files().get(descriptor)?;
    // No id is used twice, so a folder of /proc stands for its process as well as a pidfd does.
    let id =
        tutti_procfs::process_of(&file.inode).map_or_else(|| pidfd::of(&file).map(|pidfd| pidfd.0.id), Ok)?;
    let given = current.read_optional::<SignalInfo>(info)?;
    if let Some(info) = &given {
        ensure(info.signal == signal, EINVAL)?;
        check_code(current, id, info)?;
    }
    to_process(
        current,
        &*find(id).ok_or(ESRCH)?,
        given.unwrap_or(current.signal_info(signal, SI_USER as i32)),
    )
}
