//! `futex`.

use super::time::{BAD_TIMES, MILLISECOND, lasts, now, span};
use libc::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Scope};
use tutti_usr::cases::Case;
use tutti_usr::sys::{Answer, Word};
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    value_is_compared,
    timeouts,
    wake_counts,
    woken_before_the_timeout,
    bitsets,
    requeue,
    timeout_after_requeue,
    no_wake_is_lost,
    bad_arguments,
];

const WAIT: i32 = FUTEX_WAIT | FUTEX_PRIVATE_FLAG;
const WAKE: i32 = FUTEX_WAKE | FUTEX_PRIVATE_FLAG;
const WAIT_BITSET: i32 = FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG;
const WAKE_BITSET: i32 = FUTEX_WAKE_BITSET | FUTEX_PRIVATE_FLAG;
const REQUEUE: i32 = FUTEX_REQUEUE | FUTEX_PRIVATE_FLAG;
const CMP_REQUEUE: i32 = FUTEX_CMP_REQUEUE | FUTEX_PRIVATE_FLAG;
const ALL: i32 = i32::MAX;
const ANY: u32 = u32::MAX;

fn wake(word: &AtomicU32, count: i32) -> Answer {
    call!(SYS_futex, word, WAKE, count)
}

/// Puts a thread to sleep on `word` for each bitset. A requeue from the word to itself counts the sleepers.
fn park<'a>(scope: &'a Scope<'a, '_>, word: &'a AtomicU32, bitsets: &[u32]) {
    let (value, count) = (word.load(SeqCst), bitsets.len());
    // Threads that are starting wake each other inside Linux, and a late wake would lift a sleeper out of its
    // queue for a moment. So none sleeps until all have started, and the starter is done.
    let starting = Arc::new(AtomicUsize::new(count + 1));
    for &bits in bitsets {
        let starting = starting.clone();
        scope.spawn(move || {
            starting.fetch_sub(1, SeqCst);
            cores::yield_until(|| starting.load(SeqCst) == 0);
            expect!(call!(SYS_futex, word, WAIT_BITSET, value, 0, 0, bits), Ok(0));
        });
    }
    starting.fetch_sub(1, SeqCst);
    cores::yield_until(|| {
        call!(SYS_futex, word, CMP_REQUEUE, 0, ALL, word, value).expect("requeue") == count
    });
}

fn value_is_compared() {
    let word = AtomicU32::new(5);
    expect!(call!(SYS_futex, &word, WAIT, 6), Err(EAGAIN));
    expect!(call!(SYS_futex, &word, FUTEX_WAIT, 6), Err(EAGAIN));
    expect!(call!(SYS_futex, &word, WAIT_BITSET, 6, &span(0), 0, ANY), Err(EAGAIN));
    // Only 32 bits of the value count.
    expect!(call!(SYS_futex, &word, WAIT, 0x7_0000_0005_u64, &span(0)), Err(ETIMEDOUT));
    expect!(wake(&word, ALL), Ok(0));
}

fn timeouts() {
    let (word, time) = (AtomicU32::new(0), 15 * MILLISECOND);
    expect!(lasts(time, || call!(SYS_futex, &word, WAIT, 0, &span(time))), Err(ETIMEDOUT));
    for (clock, flag) in [(CLOCK_MONOTONIC, 0), (CLOCK_REALTIME, FUTEX_CLOCK_REALTIME)] {
        let deadline = now(clock) + time;
        expect!(call!(SYS_futex, &word, WAIT_BITSET | flag, 0, &span(deadline), 0, ANY), Err(ETIMEDOUT));
        check!(now(clock) >= deadline);
        expect!(call!(SYS_futex, &word, WAIT_BITSET | flag, 0, &span(1), 0, ANY), Err(ETIMEDOUT));
    }
    expect!(wake(&word, ALL), Ok(0));
}

fn wake_counts() {
    let words = [const { AtomicU32::new(0) }; 2];
    thread::scope(|scope| {
        park(scope, &words[0], &[ANY; 6]);
        expect!(wake(&words[1], ALL), Ok(0));
        expect!(wake(&words[0], 1), Ok(1));
        expect!(wake(&words[0], 2), Ok(2));
        expect!(wake(&words[0], ALL), Ok(3));
    });
}

/// The longest timeouts must not wrap round into the past.
fn woken_before_the_timeout() {
    let word = AtomicU32::new(0);
    for (operation, seconds) in [(WAIT, 3600), (WAIT, i64::MAX), (WAIT_BITSET, i64::MAX)] {
        thread::scope(|scope| {
            let waiter = scope.spawn(|| call!(SYS_futex, &word, operation, 0, &[seconds, 0], 0, ANY));
            cores::yield_until(|| waiter.is_finished() || wake(&word, 1) == Ok(1));
            expect!(waiter.join().expect("join"), Ok(0));
        });
    }
}

fn bitsets() {
    let word = AtomicU32::new(0);
    thread::scope(|scope| {
        park(scope, &word, &[0b001, 0b010, 0b011, 0b100, 1 << 31]);
        expect!(call!(SYS_futex, &word, WAKE_BITSET, ALL, 0, 0, 0b1000), Ok(0));
        expect!(call!(SYS_futex, &word, WAKE_BITSET, ALL, 0, 0, 0b010), Ok(2));
        expect!(call!(SYS_futex, &word, WAKE_BITSET, 1, 0, 0, 0b100), Ok(1));
        expect!(wake(&word, ALL), Ok(2));
    });
}

fn requeue() {
    let (from, to) = (AtomicU32::new(9), AtomicU32::new(0));
    thread::scope(|scope| {
        park(scope, &from, &[ANY; 7]);
        expect!(call!(SYS_futex, &from, CMP_REQUEUE, 1, 2, &to, 8), Err(EAGAIN));
        expect!(call!(SYS_futex, &from, CMP_REQUEUE, 1, 2, &to, 9), Ok(3));
        expect!(call!(SYS_futex, &from, REQUEUE, 1, 1, &to), Ok(2));
        expect!(wake(&to, ALL), Ok(3));
        expect!(wake(&from, ALL), Ok(2));
    });
}

/// A waiter that times out has to leave the queue that it was moved to.
fn timeout_after_requeue() {
    let (from, to, moved) = (AtomicU32::new(0), AtomicU32::new(0), AtomicU32::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while moved.load(SeqCst) == 0 {
                expect!(call!(SYS_futex, &from, WAIT, 0, &span(20 * MILLISECOND)), Err(ETIMEDOUT));
            }
        });
        cores::yield_until(|| call!(SYS_futex, &from, CMP_REQUEUE, 0, 1, &to, 0).expect("requeue") == 1);
        moved.store(1, SeqCst);
    });
    expect!((wake(&from, ALL), wake(&to, ALL)), (Ok(0), Ok(0)));
}

/// Two cores hand a word to and fro. A lost wake stops both for ever.
fn no_wake_is_lost() {
    const TURNS: u32 = 1000;
    let (all, turn) = (cores::allowed(), AtomicU32::new(0));
    cores::on_each(&[all[0], all[all.len() - 1]], |index| {
        for mine in (index as u32..TURNS).step_by(2) {
            while turn.load(SeqCst) != mine {
                check!(matches!(call!(SYS_futex, &turn, WAIT, mine - 1), Ok(0) | Err(EAGAIN)));
            }
            turn.store(mine + 1, SeqCst);
            check!(wake(&turn, 1).is_ok());
        }
    });
    expect!(turn.load(SeqCst), TURNS);
}

fn bad_arguments() {
    let words = [const { AtomicU32::new(0) }; 2];
    let (word, misaligned) = (&words[0], (&words).word() + 1);
    expect!(call!(SYS_futex, misaligned, WAIT, 1), Err(EINVAL));
    expect!(call!(SYS_futex, misaligned, WAKE, 1), Err(EINVAL));
    expect!(call!(SYS_futex, word, REQUEUE, 1, 1, misaligned), Err(EINVAL));
    expect!(call!(SYS_futex, word, WAIT_BITSET, 0, 0, 0, 0), Err(EINVAL));
    expect!(call!(SYS_futex, word, WAKE_BITSET, 1, 0, 0, 0), Err(EINVAL));
    expect!(call!(SYS_futex, word, CMP_REQUEUE, -1, 1, &words[1], 0), Err(EINVAL));
    expect!(call!(SYS_futex, word, CMP_REQUEUE, 1, -1, &words[1], 0), Err(EINVAL));
    expect!(call!(SYS_futex, word, 99, 0), Err(ENOSYS));
    expect!(call!(SYS_futex, word, WAKE | FUTEX_CLOCK_REALTIME, 1), Err(ENOSYS));
    for time in BAD_TIMES {
        expect!(call!(SYS_futex, word, WAIT, 0, &time), Err(EINVAL));
    }
}
