//! Timers that send a process signals: alarms and interval timers, POSIX timers, and the limits on processor time.

use crate::limits::UNLIMITED;
use crate::process::Process;
use crate::realtime_limit;
use crate::send::{is_timer_queued, send, send_to_thread};
use crate::thread::UserThread;
use crate::timer_table::{Overruns, PosixTimer, Table};
use linux_raw_sys::errno::{EAGAIN, EINVAL, ESRCH};
use linux_raw_sys::general::*;
use tutti_arch::Lock;
use tutti_arch::clock::SECOND;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared, Weak};
use tutti_sched::{Clock, ClockTimer, Counted, Setting, Thread};
use tutti_signal::SignalInfo;

/// The place of the timer for `RLIMIT_CPU`, after those of `setitimer`.
const LIMIT: u32 = ITIMER_PROF + 1;
/// That of the one for `RLIMIT_RTTIME`.
const REALTIME_LIMIT: u32 = LIMIT + 1;

fn signal_of(process: &Process, which: u32) -> Option<u32> {
    Some(match which {
        ITIMER_REAL => SIGALRM,
        ITIMER_VIRTUAL => SIGVTALRM,
        ITIMER_PROF => SIGPROF,
        REALTIME_LIMIT => realtime_limit::check(process)?,
        _ if process.group.usage().time() / SECOND >= process.limits(RLIMIT_CPU)[1] => SIGKILL,
        _ => SIGXCPU,
    })
}

fn set_fixed(process: &Shared<Process>, which: u32, new: Setting) -> Result<Setting, Errno> {
    let mut table = process.timers.0.lock();
    if let Some(Some(timer)) = table.fixed.get(which as usize) {
        return Ok(timer.set(new, which == LIMIT));
    }
    if new.value == 0 || table.is_closed {
        return Ok(Setting::default());
    }
    while table.fixed.len() <= which as usize {
        table.fixed.try_push(None)?;
    }
    let clock = match which {
        ITIMER_REAL => Clock::Monotonic,
        ITIMER_VIRTUAL => Clock::Group(process.group.clone(), Counted::User),
        _ => Clock::Group(process.group.clone(), Counted::All),
    };
    let target = Shared::downgrade(process);
    let timer = ClockTimer::new(clock, move |expiries| {
        if let Some(process) = target.upgrade().filter(|_| expiries != 0)
            && let Some(signal) = signal_of(&process, which)
        {
            _ = send(&process, SignalInfo::kernel(signal));
        }
    })?;
    Ok(table.fixed[which as usize].insert(timer).set(new, which == LIMIT))
}

/// What `setitimer` does.
pub fn set_interval_timer(process: &Shared<Process>, which: u32, new: Setting) -> Result<Setting, Errno> {
    if which < LIMIT { set_fixed(process, which, new) } else { Err(EINVAL) }
}

/// What `getitimer` does.
pub fn interval_timer(process: &Process, which: u32) -> Result<Setting, Errno> {
    match process.timers.0.lock().fixed.get(which as usize) {
        _ if which >= LIMIT => Err(EINVAL),
        Some(Some(timer)) => Ok(timer.get()),
        _ => Ok(Setting::default()),
    }
}

/// Has a process signalled every second from its soft limit on processor time, and killed at the hard one. Its
/// real-time threads are watched too.
pub fn watch_limits(process: &Shared<Process>) -> Result<(), Errno> {
    let value = match process.limit(RLIMIT_CPU) {
        UNLIMITED => 0,
        seconds => seconds.saturating_mul(SECOND).max(1),
    };
    set_fixed(process, LIMIT, Setting { value, period: SECOND })?;
    let period = realtime_limit::period(process);
    set_fixed(process, REALTIME_LIMIT, Setting { value: period, period }).map(drop)
}

/// What a POSIX timer does when it expires.
pub struct Notification {
    /// The signal, or 0 for none.
    pub signal: u32,
    /// What the signal carries, if not the timer's id.
    pub value: Option<u64>,
    /// The thread that gets it, unless that is any.
    pub thread: Option<Weak<Thread>>,
}

fn overrun_of(count: u64) -> u32 {
    count.min(i32::MAX as u64) as u32
}

fn notify(
    process: &Process,
    id: u32,
    how: &Notification,
    overruns: &Lock<Overruns>,
    expiries: u64,
) -> Result<(), Errno> {
    let thread = how.thread.as_ref().map(|thread| thread.upgrade().ok_or(ESRCH)).transpose()?;
    let taker = thread.clone().or_else(|| process.first_thread());
    let is_dropped = taker.is_some_and(|taker| UserThread::of(&taker).drops(how.signal));
    let mut overruns = overruns.lock();
    if is_timer_queued(process, thread.as_deref(), id) {
        overruns.latest = overruns.latest.saturating_add(expiries);
    } else if !is_dropped {
        *overruns = Overruns { latest: expiries - 1, earlier: overruns.latest };
    }
    let info = SignalInfo::timer(how.signal, id, overrun_of(expiries - 1), how.value.unwrap_or(id.into()));
    match thread {
        Some(thread) => send_to_thread(&thread, info),
        None => send(process, info),
    }
}

/// Makes a POSIX timer, and returns its id.
pub fn create(process: &Shared<Process>, clock: Clock, how: Notification) -> Result<u32, Errno> {
    let mut table = process.timers.0.lock();
    let id = table.posix.iter().position(Option::is_none).unwrap_or(table.posix.len());
    // Each may have a signal pending.
    if id as u64 >= process.limit(RLIMIT_SIGPENDING) {
        return Err(EAGAIN);
    }
    if id == table.posix.len() {
        table.posix.try_push(None).or(Err(EAGAIN))?;
    }
    let (target, thread) = (Shared::downgrade(process), how.thread.clone());
    let overruns = Shared::new(Lock::new(Overruns::default())).or(Err(EAGAIN))?;
    let counted = overruns.clone();
    let timer = ClockTimer::new(clock, move |expiries| {
        if let Some(process) = target.upgrade().filter(|_| expiries != 0 && how.signal != 0) {
            _ = notify(&process, id as u32, &how, &counted, expiries);
        }
    });
    table.posix[id] = Some(PosixTimer { timer: timer.or(Err(EAGAIN))?, overruns, thread });
    Ok(id as u32)
}

fn posix(table: &Table, id: u32) -> Result<&PosixTimer, Errno> {
    table.posix.get(id as usize).and_then(Option::as_ref).ok_or(EINVAL)
}

/// What `timer_delete` does.
pub fn delete(process: &Process, id: u32) -> Result<(), Errno> {
    process.timers.0.lock().posix.get_mut(id as usize).and_then(Option::take).map(drop).ok_or(EINVAL)
}

/// What `timer_settime` does.
pub fn set(process: &Process, id: u32, new: Setting, absolute: bool) -> Result<Setting, Errno> {
    let table = process.timers.0.lock();
    let timer = posix(&table, id)?;
    let old = timer.timer.set(Setting::default(), false);
    *timer.overruns.lock() = Overruns::default();
    timer.timer.set(new, absolute);
    Ok(old)
}

/// What `timer_gettime` does.
pub fn get(process: &Process, id: u32) -> Result<Setting, Errno> {
    Ok(posix(&process.timers.0.lock(), id)?.timer.get())
}

/// The overrun of the last signal that was taken from a timer.
pub fn overrun(process: &Process, id: u32) -> Result<u32, Errno> {
    let table = process.timers.0.lock();
    let timer = posix(&table, id)?;
    let (thread, overruns) = (timer.thread.as_ref().and_then(Weak::upgrade), timer.overruns.lock());
    let is_pending = is_timer_queued(process, thread.as_deref(), id);
    Ok(overrun_of(if is_pending { overruns.earlier } else { overruns.latest }))
}
