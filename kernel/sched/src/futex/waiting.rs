//! Plain waits and wake-ups.

use super::key::Futex;
use super::lending;
use super::table::{self, Waiters};
use super::watch::Watch;
use crate::futex_waiter::{Key, Wanted, status};
use crate::thread::Thread;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::{EAGAIN, EINVAL};
use tutti_arch::UserAddr;
use tutti_memory::{Errno, List, Shared, copy};
use tutti_vm::Access;

/// How far the running thread's wait has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    /// It has not begun.
    Idle,
    /// The thread waits to be woken, or to be requeued.
    Waiting,
    /// It waits for a lock.
    Locking,
    /// It has been woken, or given the lock. [`cancel`] ends the wait.
    Woken,
}

/// That of a thread.
#[inline]
pub fn status(thread: &Thread) -> Status {
    match thread.futex.status.load(SeqCst) {
        status::IDLE => Status::Idle,
        status::WOKEN => Status::Woken,
        _ if thread.futex.wait.lock().1 == Wanted::Lock => Status::Locking,
        _ => Status::Waiting,
    }
}

/// Ends the running thread's wait, and says how far it had come.
#[inline]
pub fn cancel(thread: &Shared<Thread>) -> Status {
    let waiters = Waiters::of(thread);
    let reached = status(thread);
    if let Some(mut waiters) = waiters {
        waiters.remove(thread);
        lending::set_owner(thread, None);
    }
    thread.futex.status.store(status::IDLE, Relaxed);
    reached
}

#[inline]
fn enqueue(thread: &Shared<Thread>, futex: Futex, expected: u32, wanted: Wanted) -> Result<(), Errno> {
    let queued = copy::access(futex.word, Access::Read, || {
        // A call that fails touches no bucket.
        if futex.word.load_u32()? != expected {
            return Ok(false);
        }
        let mut waiters = Waiters::lock(table::index_of(futex.key));
        let is_as_expected = futex.word.load_u32()? == expected;
        if is_as_expected {
            waiters.add(thread.clone(), futex.key, wanted);
        }
        Ok(is_as_expected)
    })?;
    if queued { Ok(()) } else { Err(EAGAIN) }
}

/// Queues the running thread for a wake-up with any of `bits`, if the word is as expected.
pub fn wait(thread: &Shared<Thread>, futex: Futex, expected: u32, bits: u32) -> Result<(), Errno> {
    enqueue(thread, futex, expected, Wanted::Bits(bits))
}

/// The same, to be [moved on](super::lock::requeue) to a lock.
pub fn wait_for_requeue(
    thread: &Shared<Thread>,
    futex: Futex,
    expected: u32,
    lock: Key,
) -> Result<(), Errno> {
    enqueue(thread, futex, expected, Wanted::Requeue(lock))
}

/// Takes out up to `limit` that wait for any of `bits`, and returns how many. Those that wait for a lock are not to be
/// had in this way.
#[inline]
fn take_each(
    waiters: &mut Waiters,
    key: Key,
    bits: u32,
    limit: usize,
    mut each: impl FnMut(Shared<Thread>),
) -> Result<usize, Errno> {
    for count in 0..limit {
        match waiters.take(key, |wanted| matches!(wanted, Wanted::Bits(its) if its & bits != 0)) {
            Some(thread) => each(thread),
            None if waiters.on(key).any(|(_, wanted)| !matches!(wanted, Wanted::Bits(_))) => {
                return Err(EINVAL);
            }
            None => return Ok(count),
        }
    }
    Ok(limit)
}

/// Wakes up to `limit` threads that wait for any of `bits`, and returns how many.
#[inline]
pub fn wake(key: Key, bits: u32, limit: usize) -> Result<usize, Errno> {
    let index = table::index_of(key);
    if !table::has_interest(index) {
        return Ok(0);
    }
    wake_in(&mut Waiters::lock(index), key, bits, limit)
}

#[inline]
fn wake_in(waiters: &mut Waiters, key: Key, bits: u32, limit: usize) -> Result<usize, Errno> {
    let count = take_each(waiters, key, bits, limit, |thread| table::grant(&thread))?;
    if count == limit {
        return Ok(count);
    }
    let grant = |watch: Shared<Watch>| {
        watch.is_woken.store(true, SeqCst);
        crate::wake::wake(&watch.thread);
    };
    Ok(count + waiters.take_watches(key, limit - count, grant))
}

/// Wakes one that waits on a word of the running thread's memory, in whichever process.
pub fn wake_shared(thread: &Thread, word: UserAddr) {
    if let Ok(futex) = Futex::at(thread, word, false) {
        _ = wake(futex.key, u32::MAX, 1);
    }
}

/// Wakes up to `to_wake` waiters of `from`, and moves up to `to_move` more to `to`, if the word is as expected.
/// Returns how many that makes.
pub fn requeue(
    from: Futex,
    to: Key,
    [to_wake, to_move]: [usize; 2],
    expected: Option<u32>,
) -> Result<usize, Errno> {
    copy::access(from.word, Access::Read, || {
        let (mut leaving, mut arriving) = Waiters::lock_both(table::index_of(from.key), table::index_of(to));
        if let Some(expected) = expected
            && from.word.load_u32()? != expected
        {
            return Ok(Err(EAGAIN));
        }
        let woken = wake_in(&mut leaving, from.key, u32::MAX, to_wake);
        let mut moving = List::new(|thread: &Thread| &thread.futex.link);
        let moved = take_each(&mut leaving, from.key, u32::MAX, to_move, |thread| moving.push_back(thread));
        while let Some(thread) = moving.pop_front() {
            let wanted = thread.futex.wait.lock().1;
            arriving.as_mut().unwrap_or(&mut leaving).add(thread, to, wanted);
        }
        let watches =
            move_watches(&mut leaving, arriving.as_mut(), [from.key, to], to_move - moved.unwrap_or(to_move));
        Ok(woken.and_then(|woken| Ok(woken + moved? + watches)))
    })?
}

/// Moves up to `limit` watches to another futex, whose bucket may be the same, and returns how many.
fn move_watches(
    leaving: &mut Waiters,
    arriving: Option<&mut Waiters>,
    [from, to]: [Key; 2],
    limit: usize,
) -> usize {
    let mut moving = List::new(|watch: &Watch| &watch.link);
    let count = leaving.take_watches(from, limit, |watch| moving.push_back(watch));
    let arriving = arriving.unwrap_or(leaving);
    while let Some(watch) = moving.pop_front() {
        *watch.key.lock() = to;
        arriving.add_watch(watch);
    }
    count
}
