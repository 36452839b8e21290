//! Signals are never delivered to a handler. Handlers and masks are recorded, and a signal that would end a
//! process does end it.

use super::{Arguments, Reply, Stop, ensure, fail};
use crate::process::table::{self, Answer};
use crate::process::{FIRST, Process, SignalStack, Task, Thread, life};
use crate::sched::Leave;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

const UNSTOPPABLE: u64 = bit(SIGKILL) | bit(SIGSTOP);
/// By default these are ignored, or stop the process, which Tutti cannot do.
const HARMLESS: [u32; 8] = [SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU];

const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

pub fn sigaction(task: &Task, &[signal, new, old_out, mask_bytes, ..]: &Arguments) -> Reply {
    ensure(mask_bytes == 8, EINVAL)?;
    let (signal, new) = (signal as u32, task.read_optional::<[u64; 4]>(new)?);
    ensure((1..=64).contains(&signal) && (new.is_none() || bit(signal) & UNSTOPPABLE == 0), EINVAL)?;
    let mut settings = task.process.settings.lock();
    let action = &mut settings.handlers[signal as usize - 1];
    let new = new
        .map_or(*action, |[handler, flags, restorer, mask]| [handler, flags, restorer, mask & !UNSTOPPABLE]);
    let old = core::mem::replace(action, new);
    drop(settings);
    task.write_optional(old_out, &old)?;
    Ok(0)
}

pub fn sigprocmask(task: &Task, &[how, new, old_out, mask_bytes, ..]: &Arguments) -> Reply {
    ensure(mask_bytes == 8, EINVAL)?;
    let new = task.read_optional::<u64>(new)?;
    let mut personal = task.thread.personal.lock();
    let old = personal.blocked_signals;
    let blocked = match (new, how as u32) {
        (None, _) => old,
        (Some(set), SIG_BLOCK) => old | set,
        (Some(set), SIG_UNBLOCK) => old & !set,
        (Some(set), SIG_SETMASK) => set,
        _ => return fail(EINVAL),
    };
    personal.blocked_signals = blocked & !UNSTOPPABLE;
    let released = personal.pending_signals & !blocked;
    personal.pending_signals &= blocked;
    drop(personal);
    (1..=64)
        .filter(|&signal| released & bit(signal) != 0)
        .try_for_each(|signal| send(task, task.process, None, signal).map(drop))?;
    task.write_optional(old_out, &old)?;
    Ok(0)
}

pub fn sigaltstack(task: &Task, &[new, old_out, ..]: &Arguments) -> Reply {
    let new = task.read_optional::<SignalStack>(new)?;
    let mut personal = task.thread.personal.lock();
    let old = personal.signal_stack.unwrap_or([0, SS_DISABLE.into(), 0]);
    if let Some([start, flags, bytes]) = new {
        personal.signal_stack = match flags as u32 & !SS_AUTODISARM {
            SS_DISABLE => None,
            0 | SS_ONSTACK if bytes < MINSIGSTKSZ.into() => return fail(ENOMEM),
            0 | SS_ONSTACK => Some([start, flags & u64::from(SS_AUTODISARM), bytes]),
            _ => return fail(EINVAL),
        };
    }
    drop(personal);
    task.write_optional(old_out, &old)?;
    Ok(0)
}

/// A process may signal itself and its children. The first may signal any.
pub fn kill(task: &Task, &[id, signal, ..]: &Arguments) -> Reply {
    if [0, task.process.id].contains(&(id as u32)) {
        return send(task, task.process, Some(task.thread), signal as u32);
    }
    let Some(target) = life::find(id as u32) else {
        // A child that has ended exists until it is waited for.
        let exists = table::look(task.process.id, Some(id as u32)) != Answer::NoSuchChild;
        return ensure(exists, ESRCH).map(|()| 0);
    };
    ensure([FIRST, target.parent.load(Relaxed)].contains(&task.process.id), EPERM)?;
    send(task, &target, None, signal as u32)
}

pub fn tgkill(task: &Task, &[process, id, signal, ..]: &Arguments) -> Reply {
    ensure(process as i32 > 0 && id as i32 > 0, EINVAL)?;
    let thread = task.process.thread(id as u32).filter(|_| process as u32 == task.process.id).ok_or(ESRCH)?;
    send(task, task.process, Some(&thread), signal as u32)
}

fn send(task: &Task, process: &Process, thread: Option<&Thread>, signal: u32) -> Reply {
    ensure(signal <= 64, EINVAL)?;
    if signal == 0 {
        return Ok(0);
    }
    if let Some(mut personal) =
        thread.map(|thread| thread.personal.lock()).filter(|p| p.blocked_signals & bit(signal) != 0)
    {
        personal.pending_signals |= bit(signal);
        return Ok(0);
    }
    const DEFAULT: u64 = 0;
    const IGNORE: u64 = 1;
    let mut settings = process.settings.lock();
    let handler = settings.handlers[signal as usize - 1][0];
    let first_dropped = handler > IGNORE && !core::mem::replace(&mut settings.dropped_signal, true);
    drop(settings);
    if first_dropped {
        log::warn!(
            "process {} ({}): signal {signal} is dropped, because handlers never run",
            process.id,
            process.name
        );
    } else if handler == DEFAULT && !HARMLESS.contains(&signal) {
        let what = if signal == SIGABRT { "aborted" } else { "signalled" };
        life::kill(process, signal, format_args!("{what} by process {}", task.process.id));
    }
    if task.process.is_ending() { Err(Stop::Leave(Leave::KILLED)) } else { Ok(0) }
}
