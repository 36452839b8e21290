//! Clocks and sleeps. The only claim about durations is that a sleep is never too short.

use libc::*;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    clocks,
    clocks_by_id,
    wall_clocks_agree,
    monotonic_across_cores,
    sleeps,
    many_sleepers,
    bad_arguments
];

pub const MILLISECOND: i64 = 1_000_000;
const SECOND: i64 = 1000 * MILLISECOND;
pub const BAD_TIMES: [[i64; 2]; 3] = [[0, SECOND], [0, -1], [-1, 0]];

/// A `timespec` of so many nanoseconds.
pub fn span(nanoseconds: i64) -> [i64; 2] {
    [nanoseconds / SECOND, nanoseconds % SECOND]
}

/// A clock's reading in nanoseconds.
pub fn now(clock: i32) -> i64 {
    let mut time = [-1i64; 2];
    expect!((clock, call!(SYS_clock_gettime, clock, &mut time)), (clock, Ok(0)));
    check!((0..SECOND).contains(&time[1]));
    time[0] * SECOND + time[1]
}

/// Runs `wait`, and checks that this takes at least so many nanoseconds.
#[track_caller]
pub fn lasts<T>(at_least: i64, wait: impl FnOnce() -> T) -> T {
    let start = now(CLOCK_MONOTONIC);
    let result = wait();
    expect!((now(CLOCK_MONOTONIC) - start).min(at_least), at_least);
    result
}

fn clocks_by_id() {
    let (mut thread, mut process) = (0, 0);
    // SAFETY: both calls only write the id.
    let statuses =
        unsafe { [pthread_getcpuclockid(pthread_self(), &mut thread), clock_getcpuclockid(0, &mut process)] };
    expect!(statuses, [0; 2]);
    for (by_id, own) in [(thread, CLOCK_THREAD_CPUTIME_ID), (process, CLOCK_PROCESS_CPUTIME_ID)] {
        check!([now(own), now(by_id), now(own)].is_sorted());
    }
}

fn clocks() {
    let elapsed = [CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_RAW, CLOCK_BOOTTIME];
    let others =
        [CLOCK_REALTIME_COARSE, CLOCK_MONOTONIC_COARSE, CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID];
    for clock in elapsed.into_iter().chain(others) {
        let mut step = [-1i64; 2];
        expect!((clock, call!(SYS_clock_getres, clock, &mut step)), (clock, Ok(0)));
        check!(step[0] == 0 && (1..=10 * MILLISECOND).contains(&step[1]));
        expect!(call!(SYS_clock_getres, clock, 0), Ok(0));
        let start = now(clock);
        cores::spin_until(|| start < 0 || now(clock) > start);
    }
}

fn wall_clocks_agree() {
    let (mut day, mut stored) = ([0i64; 2], 0usize);
    let before = now(CLOCK_REALTIME);
    expect!(call!(SYS_gettimeofday, &mut day, 0), Ok(0));
    let seconds = call!(SYS_time, &mut stored);
    let after = now(CLOCK_REALTIME);
    check!((before / 1000..=after / 1000).contains(&(day[0] * 1_000_000 + day[1])));
    expect!(seconds, Ok(stored));
    // `time` may read a coarse clock.
    check!((before / SECOND - 1..=after / SECOND).contains(&(stored as i64)));
    const YEAR_2020: i64 = 1_577_836_800;
    check!(day[0] > YEAR_2020);
}

fn monotonic_across_cores() {
    let latest = AtomicI64::new(0);
    cores::on_each(&cores::allowed(), |_| {
        check!((0..500).all(|_| {
            let (earlier, time) = (latest.load(SeqCst), now(CLOCK_MONOTONIC));
            latest.fetch_max(time, SeqCst);
            time >= earlier
        }));
    });
}

fn sleeps() {
    for time in [0, 1, MILLISECOND / 3, 25 * MILLISECOND] {
        expect!(lasts(time, || call!(SYS_nanosleep, &span(time), 0)), Ok(0));
        for clock in [CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_BOOTTIME] {
            expect!(lasts(time, || call!(SYS_clock_nanosleep, clock, 0, &span(time), 0)), Ok(0));
            let deadline = now(clock) + time;
            expect!(call!(SYS_clock_nanosleep, clock, TIMER_ABSTIME, &span(deadline), 0), Ok(0));
            check!(now(clock) >= deadline);
        }
    }
    expect!(call!(SYS_clock_nanosleep, CLOCK_REALTIME, TIMER_ABSTIME, &span(1), 0), Ok(0));
}

/// One core's timer has to serve deadlines that arrive in no order.
fn many_sleepers() {
    cores::on_each(&[cores::allowed()[0]; 12], |index| {
        let time = (index as i64 * 7 % 12 + 1) * 4 * MILLISECOND;
        expect!(lasts(time, || call!(SYS_nanosleep, &span(time), 0)), Ok(0));
    });
}

fn bad_arguments() {
    for time in BAD_TIMES {
        expect!(call!(SYS_nanosleep, &time, 0), Err(EINVAL));
        expect!(call!(SYS_clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, &time, 0), Err(EINVAL));
    }
    expect!(call!(SYS_clock_gettime, 99, &mut span(0)), Err(EINVAL));
    expect!(call!(SYS_clock_getres, 99, &mut span(0)), Err(EINVAL));
    expect!(call!(SYS_clock_nanosleep, 99, 0, &span(0), 0), Err(EINVAL));
}
