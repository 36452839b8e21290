//! Threads: their start, their end, and what each has of its own.

use super::{Arguments, Reply, Stop, ensure, fail};
use crate::arch::cpu;
use crate::arch::entry::Registers;
use crate::collections::Shared;
use crate::process::{Personal, Task, Thread, life};
use crate::sched::{self, Leave};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::prctl::{PR_GET_NAME, PR_SET_NAME};
use tutti_vm::layout::USER;

/// The thread of the caller's process with this id, or the caller for 0.
pub fn sibling(task: &Task, id: u64) -> Result<Shared<Thread>, Stop> {
    Ok(if id as u32 == 0 { task.thread.clone() } else { task.process.thread(id as u32).ok_or(ESRCH)? })
}

#[inline(never)]
pub fn clone(task: &Task, parent: &Registers) -> Reply {
    let [flags, stack, parent_word, child_word, tls, _] = parent.arguments;
    let has = |flag: u32| flags & u64::from(flag) != 0;
    ensure((!has(CLONE_THREAD) || has(CLONE_SIGHAND)) && (!has(CLONE_SIGHAND) || has(CLONE_VM)), EINVAL)?;
    if !has(CLONE_THREAD) {
        return Err(Stop::Unsupported);
    }
    let known = CLONE_VM
        | CLONE_FS
        | CLONE_FILES
        | CLONE_SIGHAND
        | CLONE_THREAD
        | CLONE_SYSVSEM
        | CLONE_DETACHED
        | CSIGNAL;
    let words = CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID;
    ensure(!has(!(known | words)), EINVAL)?;
    ensure(!has(CLONE_SETTLS) || tls < USER.end, EPERM)?;

    let mut registers = parent.clone();
    (registers.rax, registers.rsp) = (0, if stack == 0 { parent.rsp } else { stack });
    let affinity = *task.thread.scheduling.affinity.lock();
    let child = life::new_thread(&task.thread.process, registers, affinity).ok_or(EAGAIN)?;
    {
        let (mut context, own) = (child.context.lock(), task.thread.context.lock());
        context.vectors.save();
        (context.fs_base, context.gs_base) = (if has(CLONE_SETTLS) { tls } else { own.fs_base }, own.gs_base);
    }
    let Personal { blocked_signals, name, .. } = *task.thread.personal.lock();
    let clear_on_exit = if has(CLONE_CHILD_CLEARTID) { child_word } else { 0 };
    *child.personal.lock() = Personal { clear_on_exit, blocked_signals, name, ..Personal::default() };
    child.policy.store(task.thread.policy.load(Relaxed), Relaxed);
    let id = child.id;
    for (flag, word) in [(CLONE_PARENT_SETTID, parent_word), (CLONE_CHILD_SETTID, child_word)] {
        // As on Linux, a bad address here does not stop the thread.
        _ = has(flag).then(|| task.write(word, &id));
    }
    life::start(child);
    Ok(id.into())
}

pub fn exit(task: &Task, &[status, ..]: &Arguments) -> Reply {
    // Whoever joins this thread may start the next at once, and should find its core free.
    sched::dismiss(task.thread);
    let word = task.thread.personal.lock().clear_on_exit;
    if word != 0 && task.write(word, &0u32).is_ok() {
        task.process.futexes.wake(word, u32::MAX, 1);
    }
    Err(Stop::Leave(Leave::Exit(i32::from(status as u8) << 8)))
}

pub fn set_tid_address(task: &Task, &[word, ..]: &Arguments) -> Reply {
    task.thread.personal.lock().clear_on_exit = word;
    Ok(task.thread.id.into())
}

/// The list is accepted, because glibc sets it for every thread, and never walked.
pub fn set_robust_list(_: &Task, &[_, bytes, ..]: &Arguments) -> Reply {
    ensure(bytes == size_of::<robust_list_head>() as u64, EINVAL).map(|()| 0)
}

pub fn arch_prctl(task: &Task, &[request, value, ..]: &Arguments) -> Reply {
    const SET_GS: u32 = 0x1001;
    const SET_FS: u32 = 0x1002;
    const GET_FS: u32 = 0x1003;
    const GET_GS: u32 = 0x1004;
    let mut context = task.thread.context.lock();
    match request as u32 {
        SET_FS | SET_GS if value >= USER.end => return fail(EPERM),
        SET_FS => context.fs_base = value,
        SET_GS => context.gs_base = value,
        GET_FS => task.write(value, &context.fs_base)?,
        GET_GS => task.write(value, &context.gs_base)?,
        _ => return fail(EINVAL),
    }
    cpu::set_thread_bases(context.fs_base, context.gs_base);
    Ok(0)
}

pub fn prctl(task: &Task, &[request, address, ..]: &Arguments) -> Reply {
    match request as u32 {
        PR_SET_NAME => {
            let mut name = [0; 16];
            for (index, byte) in name.iter_mut().take(15).enumerate() {
                *byte = task.read(address.wrapping_add(index as u64))?;
                if *byte == 0 {
                    break;
                }
            }
            task.thread.personal.lock().name = name;
        }
        PR_GET_NAME => {
            let name = task.thread.personal.lock().name;
            task.write(address, &name)?;
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}
