//! Futexes. Processes share no memory, so a futex is known by its address within its process.
#![forbid(unsafe_code)]

use super::{Blocked, block, wake};
use crate::arch::probe;
use crate::collections::{List, Shared};
use crate::cores::Lock;
use crate::process::{BadAddress, Task, Thread, links};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use crossbeam_utils::CachePadded;
use linux_raw_sys::errno::ETIMEDOUT;
use tutti_vm::Access;

const BUCKETS: usize = 16;

type Waiters = List<links::Waiting>;

pub struct Futexes([CachePadded<Lock<Waiters>>; BUCKETS]);

/// What a thread waits on. It changes only under the lock of that address's bucket.
#[derive(Default)]
pub struct Ticket {
    /// 0 when the thread is not in a futex call; no futex can be there.
    address: AtomicU64,
    bits: AtomicU32,
}

fn bucket_of(address: u64) -> usize {
    (address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % BUCKETS
}

impl Futexes {
    pub const fn new() -> Self {
        Self([const { CachePadded::new(Lock::new(List::new())) }; BUCKETS])
    }

    fn bucket(&self, address: u64) -> &Lock<Waiters> {
        &self.0[bucket_of(address)]
    }

    /// Wakes up to `limit` threads that wait on `address` for any of `bits`, and returns how many.
    pub fn wake(&self, address: u64, bits: u32, limit: usize) -> usize {
        wake_from(&mut self.bucket(address).lock(), address, bits, limit)
    }
}

fn wake_from(waiters: &mut Waiters, address: u64, bits: u32, limit: usize) -> usize {
    let wanted = |thread: &Thread| {
        thread.futex.address.load(Relaxed) == address && thread.futex.bits.load(Relaxed) & bits != 0
    };
    // If its deadline has just woken the thread, it will find itself gone from here, and count as woken.
    waiters.extract(limit, wanted, |thread| _ = wake(&thread, Blocked::Otherwise))
}

/// Blocks the thread if the word is as expected, and says whether it did. Faults are handled with no lock held.
pub fn wait(task: &Task, address: u64, expected: u32, bits: u32) -> Result<bool, BadAddress> {
    task.access(address, Access::Read, || {
        let mut waiters = task.process.futexes.bucket(address).lock();
        let blocks = probe::load_u32(address)? == expected;
        if blocks {
            task.thread.futex.address.store(address, Relaxed);
            task.thread.futex.bits.store(bits, Relaxed);
            block(task.thread, Blocked::Otherwise);
            waiters.push(task.thread.clone());
        }
        Some(blocks)
    })
}

/// Before a thread runs again: if it is still among the waiters, nobody woke it and its call has timed out.
pub(super) fn finish_wait(thread: &Shared<Thread>) {
    while let address @ 1.. = thread.futex.address.load(Relaxed) {
        let mut waiters = thread.process.futexes.bucket(address).lock();
        // It may have been requeued meanwhile.
        if thread.futex.address.compare_exchange(address, 0, Relaxed, Relaxed).is_ok()
            && waiters.remove(thread).is_some()
        {
            thread.context.lock().registers.rax = u64::from(ETIMEDOUT).wrapping_neg();
        }
    }
}

/// Wakes up to `woken` waiters of `from`, and moves up to `moved` more to `to`. Returns how many that makes, or
/// `None` if the word is not as expected.
pub fn requeue(
    task: &Task,
    [from, to]: [u64; 2],
    [woken, moved]: [usize; 2],
    expected: Option<u32>,
) -> Result<Option<usize>, BadAddress> {
    let (futexes, [source, target]) = (&task.process.futexes, [from, to].map(bucket_of));
    task.access(from, Access::Read, || {
        let mut low = futexes.0[source.min(target)].lock();
        let mut high = (source != target).then(|| futexes.0[source.max(target)].lock());
        if expected.is_some() && expected != Some(probe::load_u32(from)?) {
            return Some(None);
        }
        let (source, target) = match high.as_deref_mut() {
            Some(high) if source > target => (high, Some(&mut *low)),
            high => (&mut *low, high),
        };
        let (mut total, mut moving) = (wake_from(source, from, u32::MAX, woken), Waiters::new());
        total += source.extract(
            moved,
            |thread| thread.futex.address.load(Relaxed) == from,
            |thread| moving.push(thread),
        );
        let target = target.unwrap_or(source);
        while let Some(thread) = moving.pop() {
            thread.futex.address.store(to, Relaxed);
            target.push(thread);
        }
        Some(Some(total))
    })
}
