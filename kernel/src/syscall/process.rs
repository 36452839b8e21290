//! A process's end, its children and its limits.

use super::{Arguments, Reply, Stop, ensure, fail, time};
use crate::arch::clock::SECOND;
use crate::process::table::{self, Answer, Op};
use crate::process::{Task, life};
use crate::sched::{self, Blocked, Leave};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

/// Linux's `struct rusage`, which begins with the time spent in the program.
type Usage = [u64; 18];

pub fn exit_group(task: &Task, &[status, ..]: &Arguments) -> Reply {
    life::end(task.process, i32::from(status as u8) << 8);
    Err(Stop::Leave(Leave::KILLED))
}

pub fn getppid(task: &Task, _: &Arguments) -> Reply {
    Ok(task.process.parent.load(Relaxed).into())
}

pub fn wait4(task: &Task, &[id, status_out, options, usage_out, ..]: &Arguments) -> Reply {
    let options = options as u32;
    ensure(options & !(WNOHANG | WUNTRACED | WCONTINUED | __WNOTHREAD | __WCLONE | __WALL) == 0, EINVAL)?;
    // All processes are in one group.
    let child = match id as i32 {
        -1 | 0 => None,
        id => Some(u32::try_from(id).map_err(|_| ECHILD)?),
    };
    let parent = task.process.id;
    // Only a call that can succeed goes through the log.
    let answer = match table::look(parent, child) {
        Answer::Reaped { .. } => table::write(Op::Reap { parent, child }),
        answer => answer,
    };
    match answer {
        Answer::Reaped { id, status } => {
            task.write_optional(status_out, &status)?;
            task.write_optional(usage_out, &Usage::default())?;
            Ok(id.into())
        }
        Answer::StillRunning if options & WNOHANG != 0 => Ok(0),
        Answer::StillRunning => {
            sched::block(task.thread, Blocked::ForChild);
            // A child that ended just before that has woken nobody.
            if table::look(parent, child) != Answer::StillRunning {
                sched::wake(task.thread, Blocked::ForChild);
            }
            Err(Stop::Repeat(Leave::Block(None)))
        }
        _ => fail(ECHILD),
    }
}

pub fn prlimit(task: &Task, &[id, resource, new, old_out, ..]: &Arguments) -> Reply {
    let new = task.read_optional::<[u64; 2]>(new)?;
    ensure([0, task.process.id].contains(&(id as u32)), ESRCH)?;
    ensure(new.is_none_or(|[soft, hard]| soft <= hard), EINVAL)?;
    let mut settings = task.process.settings.lock();
    let limit = settings.limits.get_mut(resource as u32 as usize).ok_or(EINVAL)?;
    let old = core::mem::replace(limit, new.unwrap_or(*limit));
    drop(settings);
    task.write_optional(old_out, &old)?;
    Ok(0)
}

pub fn getrusage(task: &Task, &[who, out, ..]: &Arguments) -> Reply {
    let nanoseconds = match who as i32 {
        RUSAGE_CHILDREN => 0,
        who if who as u32 == RUSAGE_SELF => time::read_clock(task, CLOCK_PROCESS_CPUTIME_ID.into())?,
        who if who as u32 == RUSAGE_THREAD => time::read_clock(task, CLOCK_THREAD_CPUTIME_ID.into())?,
        _ => return fail(EINVAL),
    };
    let mut usage = Usage::default();
    (usage[0], usage[1]) = (nanoseconds / SECOND, nanoseconds % SECOND / 1000);
    task.write(out, &usage)?;
    Ok(0)
}
