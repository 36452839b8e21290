//! `prctl` and `arch_prctl`: what a thread or a process has of its own.

use super::capabilities;
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::{EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general::*;
use linux_raw_sys::prctl::*;
use tutti_arch::layout::USER;
use tutti_arch::{UserAddr, cpu};
use tutti_process::signal::LAST_SIGNAL;
use tutti_process::{Current, Name, jobs, rename};

pub const CALLS: Calls = &[
    (__NR_arch_prctl, call!(arch_prctl)),
    (__NR_prctl, call!(prctl)),
    // glibc tries it in every program and does without it, so it is not worth a line in the log.
    (__NR_rseq, |_, _| fail(ENOSYS)),
];

fn arch_prctl(current: &Current, request: u32, value: u64) -> SyscallResult {
    const SET_GS: u32 = 0x1001;
    const SET_FS: u32 = 0x1002;
    const GET_FS: u32 = 0x1003;
    const GET_GS: u32 = 0x1004;
    let mut context = current.thread.context.lock();
    match request {
        SET_FS | SET_GS if value >= USER.end => return fail(EPERM),
        SET_FS => context.fs_base = value,
        SET_GS => context.gs_base = value,
        GET_FS => current.write(UserAddr::new(value), &context.fs_base)?,
        GET_GS => current.write(UserAddr::new(value), &context.gs_base)?,
        _ => return fail(EINVAL),
    }
    cpu::set_thread_bases(context.fs_base, context.gs_base);
    Ok(0)
}

fn prctl(current: &Current, request: u32, value: u64, third: u64, fourth: u64, fifth: u64) -> SyscallResult {
    let (process, address, has_no_more) =
        (current.process(), UserAddr::new(value), third | fourth | fifth == 0);
    let thread = *current.settings().lock();
    let (death_signal, is_private, is_subreaper) = {
        let settings = process.settings.lock();
        (settings.parent_death_signal, settings.is_private, settings.is_subreaper)
    };
    match request {
        PR_SET_NAME => rename(&current.thread, read_name(current, address)?),
        PR_GET_NAME => current.write(address, &thread.name.0)?,
        PR_SET_PDEATHSIG if value <= LAST_SIGNAL.into() => {
            process.settings.lock().parent_death_signal = value as u32
        }
        PR_GET_PDEATHSIG => current.write(address, &death_signal)?,
        PR_SET_DUMPABLE if value <= 1 => process.settings.lock().is_private = value == 0,
        PR_GET_DUMPABLE => return Ok((!is_private).into()),
        PR_SET_CHILD_SUBREAPER => jobs::set_subreaper(process, value != 0),
        PR_GET_CHILD_SUBREAPER => current.write(address, &u32::from(is_subreaper))?,
        PR_SET_NO_NEW_PRIVS if value == 1 && has_no_more => {
            current.settings().lock().no_new_privileges = true
        }
        PR_GET_NO_NEW_PRIVS if value == 0 && has_no_more => return Ok(thread.no_new_privileges.into()),
        PR_GET_TID_ADDRESS => current.write(address, &thread.clear_on_exit.get())?,
        PR_SET_TIMERSLACK if current.thread.scheduling().policy.is_realtime() => {}
        PR_SET_TIMERSLACK => current.settings().lock().timer_slack.set(value),
        PR_GET_TIMERSLACK if current.thread.scheduling().policy.is_realtime() => {}
        PR_GET_TIMERSLACK => return Ok(thread.timer_slack.get()),
        // These have one setting each.
        PR_GET_TIMING => {}
        PR_SET_TIMING => ensure(value == PR_TIMING_STATISTICAL.into(), EINVAL)?,
        PR_GET_TSC => current.write(address, &PR_TSC_ENABLE)?,
        PR_SET_TSC => ensure(value == PR_TSC_ENABLE.into(), EINVAL)?,
        _ => return capabilities::control(current, request, [value, third, fourth, fifth]),
    }
    Ok(0)
}

fn read_name(current: &Current, address: UserAddr) -> SyscallResult<Name> {
    let mut name = Name::default();
    for (index, byte) in name.0.iter_mut().take(15).enumerate() {
        *byte = current.read(address.offset(index as u64))?;
        if *byte == 0 {
            break;
        }
    }
    Ok(name)
}
