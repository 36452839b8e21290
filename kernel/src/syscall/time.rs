//! Clocks and sleeps.

use super::{Arguments, Reply, Stop, ensure, fail, thread};
use crate::arch::clock::{self, SECOND};
use crate::cores::local;
use crate::process::{Task, Thread};
use crate::sched::{self, Blocked, Leave};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;

/// A clock's time in nanoseconds.
pub fn read_clock(task: &Task, id: u64) -> Reply {
    Ok(match id as u32 {
        CLOCK_MONOTONIC | CLOCK_MONOTONIC_RAW | CLOCK_MONOTONIC_COARSE | CLOCK_BOOTTIME => clock::now(),
        CLOCK_REALTIME | CLOCK_REALTIME_COARSE | CLOCK_TAI => clock::clock().epoch + clock::now(),
        CLOCK_THREAD_CPUTIME_ID => processor_time(task, Some(task.thread)),
        CLOCK_PROCESS_CPUTIME_ID => processor_time(task, None),
        // `pthread_getcpuclockid` and `clock_getcpuclockid` encode an id, and whether it is a thread's.
        id if (id as i32) < 0 && id & 3 != 3 => match (!id >> 3, id & 4 != 0) {
            (thread, true) => {
                processor_time(task, Some(&*thread::sibling(task, thread.into()).map_err(|_| EINVAL)?))
            }
            (process, false) if [0, task.process.id].contains(&process) => processor_time(task, None),
            _ => return fail(EINVAL),
        },
        _ => return fail(EINVAL),
    })
}

fn processor_time(task: &Task, thread: Option<&Thread>) -> u64 {
    local().scheduler.charge(task.thread);
    thread.map_or(&task.process.cpu_time, |thread| &thread.cpu_time).load(Relaxed)
}

/// In nanoseconds; a time beyond 584 years counts as that.
pub fn read_timespec(task: &Task, address: u64) -> Reply {
    let [seconds, nanoseconds] = task.read::<[u64; 2]>(address)?;
    ensure(seconds as i64 >= 0 && nanoseconds < SECOND, EINVAL)?;
    Ok(seconds.saturating_mul(SECOND).saturating_add(nanoseconds))
}

pub fn clock_gettime(task: &Task, &[id, out, ..]: &Arguments) -> Reply {
    let time = read_clock(task, id)?;
    task.write(out, &[time / SECOND, time % SECOND])?;
    Ok(0)
}

pub fn clock_getres(task: &Task, &[id, out, ..]: &Arguments) -> Reply {
    read_clock(task, id)?;
    task.write_optional(out, &[0u64, 1])?;
    Ok(0)
}

pub fn gettimeofday(task: &Task, &[out, zone_out, ..]: &Arguments) -> Reply {
    let time = read_clock(task, CLOCK_REALTIME.into())?;
    task.write_optional(out, &[time / SECOND, time % SECOND / 1000])?;
    task.write_optional(zone_out, &0u64)?;
    Ok(0)
}

pub fn time(task: &Task, &[out, ..]: &Arguments) -> Reply {
    let seconds = read_clock(task, CLOCK_REALTIME.into())? / SECOND;
    task.write_optional(out, &seconds)?;
    Ok(seconds)
}

/// Nothing but the end of the process cuts a sleep short.
pub fn sleep_until(task: &Task, deadline: Option<u64>) -> Reply {
    sched::block(task.thread, Blocked::Otherwise);
    Err(Stop::Leave(Leave::Block(deadline)))
}

pub fn sleep_for(task: &Task, nanoseconds: Option<u64>) -> Reply {
    sleep_until(task, nanoseconds.map(|nanoseconds| clock::now().saturating_add(nanoseconds)))
}

pub fn nanosleep(task: &Task, &[time, ..]: &Arguments) -> Reply {
    sleep_for(task, Some(read_timespec(task, time)?))
}

pub fn clock_nanosleep(task: &Task, &[id, flags, time, ..]: &Arguments) -> Reply {
    let start = match id as u32 {
        CLOCK_MONOTONIC | CLOCK_BOOTTIME => 0,
        CLOCK_REALTIME | CLOCK_TAI => clock::clock().epoch,
        _ => return read_clock(task, id).and(fail(EOPNOTSUPP)),
    };
    let time = read_timespec(task, time)?;
    if flags as u32 & TIMER_ABSTIME == 0 {
        sleep_for(task, Some(time))
    } else {
        sleep_until(task, Some(time.saturating_sub(start)))
    }
}
