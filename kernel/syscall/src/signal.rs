//! A thread's own signals: actions, masks and stacks, waiting for one, and returning from a handler.

use crate::arguments::{Calls, call};
use crate::blocking::{self, Restart};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::files::open::install;
use crate::time;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{Registers, UserAddr};
use tutti_fs::OpenFile;
use tutti_process::Current;
use tutti_process::signal::{LAST_SIGNAL, SignalFile, SignalInfo, SignalSet};
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[
    (__NR_rt_sigaction, call!(sigaction)),
    (__NR_rt_sigprocmask, call!(sigprocmask)),
    (__NR_rt_sigpending, call!(sigpending)),
    (__NR_sigaltstack, sigaltstack),
    (__NR_rt_sigreturn, |_, _| Err(SyscallError::ReturnFromHandler)),
    (__NR_rt_sigsuspend, call!(sigsuspend)),
    (__NR_rt_sigtimedwait, call!(sigtimedwait)),
    (__NR_signalfd, call!(signalfd)),
    (__NR_signalfd4, call!(signalfd4)),
];

const SET_BYTES: u64 = size_of::<SignalSet>() as u64;

fn read_set(current: &Current, address: UserAddr, bytes: u64) -> SyscallResult<SignalSet> {
    ensure(bytes == SET_BYTES, EINVAL)?;
    Ok(current.read(address)?)
}

/// Makes a call with another signal mask, unless that is null. If a signal ends the call, its handler runs before
/// the thread's own mask comes back.
pub fn with_mask(
    current: &Current,
    mask: UserAddr,
    bytes: u64,
    call: impl FnOnce() -> SyscallResult,
) -> SyscallResult {
    if mask.is_null() {
        return call();
    }
    // Another thread may have unmapped it since the call first blocked.
    let result = read_set(current, mask, bytes).and_then(|mask| {
        current.set_temporary_mask(mask);
        call()
    });
    match result {
        Err(SyscallError::Errno(EINTR)) if current.thread.needs_attention() => {}
        Ok(_) | Err(SyscallError::Errno(_)) => current.restore_signal_mask(),
        Err(_) => {}
    }
    result
}

fn sigaction(current: &Current, signal: u32, new: UserAddr, old_out: UserAddr, bytes: u64) -> SyscallResult {
    ensure(bytes == SET_BYTES, EINVAL)?;
    let new = current.read_optional(new)?;
    ensure((1..=LAST_SIGNAL).contains(&signal), EINVAL)?;
    let old = match new {
        Some(_) if SignalSet::UNCATCHABLE.contains(signal) => return fail(EINVAL),
        Some(new) => current.set_signal_action(signal, new),
        None => current.signal_action(signal),
    };
    current.write_optional(old_out, &old)?;
    Ok(0)
}

fn sigprocmask(current: &Current, how: u32, new: UserAddr, old_out: UserAddr, bytes: u64) -> SyscallResult {
    ensure(bytes == SET_BYTES, EINVAL)?;
    let old = current.signal_mask();
    if let Some(set) = current.read_optional(new)? {
        current.set_signal_mask(match how {
            SIG_BLOCK => old | set,
            SIG_UNBLOCK => old - set,
            SIG_SETMASK => set,
            _ => return fail(EINVAL),
        });
    }
    current.write_optional(old_out, &old)?;
    Ok(0)
}

fn sigpending(current: &Current, out: UserAddr, bytes: usize) -> SyscallResult {
    let pending = current.user().pending_signals() & current.signal_mask();
    current.write(out, pending.as_bytes().get(..bytes).ok_or(EINVAL)?)?;
    Ok(0)
}

fn sigaltstack(current: &Current, registers: &Registers) -> SyscallResult {
    let new = current.read_optional(UserAddr::new(registers.arguments[0]))?;
    let mut settings = current.settings().lock();
    let old = settings.signal_stack.report(registers.rsp);
    if let Some(new) = new {
        settings.signal_stack.replace(new, registers.rsp)?;
    }
    drop(settings);
    current.write_optional(UserAddr::new(registers.arguments[1]), &old)?;
    Ok(0)
}

/// What `rt_sigreturn` does. No other call changes more registers than its result.
#[inline(never)]
pub fn return_from_handler(registers: &mut Registers) {
    let current = Current::get();
    let at = registers.rsp;
    if !current.pop_frame(registers) {
        current.fault(SignalInfo::kernel(SIGSEGV), None, format_args!("a bad signal frame at {at:#x}"));
        registers.rax = 0;
    }
}

fn sigsuspend(current: &Current, mask: UserAddr, bytes: u64) -> SyscallResult {
    ensure(bytes == SET_BYTES, EINVAL)?;
    ensure(!mask.is_null(), EFAULT)?;
    with_mask(current, mask, bytes, || Err(blocking::sleep(current, None, Restart::Never, || false)))
}

fn sigtimedwait(
    current: &Current,
    set: UserAddr,
    out: UserAddr,
    timeout: UserAddr,
    bytes: u64,
) -> SyscallResult {
    let result = take_or_wait(current, set, timeout, bytes);
    if !matches!(result, Err(SyscallError::Restart(_))) {
        current.await_signals(SignalSet::EMPTY);
    }
    let info = result?;
    current.write_optional(out, &info.padded())?;
    Ok(info.signal.into())
}

fn take_or_wait(
    current: &Current,
    set: UserAddr,
    timeout: UserAddr,
    bytes: u64,
) -> SyscallResult<SignalInfo> {
    let wanted = read_set(current, set, bytes)? - SignalSet::UNCATCHABLE;
    let deadline = time::read_timeout(current, timeout)?.map(|time| blocking::deadline(current, time));
    current.await_signals(wanted);
    let has_come = || !(current.user().pending_signals() & wanted).is_empty();
    current.take_signal(wanted).ok_or_else(|| blocking::sleep(current, deadline, Restart::Never, has_come))
}

fn signalfd(current: &Current, descriptor: i32, set: UserAddr, bytes: u64) -> SyscallResult {
    signalfd4(current, descriptor, set, bytes, 0)
}

fn signalfd4(current: &Current, descriptor: i32, set: UserAddr, bytes: u64, flags: u32) -> SyscallResult {
    let signals = read_set(current, set, bytes)?;
    ensure(flags & !(O_CLOEXEC | O_NONBLOCK) == 0, EINVAL)?;
    if descriptor != -1 {
        current.files().get(descriptor as u32)?.ops::<SignalFile>().ok_or(EINVAL)?.set_signals(signals);
        return Ok(descriptor as u64);
    }
    let file =
        OpenFile::anonymous("[signalfd]", O_RDWR | flags & O_NONBLOCK, SignalFile::new(current, signals)?)?;
    install(current, file, flags & O_CLOEXEC != 0)
}
