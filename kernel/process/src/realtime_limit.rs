//! `RLIMIT_RTTIME`: how long a real-time thread may run without blocking. Switching threads pays nothing for it: a
//! timer on the process's processor clock looks at them.

use crate::limits::UNLIMITED;
use crate::process::Process;
use crate::thread::UserThread;
use linux_raw_sys::general::{RLIMIT_RTTIME, SIGKILL, SIGXCPU};
use tutti_arch::clock::SECOND;
use tutti_sched::{TIME_SLICE, Thread};

const MICROSECOND: u64 = 1000;

/// The processor time between two looks, or 0 if there is no limit.
pub fn period(process: &Process) -> u64 {
    match process.limit(RLIMIT_RTTIME) {
        UNLIMITED => 0,
        limit => (limit.saturating_mul(MICROSECOND) / 16).clamp(TIME_SLICE, SECOND / 10),
    }
}

/// How long it has run since the first look that came after it last blocked.
fn unbroken_time(thread: &Thread) -> u64 {
    let (usage, is_realtime) = (thread.usage(), thread.scheduling().policy.is_realtime());
    let since = &mut UserThread::of(thread).settings.lock().unbroken_since;
    since.take_if(|since| since.0 != usage.voluntary || !is_realtime);
    if is_realtime { usage.time() - since.get_or_insert((usage.voluntary, usage.time())).1 } else { 0 }
}

/// The signal that the process has earned. After a warning, its soft limit is a second higher.
pub fn check(process: &Process) -> Option<u32> {
    let longest =
        process.life.lock().threads.iter().map(|thread| unbroken_time(&thread)).max()? / MICROSECOND;
    let _turn = process.settings.lock();
    let [soft, hard] = process.limits(RLIMIT_RTTIME);
    if longest > hard {
        Some(SIGKILL)
    } else if longest > soft {
        _ = process.limits.set(RLIMIT_RTTIME, [(soft + SECOND / MICROSECOND).min(hard), hard], false);
        Some(SIGXCPU)
    } else {
        None
    }
}
