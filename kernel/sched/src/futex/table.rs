//! Where the waiters of futexes are kept: one hash table, large enough that threads on different words seldom meet.

use super::watch::Watch;
use crate::futex_waiter::{Key, Wanted, status};
use crate::thread::Thread;
use crate::wake;
use alloc::boxed::Box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use spin::Once;
use tutti_arch::Lock;
use tutti_arch::machine::topology;
use tutti_base::SpinGuard;
use tutti_memory::fallible::try_filled;
use tutti_memory::{List, Shared};

const BUCKETS_PER_CORE: usize = 256;

static TABLE: Once<Box<[Bucket]>> = Once::new();

#[repr(align(64))]
pub struct Bucket {
    waiters: Lock<Lists>,
    /// The waiters, and the calls that may be about to add one. A wake that finds none writes nothing.
    interest: AtomicUsize,
}

struct Lists {
    /// The highest priority first, and then in the order in which they came.
    threads: List<Thread>,
    /// Those that wait on other futexes too. They are woken after the others.
    watches: List<Watch>,
}

pub fn init() {
    let length = (topology().cores().len() * BUCKETS_PER_CORE).next_power_of_two();
    let lists =
        || Lists { threads: List::new(|thread| &thread.futex.link), watches: List::new(|watch| &watch.link) };
    let empty = || Bucket { waiters: Lock::new(lists()), interest: 0.into() };
    TABLE.call_once(|| try_filled(length, empty).expect("there is memory at boot"));
}

fn table() -> &'static [Bucket] {
    TABLE.get().expect("the table is made at boot")
}

/// The number of a futex's bucket.
#[inline]
pub fn index_of(key: Key) -> usize {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let hash = ((key.object as u64).wrapping_mul(ODD).rotate_left(32) ^ key.offset).wrapping_mul(ODD);
    (hash >> (64 - table().len().ilog2())) as usize
}

/// Whether anybody may wait in a bucket. The caller has changed the word before.
#[inline]
pub fn has_interest(index: usize) -> bool {
    core::sync::atomic::fence(SeqCst);
    table()[index].interest.load(Relaxed) != 0
}

/// A locked bucket.
pub struct Waiters {
    index: usize,
    interest: &'static AtomicUsize,
    lists: SpinGuard<'static, Lists>,
}

impl Waiters {
    /// A waker changes the word and then reads the interest. This raises the interest before the word is read, so one
    /// of the two sees the other.
    #[inline]
    pub fn lock(index: usize) -> Self {
        let bucket = &table()[index];
        bucket.interest.fetch_add(1, SeqCst);
        Self { index, interest: &bucket.interest, lists: bucket.waiters.lock() }
    }

    /// Locks two buckets, in the order of their numbers. If they are the same, there is no second.
    pub fn lock_both(first: usize, second: usize) -> (Self, Option<Self>) {
        if second < first {
            let second = Self::lock(second);
            return (Self::lock(first), Some(second));
        }
        let locked = Self::lock(first);
        (locked, if second == first { None } else { Some(Self::lock(second)) })
    }

    /// Locks the bucket in which a thread is queued, if it is.
    pub fn of(thread: &Thread) -> Option<Self> {
        while thread.futex.status.load(SeqCst) == status::QUEUED {
            let waiters = Self::lock(thread.futex.bucket.load(Relaxed));
            // It may have been woken or requeued meanwhile.
            if thread.futex.status.load(SeqCst) == status::QUEUED
                && thread.futex.bucket.load(Relaxed) == waiters.index
            {
                return Some(waiters);
            }
        }
        None
    }

    #[inline]
    pub fn add(&mut self, thread: Shared<Thread>, key: Key, wanted: Wanted) {
        let priority = thread.effective_scheduling().priority;
        *thread.futex.wait.lock() = (key, wanted);
        thread.futex.bucket.store(self.index, Relaxed);
        thread.futex.status.store(status::QUEUED, Relaxed);
        self.interest.fetch_add(1, Relaxed);
        self.lists
            .threads
            .insert(thread, |other| priority == 0 || other.effective_scheduling().priority >= priority);
    }

    /// Those that wait on a futex, with what they want.
    pub fn on(&self, key: Key) -> impl Iterator<Item = (Shared<Thread>, Wanted)> {
        self.lists.threads.iter().filter_map(move |thread| {
            let (its_key, wanted) = *thread.futex.wait.lock();
            (its_key == key).then_some((thread, wanted))
        })
    }

    /// Takes out the first that waits on a futex for something that `matches`. It still counts as queued.
    #[inline]
    pub fn take(&mut self, key: Key, matches: impl Fn(Wanted) -> bool) -> Option<Shared<Thread>> {
        let is_wanted = |thread: &Thread| {
            let (its_key, wanted) = *thread.futex.wait.lock();
            its_key == key && matches(wanted)
        };
        let thread = self.lists.threads.extract_if(is_wanted).next()?;
        self.interest.fetch_sub(1, Relaxed);
        Some(thread)
    }

    pub fn remove(&mut self, thread: &Thread) {
        if self.lists.threads.remove(thread).is_some() {
            self.interest.fetch_sub(1, Relaxed);
        }
    }

    pub fn add_watch(&mut self, watch: Shared<Watch>) {
        self.interest.fetch_add(1, Relaxed);
        self.lists.watches.push_back(watch);
    }

    /// Takes out up to `limit` watches of a futex, in one pass, and returns how many.
    pub fn take_watches(&mut self, key: Key, limit: usize, mut each: impl FnMut(Shared<Watch>)) -> usize {
        let mut count = 0;
        for watch in self.lists.watches.extract_if(|watch| *watch.key.lock() == key).take(limit) {
            each(watch);
            count += 1;
        }
        self.interest.fetch_sub(count, Relaxed);
        count
    }

    pub fn remove_watch(&mut self, watch: &Watch) {
        if self.lists.watches.remove(watch).is_some() {
            self.interest.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Waiters {
    #[inline]
    fn drop(&mut self) {
        self.interest.fetch_sub(1, Relaxed);
    }
}

/// Tells a thread that has been taken out that it has what it wanted. Its bucket is still locked.
#[inline]
pub fn grant(thread: &Shared<Thread>) {
    thread.futex.status.store(status::WOKEN, SeqCst);
    wake::wake(thread);
}
