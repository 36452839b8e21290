//! Alarms, interval timers, POSIX timers and timerfd.

use super::common::*;
use libc::*;
use std::sync::atomic::Ordering::SeqCst;
use tutti_usr::cases::Case;
use tutti_usr::child::{self, End};
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    alarms,
    timers_on_processor_time,
    the_limit_on_processor_time,
    signals_carry_values_and_overruns,
    a_signal_that_is_ignored_leaves_the_overrun,
    a_timer_for_one_thread,
    a_thousand_timers_expire_in_order,
    bad_arguments,
    timer_files,
];

fn create(clock: i32, notify: i32, signal: i32, value: i32) -> Result<i32, i32> {
    let (mut event, mut id) = ([0; 16], -1);
    event[..5].copy_from_slice(&[value, 0, signal, notify, tid() as i32]);
    call!(SYS_timer_create, clock, &event, &mut id).map(|_| id)
}

#[track_caller]
fn set(id: i32, flags: i32, value: i64, period: i64) {
    expect!(call!(SYS_timer_settime, id, flags, &[span(period), span(value)], 0), Ok(0));
}

fn alarms() {
    in_child(|| {
        expect!(call!(SYS_alarm, 3600), Ok(0));
        let mut setting = [[0i64; 2]; 2];
        expect!(call!(SYS_getitimer, ITIMER_REAL, &mut setting), Ok(0));
        check!(setting[0] == [0, 0] && (1800..=3600).contains(&setting[1][0]));
        in_child(|| expect!(call!(SYS_alarm, 0), Ok(0)));
        check!(call!(SYS_alarm, 0).is_ok_and(|left| (1800..=3600).contains(&left)));
        expect!(call!(SYS_alarm, 0), Ok(0));
    });
    let id = start_child(|| {
        tick(ITIMER_REAL, 1000);
        _ = call!(SYS_pause);
    });
    expect!(child::wait(id), End::Killed(SIGALRM));
}

fn timers_on_processor_time() {
    for (which, signal) in [(ITIMER_VIRTUAL, SIGVTALRM), (ITIMER_PROF, SIGPROF)] {
        in_child(|| {
            count_signals(signal, 0);
            tick(which, 10_000);
            cores::spin_until(|| HANDLED.load(SeqCst) >= 3);
        });
    }
    in_child(|| {
        count_signals(SIGUSR1, 0);
        let (id, start) = (
            create(CLOCK_THREAD_CPUTIME_ID, SIGEV_SIGNAL, SIGUSR1, 0).unwrap(),
            now(CLOCK_THREAD_CPUTIME_ID),
        );
        set(id, 0, 30 * MILLISECOND, 0);
        _ = call!(SYS_nanosleep, &span(60 * MILLISECOND), 0);
        cores::spin_until(|| HANDLED.load(SeqCst) == 1);
        check!(now(CLOCK_THREAD_CPUTIME_ID) >= start + 30 * MILLISECOND);
    });
}

fn the_limit_on_processor_time() {
    let id = start_child(|| {
        expect!(call!(SYS_setrlimit, RLIMIT_CORE, &[0u64; 2]), Ok(0));
        count_signals(SIGXCPU, 0);
        expect!(call!(SYS_setrlimit, RLIMIT_CPU, &[0u64, 1]), Ok(0));
        cores::spin_until(|| now(CLOCK_PROCESS_CPUTIME_ID) > 900 * MILLISECOND);
        if HANDLED.load(SeqCst) == 1 {
            cores::spin_until(|| false);
        }
    });
    expect!(child::wait(id), End::Killed(SIGKILL));
}

fn signals_carry_values_and_overruns() {
    in_child(|| {
        block(SIGRTMIN());
        let id = create(CLOCK_MONOTONIC, SIGEV_SIGNAL, SIGRTMIN(), 77).unwrap();
        // It began ten and a half periods ago.
        let period = HOUR;
        let wall = create(CLOCK_REALTIME, SIGEV_SIGNAL, SIGRTMIN(), 78).unwrap();
        set(wall, TIMER_ABSTIME, now(CLOCK_REALTIME) - 21 * period / 2, period);
        let info = take_signal(SIGRTMIN(), HOUR).unwrap();
        expect!([info[2], info[4], info[5], info[6]], [SI_TIMER, wall, 10, 78]);
        expect!(call!(SYS_timer_getoverrun, wall), Ok(10));
        let mut setting = [[0i64; 2]; 2];
        expect!(call!(SYS_timer_gettime, wall, &mut setting), Ok(0));
        check!(length(setting[0]) == period && (period / 4..=period / 2).contains(&length(setting[1])));

        let start = now(CLOCK_MONOTONIC);
        set(id, 0, 5 * MILLISECOND, 0);
        expect!(take_signal(SIGRTMIN(), HOUR).map(|info| [info[5], info[6]]), Ok([0, 77]));
        check!(now(CLOCK_MONOTONIC) >= start + 5 * MILLISECOND);
        expect!((call!(SYS_timer_gettime, id, &mut setting), setting), (Ok(0), [[0; 2]; 2]));
        in_child(|| expect!(call!(SYS_timer_delete, id), Err(EINVAL)));
        expect!([(); 2].map(|()| call!(SYS_timer_delete, id)), [Ok(0), Err(EINVAL)]);
    });
}

fn a_signal_that_is_ignored_leaves_the_overrun() {
    in_child(|| {
        block(SIGURG);
        let id = create(CLOCK_REALTIME, SIGEV_SIGNAL, SIGURG, 0).unwrap();
        set(id, TIMER_ABSTIME, now(CLOCK_REALTIME) - HOUR, MILLISECOND);
        expect!(call!(SYS_nanosleep, &span(MILLISECOND), 0), Ok(0));
        expect!(call!(SYS_rt_sigprocmask, SIG_SETMASK, &0u64, 0, 8), Ok(0));
        expect!(call!(SYS_nanosleep, &span(5 * MILLISECOND), 0), Ok(0));
        check!(call!(SYS_timer_getoverrun, id).is_ok_and(|overrun| overrun >= 3_600_000));
    });
}

fn a_timer_for_one_thread() {
    in_child(|| {
        block(SIGUSR1);
        set(create(CLOCK_MONOTONIC, SIGEV_THREAD_ID, SIGUSR1, 5).unwrap(), 0, 1, 0);
        let other = std::thread::spawn(|| take_signal(SIGUSR1, 30 * MILLISECOND).map(drop));
        expect!(other.join().unwrap(), Err(EAGAIN));
        expect!(take_signal(SIGUSR1, HOUR).map(|info| info[6]), Ok(5));
    });
}

/// They are armed on one core and out of order, and are due 20 µs apart.
fn a_thousand_timers_expire_in_order() {
    in_child(|| {
        cores::confine(&cores::allowed()[..1]);
        block(SIGRTMIN());
        let new = |number: i32| {
            (number * 617 % 1000, create(CLOCK_MONOTONIC, SIGEV_SIGNAL, SIGRTMIN(), number * 617 % 1000))
        };
        let (timers, start) = (Vec::from_iter((0..1000).map(new)), now(CLOCK_MONOTONIC) + 300 * MILLISECOND);
        for &(place, id) in &timers {
            set(id.unwrap(), TIMER_ABSTIME, start + i64::from(place) * 20_000, 0);
        }
        let were_all_armed = now(CLOCK_MONOTONIC) < start;
        let mut values = Vec::from_iter((0..1000).map(|_| take_signal(SIGRTMIN(), HOUR).unwrap()[6]));
        if !were_all_armed {
            values.sort();
        }
        check!(values.into_iter().eq(0..1000));
    });
}

fn bad_arguments() {
    expect!(create(99, SIGEV_NONE, 0, 0), Err(EINVAL));
    expect!(create(CLOCK_MONOTONIC_RAW, SIGEV_NONE, 0, 0), Err(EOPNOTSUPP));
    expect!(
        [(SIGEV_SIGNAL, 0), (SIGEV_SIGNAL, 65), (9, 1)].map(|(how, signal)| create(0, how, signal, 0)),
        [Err(EINVAL); 3]
    );
    expect!(call!(SYS_timer_create, CLOCK_REALTIME, 0, 8), Err(EFAULT));
    expect!(call!(SYS_setitimer, 3, &[0i64; 4], 0), Err(EINVAL));
    expect!(call!(SYS_setitimer, ITIMER_REAL, &[0i64, 0, 0, 1_000_000], 0), Err(EINVAL));
    expect!(call!(SYS_timerfd_create, CLOCK_PROCESS_CPUTIME_ID, 0), Err(EINVAL));
    expect!(call!(SYS_timerfd_gettime, 1, &mut [0i64; 4]), Err(EINVAL));
}

fn timer_files() {
    let (file, mut count) = (call!(SYS_timerfd_create, CLOCK_REALTIME, TFD_NONBLOCK).unwrap(), 0u64);
    let set =
        |flags: i32, value, period| call!(SYS_timerfd_settime, file, flags, &[span(period), span(value)], 0);
    let poll = |patience: i32| {
        call!(SYS_poll, &mut pollfd { fd: file as i32, events: POLLIN, revents: 0 }, 1, patience)
    };
    expect!((poll(0), call!(SYS_read, file, &mut count, 8)), (Ok(0), Err(EAGAIN)));
    expect!(set(TFD_TIMER_ABSTIME, now(CLOCK_REALTIME) - 5 * HOUR / 2, HOUR), Ok(0));
    expect!((poll(-1), call!(SYS_read, file, &mut count, 7)), (Ok(1), Err(EINVAL)));
    expect!((call!(SYS_read, file, &mut count, 8), count, poll(0)), (Ok(8), 3, Ok(0)));
    expect!((set(0, MILLISECOND, 0), poll(-1)), (Ok(0), Ok(1)));
    expect!((set(0, HOUR, 0), poll(0)), (Ok(0), Ok(0)));

    expect!(call!(SYS_fcntl, file, F_SETFL, 0), Ok(0));
    let (start, mut total) = (now(CLOCK_MONOTONIC), 0);
    expect!(set(0, 2 * MILLISECOND, 2 * MILLISECOND), Ok(0));
    while total < 10 {
        expect!(call!(SYS_read, file, &mut count, 8), Ok(8));
        total += count as i64;
    }
    check!(now(CLOCK_MONOTONIC) - start >= total * 2 * MILLISECOND);
    expect!(call!(SYS_close, file), Ok(0));
}
