//! What these cases share. None claims that anything is quick: what must happen is waited for without a limit.

use libc::*;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;
use tutti_usr::child::{self, End};
use tutti_usr::memory::{PAGE, map_shared};
use tutti_usr::sys::{self, Answer};
use tutti_usr::{call, cases, expect, machine};

pub const MILLISECOND: i64 = 1_000_000;
pub const SECOND: i64 = 1000 * MILLISECOND;
pub const HOUR: i64 = 3600 * SECOND;

pub fn span(nanoseconds: i64) -> [i64; 2] {
    [nanoseconds / SECOND, nanoseconds % SECOND]
}

pub fn length([seconds, nanoseconds]: [i64; 2]) -> i64 {
    seconds * SECOND + nanoseconds
}

#[track_caller]
pub fn now(clock: i32) -> i64 {
    let mut time = [0i64; 2];
    expect!(call!(SYS_clock_gettime, clock, &mut time), Ok(0));
    length(time)
}

pub fn tid() -> u32 {
    call!(SYS_gettid).expect("gettid") as u32
}

/// The processor clock of a thread of this process.
pub fn clock_of(thread: u32) -> i32 {
    (!thread << 3 | 6) as i32
}

/// Waits without keeping a core.
pub fn sleep_until(mut done: impl FnMut() -> bool) {
    while !done() {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Runs `work` in a child process, whose status says whether its checks held.
pub fn start_child(work: impl FnOnce()) -> i32 {
    let failed_before = cases::status();
    // SAFETY: no case has other threads when it forks.
    let id = unsafe { fork() };
    if id == 0 {
        work();
        sys::exit(cases::status() - failed_before);
    }
    id
}

#[track_caller]
pub fn finish_child(id: i32) {
    expect!(child::wait(id), End::Exited(0));
}

/// The same, for what would change this process for good.
#[track_caller]
pub fn in_child(work: impl FnOnce()) {
    finish_child(start_child(work));
}

/// The same for what needs root, or would disturb a host.
pub fn in_guest(work: impl FnOnce()) {
    if machine::is_tutti() || std::env::var_os("CONFORM_GUEST").is_some() {
        in_child(work)
    } else {
        cases::skip("not in a guest")
    }
}

/// Zeroed words that children share.
pub fn shared_words() -> &'static [AtomicU32; 16] {
    words_at(map_shared(0, PAGE, 0).expect("mmap"))
}

pub fn words_at(address: usize) -> &'static [AtomicU32; 16] {
    // SAFETY: the caller has mapped a page there, and uses the words only while it is.
    unsafe { &*(address as *const _) }
}

/// Waits until so many threads, of any process, sleep on a word. A requeue to the same word counts them.
pub fn await_sleepers(word: &AtomicU32, count: usize) {
    sleep_until(|| {
        call!(SYS_futex, word, FUTEX_CMP_REQUEUE, 0, i32::MAX, word, word.load(SeqCst)) == Ok(count)
    });
}

/// Runs `work` with the ids of some threads that spin meanwhile. Each calls `prepare` first, and `again` in its loop.
pub fn with_spinners<T>(
    count: usize,
    prepare: impl Fn(usize) + Sync,
    again: impl Fn(usize) + Sync,
    work: impl FnOnce(&[u32]) -> T,
) -> T {
    let (stop, ids) = (AtomicBool::new(false), Vec::from_iter((0..count).map(|_| AtomicU32::new(0))));
    thread::scope(|scope| {
        for (index, id) in ids.iter().enumerate() {
            let (stop, prepare, again) = (&stop, &prepare, &again);
            scope.spawn(move || {
                prepare(index);
                id.store(tid(), SeqCst);
                while !stop.load(SeqCst) {
                    again(index);
                }
            });
        }
        sleep_until(|| ids.iter().all(|id| id.load(SeqCst) != 0));
        let result = work(&Vec::from_iter(ids.iter().map(|id| id.load(SeqCst))));
        stop.store(true, SeqCst);
        result
    })
}

/// The signals that [`count_signals`] has counted.
pub static HANDLED: AtomicUsize = AtomicUsize::new(0);

pub fn count_signals(signal: i32, flags: i32) {
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    // SAFETY: zeroes are an empty action, and the handler only counts.
    unsafe {
        let action =
            sigaction { sa_sigaction: count as *const () as usize, sa_flags: flags, ..std::mem::zeroed() };
        sigaction(signal, &action, std::ptr::null_mut());
    }
}

pub fn block(signal: i32) {
    call!(SYS_rt_sigprocmask, SIG_BLOCK, &(1u64 << (signal - 1)), 0, 8).expect("sigprocmask");
}

/// Takes a blocked signal, and returns its `siginfo_t`.
pub fn take_signal(signal: i32, patience: i64) -> Result<[i32; 32], i32> {
    let mut info = [0; 32];
    call!(SYS_rt_sigtimedwait, &(1u64 << (signal - 1)), &mut info, &span(patience), 8).map(|_| info)
}

/// Has an interval timer expire every so many microseconds.
pub fn tick(which: i32, microseconds: i64) {
    expect!(call!(SYS_setitimer, which, &[[0, microseconds]; 2], 0), Ok(0));
}

pub fn set_policy(thread: u32, policy: i32, priority: i32) -> Answer {
    call!(SYS_sched_setscheduler, thread, policy, &priority)
}
