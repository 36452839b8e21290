//! Real-time priorities, setting the clock, and locking all memory. They would disturb a host, so on Linux they run only
//! in a guest, which `CONFORM_GUEST` says that it is.

use super::common::*;
use super::locks::{await_waiter, lock, unlock};
use libc::*;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::child::{self, End};
use tutti_usr::memory::{PAGE, READ_WRITE, Region, advise};
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    priorities_decide_the_order,
    a_real_time_thread_leaves_some_time,
    an_owner_inherits_its_waiters_priority,
    a_real_time_thread_has_to_block_in_time,
    others_may_only_give_up,
    setting_the_clock,
    adjusting_the_clock,
    locking_all_memory,
];

fn on_one_core(priority: i32, work: impl FnOnce()) {
    in_guest(|| {
        cores::confine(&cores::allowed()[..1]);
        expect!(set_policy(0, SCHED_FIFO, priority), Ok(0));
        work();
    });
}

/// Each is woken while this thread keeps the core.
fn priorities_decide_the_order() {
    on_one_core(50, || {
        let (word, order) = (AtomicU32::new(0), Mutex::new(Vec::with_capacity(8)));
        thread::scope(|scope| {
            for (index, priority) in [10, 30, 20, 30, 60].into_iter().enumerate() {
                let (word, order) = (&word, &order);
                scope.spawn(move || {
                    expect!(set_policy(0, SCHED_FIFO, priority), Ok(0));
                    expect!(call!(SYS_futex, word, FUTEX_WAIT, 0, 0), Ok(0));
                    order.lock().unwrap().push(index);
                });
                await_sleepers(word, index + 1);
            }
            expect!(call!(SYS_futex, &word, FUTEX_WAKE, 5), Ok(5));
            order.lock().unwrap().push(9);
        });
        expect!(order.into_inner().unwrap(), [4, 9, 1, 3, 2, 0]);
    });
}

fn a_real_time_thread_leaves_some_time() {
    on_one_core(1, || {
        let has_run = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                expect!(set_policy(0, SCHED_OTHER, 0), Ok(0));
                has_run.store(true, SeqCst);
            });
            thread::yield_now();
            cores::spin_until(|| has_run.load(SeqCst));
        });
    });
}

/// Without the loan, the thread in the middle would keep the owner from the core for ever.
fn an_owner_inherits_its_waiters_priority() {
    on_one_core(30, || {
        let word = AtomicU32::new(0);
        thread::scope(|scope| {
            scope.spawn(|| {
                expect!((lock(&word), set_policy(0, SCHED_FIFO, 10)), (Ok(0), Ok(0)));
                await_waiter(&word);
                expect!(unlock(&word), Ok(0));
            });
            sleep_until(|| word.load(SeqCst) != 0);
            let prepare = |_| expect!(set_policy(0, SCHED_FIFO, 20), Ok(0));
            with_spinners(1, prepare, |_| {}, |_| expect!((lock(&word), unlock(&word)), (Ok(0), Ok(0))));
        });
    });
}

fn a_real_time_thread_has_to_block_in_time() {
    in_guest(|| {
        let [warned, ..] = shared_words();
        let hog = start_child(|| {
            count_signals(SIGXCPU, 0);
            expect!(call!(SYS_setrlimit, RLIMIT_RTTIME, &[20_000u64, 200_000]), Ok(0));
            expect!(set_policy(0, SCHED_FIFO, 1), Ok(0));
            cores::spin_until(|| HANDLED.load(SeqCst) != 0);
            warned.store(u32::from(now(CLOCK_THREAD_CPUTIME_ID) >= 10 * MILLISECOND), SeqCst);
            cores::spin_until(|| false);
        });
        expect!((child::wait(hog), warned.load(SeqCst)), (End::Killed(SIGKILL), 1));
    });
}

fn others_may_only_give_up() {
    in_guest(|| {
        let parent = call!(SYS_getppid).unwrap();
        expect!(call!(SYS_setrlimit, RLIMIT_RTPRIO, &[5u64; 2]), Ok(0));
        expect!(call!(SYS_setuid, 1000), Ok(0));
        expect!([6, 5].map(|priority| set_policy(0, SCHED_RR, priority)), [Err(EPERM), Ok(0)]);
        expect!([3, 2].map(|nice| call!(SYS_setpriority, PRIO_PROCESS, 0, nice)), [Ok(0), Err(EACCES)]);
        expect!([SCHED_IDLE, SCHED_OTHER].map(|policy| set_policy(0, policy, 0)), [Ok(0), Err(EPERM)]);
        expect!(call!(SYS_setpriority, PRIO_PROCESS, parent, 5), Err(EPERM));
        expect!(call!(SYS_sched_setaffinity, parent, 8, &1u64), Err(EPERM));
        expect!(call!(SYS_clock_settime, CLOCK_REALTIME, &span(now(CLOCK_REALTIME))), Err(EPERM));
    });
}

fn setting_the_clock() {
    in_guest(|| {
        let step =
            |by| expect!(call!(SYS_clock_settime, CLOCK_REALTIME, &span(now(CLOCK_REALTIME) + by)), Ok(0));
        let (later, word) = (span(now(CLOCK_REALTIME) + HOUR), AtomicU32::new(0));
        let timer = |flags: i32, value| {
            let file = call!(SYS_timerfd_create, CLOCK_REALTIME, 0).unwrap();
            expect!(call!(SYS_timerfd_settime, file, flags, &[[0; 2], value], 0), Ok(0));
            file
        };
        let [relative, absolute, watching] =
            [(0, span(HOUR)), (1, later), (3, later)].map(|(flags, value)| timer(flags, value));
        thread::scope(|scope| {
            scope.spawn(|| {
                expect!(call!(SYS_clock_nanosleep, CLOCK_REALTIME, TIMER_ABSTIME, &later, 0), Ok(0))
            });
            let operation = FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME;
            let word = &word;
            scope.spawn(move || {
                expect!(call!(SYS_futex, word, operation, 0, &later, 0, u32::MAX), Err(ETIMEDOUT))
            });
            await_sleepers(word, 1);
            step(2 * HOUR);
        });
        check!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() > later[0] as u64);
        expect!(
            [absolute, watching].map(|file| call!(SYS_read, file, &mut 0u64, 8)),
            [Ok(8), Err(ECANCELED)]
        );
        expect!(
            call!(SYS_poll, &mut pollfd { fd: relative as i32, events: POLLIN, revents: 0 }, 1, 0),
            Ok(0)
        );
        step(-2 * HOUR);
        expect!(call!(SYS_clock_settime, CLOCK_MONOTONIC, &later), Err(EINVAL));
    });
}

fn adjusting_the_clock() {
    let adjust = |modes, change: &dyn Fn(&mut timex)| {
        // SAFETY: it is all numbers.
        let mut fields = timex { modes, ..unsafe { std::mem::zeroed() } };
        change(&mut fields);
        call!(SYS_adjtimex, &mut fields).map(|state| (state as i32, fields.tick, fields.esterror))
    };
    in_guest(|| {
        expect!(adjust(ADJ_ESTERROR, &|it| it.esterror = 77), Ok((TIME_ERROR, 10_000, 77)));
        expect!([ADJ_TICK, 0x8000].map(|modes| adjust(modes, &|_| {})), [Err(EINVAL); 2]);
        let before = now(CLOCK_REALTIME);
        check!(
            adjust(ADJ_SETOFFSET, &|it| it.time.tv_sec = 3600).is_ok() && now(CLOCK_REALTIME) > before + HOUR
        );
        check!(
            adjust(ADJ_SETOFFSET, &|it| it.time.tv_sec = -3600).is_ok()
                && now(CLOCK_REALTIME) < before + HOUR
        );
        expect!(call!(SYS_setuid, 1000), Ok(0));
        expect!([0, ADJ_ESTERROR].map(|modes| adjust(modes, &|_| {}).err()), [None, Some(EPERM)]);
    });
}

fn locking_all_memory() {
    let state = |region: &Region| {
        let mut present = 0u8;
        expect!(call!(SYS_mincore, region.start, PAGE, &mut present), Ok(0));
        (advise(region.start, PAGE, MADV_COLD) == Err(EINVAL), present & 1 == 1)
    };
    in_guest(|| {
        let new = || Region::with(PAGE, READ_WRITE, 0).unwrap();
        let (old, forbidden) = (new(), Region::with(PAGE, PROT_NONE, 0).unwrap());
        expect!([0, MCL_ONFAULT, 8].map(|flags| call!(SYS_mlockall, flags)), [Err(EINVAL); 3]);
        expect!(call!(SYS_mlock, forbidden.start, PAGE), Err(ENOMEM));
        expect!(call!(SYS_mlockall, MCL_FUTURE | MCL_ONFAULT), Ok(0));
        expect!([state(&old), state(&new())], [(false, false), (true, false)]);
        expect!(call!(SYS_mlockall, MCL_CURRENT | MCL_FUTURE), Ok(0));
        expect!([state(&old), state(&new()), state(&forbidden)], [(true, true), (true, true), (true, false)]);
        in_child(|| expect!([state(&old).0, state(&new()).0], [false; 2]));
        expect!(call!(SYS_munlockall), Ok(0));
        expect!([state(&old), state(&new())], [(false, true), (false, false)]);
    });
}
