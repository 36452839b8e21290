//! An open file's owner, and the signals that go to it.

use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::signals::{Settings, Signals, URGENT};
use tutti_fs::{Caller, Ids, OpenFile};
use tutti_memory::rcu::Guard;
use tutti_memory::{Errno, Shared};
use tutti_process::signal::{self, LAST_SIGNAL, SignalInfo};
use tutti_process::{Current, Owner, Process, UserThread, find_by_any_id, find_thread, jobs};

/// The running thread, as files know it.
pub fn file_caller(guard: &Guard) -> Option<Caller<'_>> {
    let thread = tutti_sched::try_current()?;
    let user = UserThread::of(&thread);
    Some(Caller { process: user.process.id, thread: thread.id, credentials: user.credentials(guard) })
}

fn info(settings: &Settings, reason: u32) -> SignalInfo {
    let events = match reason {
        URGENT => return SignalInfo::kernel(SIGURG),
        _ if settings.signal == 0 => return SignalInfo::kernel(SIGIO),
        POLL_IN => POLLIN | POLLRDNORM,
        POLL_OUT => POLLOUT | POLLWRNORM | POLLWRBAND,
        POLL_MSG => POLLIN | POLLRDNORM | POLLMSG,
        _ => POLLHUP | POLLERR,
    };
    let has_own_codes =
        [SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV, SIGCHLD, SIGSYS].contains(&settings.signal);
    let code = if has_own_codes { SI_SIGIO } else { reason as i32 };
    SignalInfo::poll(settings.signal, code, events, settings.descriptor)
}

fn send(settings: &Settings, reason: u32) {
    let sender = Owner { user: settings.user, group: Ids::default(), capabilities: settings.capabilities };
    let deliver = |process: &Process, send: &dyn Fn(SignalInfo) -> Result<(), Errno>| {
        // When no more can be queued, a plain `SIGIO` says that some were lost.
        if sender.may_signal(&process.owner()) && send(info(settings, reason)).is_err() {
            _ = send(SignalInfo::kernel(SIGIO));
        }
    };
    let to_process = |process: Shared<Process>| deliver(&process, &|info| signal::send(&process, info));
    match settings.kind {
        F_OWNER_PGRP => jobs::members(settings.id).for_each(to_process),
        F_OWNER_PID => find_by_any_id(settings.id).into_iter().for_each(to_process),
        _ => {
            if let Some(thread) = find_thread(settings.id) {
                deliver(&UserThread::of(&thread).process, &|info| signal::send_to_thread(&thread, info));
            }
        }
    }
}

fn exists(kind: u32, id: u32) -> bool {
    if kind == F_OWNER_PGRP { jobs::members(id).next().is_some() } else { find_by_any_id(id).is_some() }
}

fn set_owner(current: &Current, file: &OpenFile, kind: u32, id: u32) -> SyscallResult<()> {
    ensure(kind <= F_OWNER_PGRP, EINVAL)?;
    ensure(id == 0 || exists(F_OWNER_PID, id) || exists(F_OWNER_PGRP, id), ESRCH)?;
    let Owner { user, capabilities, .. } = current.owner();
    let mut settings = file.make_signals(send)?.settings().lock();
    *settings = Settings { kind, id, user, capabilities, ..*settings };
    Ok(())
}

/// The requests of `fcntl` about the owner and its signal.
pub fn control(current: &Current, file: &OpenFile, request: u32, value: u64) -> SyscallResult {
    let settings = file.signals().map(|signals| *signals.settings().lock()).unwrap_or_default();
    let living = || if exists(settings.kind, settings.id) { settings.id } else { 0 };
    match (request, value as i32) {
        (F_GETOWN, _) if settings.kind == F_OWNER_PGRP => return Ok(u64::from(living()).wrapping_neg()),
        (F_GETOWN, _) => return Ok(living().into()),
        (F_GETOWN_EX, _) => current.write(UserAddr::new(value), &[settings.kind, living()])?,
        (F_GETSIG, _) => return Ok(settings.signal.into()),
        (F_SETOWN, group @ -0x7fff_ffff..0) => set_owner(current, file, F_OWNER_PGRP, group.unsigned_abs())?,
        (F_SETOWN, process @ 0..) => set_owner(current, file, F_OWNER_PID, process as u32)?,
        (F_SETOWN_EX, _) => {
            let [kind, id] = current.read(UserAddr::new(value))?;
            set_owner(current, file, kind, id)?;
        }
        (F_SETSIG, signal) if signal as u32 <= LAST_SIGNAL => {
            file.make_signals(send)?.settings().lock().signal = signal as u32;
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}

/// Has `request` ask for signals about a descriptor. They go to the caller, unless the file has an owner.
pub fn subscribe(
    current: &Current,
    file: &OpenFile,
    descriptor: u32,
    request: impl FnOnce(&Shared<Signals>) -> Result<(), Errno>,
) -> SyscallResult<()> {
    let signals = file.make_signals(send)?;
    let (before, Owner { user, capabilities, .. }) = (*signals.settings().lock(), current.owner());
    let own = Settings { kind: F_OWNER_PID, id: current.process().id, user, capabilities, ..before };
    *signals.settings().lock() = Settings { descriptor, ..if before.id == 0 { own } else { before } };
    Ok(request(signals).inspect_err(|_| *signals.settings().lock() = before)?)
}

/// Turns the signals of `O_ASYNC` on or off. A terminal takes the caller for its owner, if it has none.
pub fn set_async(current: &Current, file: &OpenFile, descriptor: u32, is_async: bool) -> SyscallResult<()> {
    if is_async && file.inode.kind() == S_IFCHR {
        subscribe(current, file, descriptor, |_| Ok(()))?;
    }
    let mut settings = file.make_signals(send)?.settings().lock();
    (settings.is_async, settings.descriptor) = (is_async, descriptor);
    Ok(())
}
