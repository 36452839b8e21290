//! Futexes between processes, robust lists, and locks with priority inheritance.

use super::common::*;
use libc::*;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::memory::{PAGE, READ_WRITE, Region, map_shared};
use tutti_usr::sys::{Answer, Word};
use tutti_usr::{call, cases, check, child, expect};

pub const CASES: &[Case] = cases![
    a_file_is_one_futex_at_any_address,
    private_memory_is_not_shared_by_a_fork,
    inaccessible_words,
    waiting_on_several,
    a_killed_owner_releases_its_robust_locks,
    inheriting_locks_exclude,
    inheriting_lock_errors,
    a_waiter_inherits_from_an_owner_that_ends,
    requeue_to_a_lock,
];

const WAITERS: u32 = 1 << 31;
const OWNER_DIED: u32 = 1 << 30;

pub fn lock(word: &AtomicU32) -> Answer {
    if word.compare_exchange(0, tid(), SeqCst, SeqCst).is_ok() {
        Ok(0)
    } else {
        call!(SYS_futex, word, FUTEX_LOCK_PI, 0, 0)
    }
}

pub fn unlock(word: &AtomicU32) -> Answer {
    if word.compare_exchange(tid(), 0, SeqCst, SeqCst).is_ok() {
        Ok(0)
    } else {
        call!(SYS_futex, word, FUTEX_UNLOCK_PI)
    }
}

pub fn await_waiter(word: &AtomicU32) {
    sleep_until(|| word.load(SeqCst) & WAITERS != 0);
}

fn a_file_is_one_futex_at_any_address() {
    let file = call!(SYS_memfd_create, c"words", 0).unwrap();
    expect!(call!(SYS_ftruncate, file, 2 * PAGE), Ok(0));
    let map = |bytes: usize, offset: usize| {
        call!(SYS_mmap, 0, bytes, READ_WRITE, MAP_SHARED, file, offset).unwrap()
    };
    let id =
        start_child(|| expect!(call!(SYS_futex, &words_at(map(PAGE, PAGE))[3], FUTEX_WAIT, 0, 0), Ok(0)));
    let whole = map(2 * PAGE, 0);
    let word = &words_at(whole + PAGE)[3];
    await_sleepers(word, 1);
    expect!(call!(SYS_futex, &words_at(whole)[3], FUTEX_WAKE, 1), Ok(0));
    expect!(call!(SYS_futex, word, FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1), Ok(0));
    expect!(call!(SYS_futex, word, FUTEX_WAKE, 1), Ok(1));
    finish_child(id);
    expect!((call!(SYS_munmap, whole, 2 * PAGE), call!(SYS_close, file)), (Ok(0), Ok(0)));
}

fn private_memory_is_not_shared_by_a_fork() {
    let (word, [asleep, ..]) = (AtomicU32::new(0), shared_words());
    let id = start_child(|| {
        thread::scope(|scope| {
            scope.spawn(|| expect!(call!(SYS_futex, &word, FUTEX_WAIT, 0, 0), Ok(0)));
            await_sleepers(&word, 1);
            expect!(call!(SYS_futex, asleep, FUTEX_WAIT, 0, 0), Ok(0));
            expect!(call!(SYS_futex, &word, FUTEX_WAKE, 1), Ok(1));
        });
    });
    await_sleepers(asleep, 1);
    expect!(call!(SYS_futex, &word, FUTEX_WAKE, 1), Ok(0));
    expect!(call!(SYS_futex, asleep, FUTEX_WAKE, 1), Ok(1));
    finish_child(id);
}

fn inaccessible_words() {
    let (word, forbidden) = (AtomicU32::new(0), Region::with(PAGE, PROT_NONE, 0).unwrap());
    expect!(call!(SYS_futex, &word, FUTEX_CMP_REQUEUE, 1, 1, forbidden.start, 0), Err(EFAULT));
    expect!(call!(SYS_futex, forbidden.start, FUTEX_WAKE, 1), Err(EFAULT));
    expect!(call!(SYS_futex, forbidden.start, FUTEX_WAKE | FUTEX_PRIVATE_FLAG, 1), Ok(0));
    expect!(call!(SYS_futex, forbidden.start, FUTEX_LOCK_PI | FUTEX_PRIVATE_FLAG, 0, 0), Err(EFAULT));
}

fn waiting_on_several() {
    let [first, second, third, ..] = shared_words();
    let wait = |expected: usize, flags: usize, until: usize| {
        let list = [[0, first.word(), 2], [expected, second.word(), flags]];
        call!(SYS_futex_waitv, &list, 2, 0, until, CLOCK_MONOTONIC)
    };
    let soon = span(now(CLOCK_MONOTONIC) + MILLISECOND);
    expect!([wait(1, 2, 0), wait(0, 0, 0), wait(0, 2, (&soon).word())], [EAGAIN, EINVAL, ETIMEDOUT].map(Err));
    let wake = |word: &AtomicU32| call!(SYS_futex, word, FUTEX_WAKE, 9);
    expect!(wake(first), Ok(0));
    let waiter = start_child(|| expect!(wait(0, 2, 0), Ok(1)));
    await_sleepers(second, 1);
    expect!(call!(SYS_futex, second, FUTEX_CMP_REQUEUE, 0, 1, third, 0), Ok(1));
    expect!([second, third].map(wake), [Ok(0), Ok(1)]);
    finish_child(waiter);
    let victim = start_child(|| _ = wait(0, 2, 0));
    await_sleepers(second, 1);
    child::kill(victim);
    child::wait(victim);
    expect!([first, second].map(wake), [Ok(0); 2]);
}

/// The list has a held lock and another's, and then runs in a circle. A third is pending.
fn a_killed_owner_releases_its_robust_locks() {
    let page = map_shared(0, PAGE, 0).unwrap();
    let (words, entry) = (words_at(page), |index: usize| page + 64 + 8 * index);
    let (held, foreign, pending, ready) = (&words[0], &words[2], &words[4], &words[6]);
    let owner = start_child(|| {
        tutti_usr::memory::poke(entry(0), entry(1) as u64);
        tutti_usr::memory::poke(entry(1), entry(1) as u64);
        let (head, mut told) = ([entry(0), -64isize as usize, entry(2)], [0usize; 2]);
        expect!(call!(SYS_set_robust_list, &head, 24), Ok(0));
        expect!(call!(SYS_get_robust_list, 0, &mut told[0], &mut told[1]), Ok(0));
        if told == [(&head).word(), 24] {
            held.store(tid() | WAITERS, SeqCst);
            foreign.store(tid() + 1, SeqCst);
            pending.store(tid(), SeqCst);
        }
        _ = call!(SYS_futex, ready, FUTEX_WAIT, 0, 0);
    });
    await_sleepers(ready, 1);
    let waiter = start_child(|| expect!(call!(SYS_futex, held, FUTEX_WAIT, held.load(SeqCst), 0), Ok(0)));
    await_sleepers(held, 1);
    child::kill(owner);
    child::wait(owner);
    finish_child(waiter);
    expect!(
        [held, foreign, pending].map(|word| word.load(SeqCst)),
        [WAITERS | OWNER_DIED, owner as u32 + 1, OWNER_DIED]
    );
}

fn inheriting_locks_exclude() {
    let [word, count, ..] = shared_words();
    let work = || {
        for _ in 0..200 {
            expect!(lock(word), Ok(0));
            let before = count.load(SeqCst);
            thread::yield_now();
            count.store(before + 1, SeqCst);
            expect!(unlock(word), Ok(0));
        }
    };
    [(); 3].map(|()| start_child(work)).into_iter().for_each(finish_child);
    expect!([word, count].map(|word| word.load(SeqCst)), [0, 600]);
}

fn inheriting_lock_errors() {
    let (first, second) = (AtomicU32::new(0), AtomicU32::new(0));
    expect!(call!(SYS_futex, &first, FUTEX_UNLOCK_PI), Err(EPERM));
    expect!(call!(SYS_futex, &AtomicU32::new(OWNER_DIED - 1), FUTEX_LOCK_PI, 0, 0), Err(ESRCH));
    expect!((call!(SYS_futex, &first, FUTEX_TRYLOCK_PI), first.load(SeqCst)), (Ok(0), tid()));
    expect!(lock(&first), Err(EDEADLK));
    thread::scope(|scope| {
        let attempts = scope.spawn(|| {
            expect!(call!(SYS_futex, &first, FUTEX_TRYLOCK_PI), Err(EAGAIN));
            let soon = span(now(CLOCK_REALTIME) + 5 * MILLISECOND);
            expect!(call!(SYS_futex, &first, FUTEX_LOCK_PI, 0, &soon), Err(ETIMEDOUT));
        });
        attempts.join().unwrap();
        scope.spawn(|| expect!([lock(&second), lock(&first), unlock(&first), unlock(&second)], [Ok(0); 4]));
        sleep_until(|| call!(SYS_futex, &first, FUTEX_WAKE, 1) == Err(EINVAL));
        expect!(lock(&second), Err(EDEADLK));
        expect!(unlock(&first), Ok(0));
    });
}

fn a_waiter_inherits_from_an_owner_that_ends() {
    let [word, ..] = shared_words();
    let owner = start_child(|| {
        expect!(lock(word), Ok(0));
        sleep_until(|| call!(SYS_futex, word, FUTEX_WAKE, 1) == Err(EINVAL));
    });
    sleep_until(|| word.load(SeqCst) != 0);
    expect!(lock(word), Ok(0));
    expect!(word.load(SeqCst) & !WAITERS, tid() | OWNER_DIED);
    expect!((unlock(word), word.load(SeqCst)), (Ok(0), 0));
    finish_child(owner);
}

fn requeue_to_a_lock() {
    let (condition, mutex) = (AtomicU32::new(0), AtomicU32::new(0));
    expect!(call!(SYS_futex, &condition, FUTEX_WAIT_REQUEUE_PI, 0, 0, &condition), Err(EINVAL));
    expect!(call!(SYS_futex, &condition, FUTEX_CMP_REQUEUE_PI, 2, 0, &mutex, 0), Err(EINVAL));
    expect!(call!(SYS_futex, &condition, FUTEX_CMP_REQUEUE_PI, 1, 0, &mutex, 1), Err(EAGAIN));
    for is_held in [false, true] {
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    expect!(call!(SYS_futex, &condition, FUTEX_WAIT_REQUEUE_PI, 0, 0, &mutex), Ok(0));
                    expect!((mutex.load(SeqCst) & !WAITERS, unlock(&mutex)), (tid(), Ok(0)));
                });
            }
            check!(!is_held || lock(&mutex) == Ok(0));
            let mut moved = 0;
            sleep_until(|| {
                moved += call!(SYS_futex, &condition, FUTEX_CMP_REQUEUE_PI, 1, i32::MAX, &mutex, 0).unwrap();
                moved == 3
            });
            check!(!is_held || unlock(&mutex) == Ok(0));
        });
        expect!(mutex.load(SeqCst), 0);
    }
}
