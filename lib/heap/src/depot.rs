//! The slabs of one class or cache on one node.
//!
//! Slabs belong to a node, not to a core, so no memory is ever stuck behind a core that sleeps.

use crate::slab::{Change, List, Slab};
use core::ptr::NonNull;
use tutti_base::{SpinGuard, SpinLock};

/// A cache line to itself, so that classes do not contend with each other.
#[repr(align(64))]
pub struct Depot(SpinLock<Stock>);

/// Full slabs are in no list: a free finds them by address.
pub struct Stock {
    partial: List,
    empty: List,
    empties: u32,
    pub slabs: u32,
    /// Objects with callers or in magazines.
    pub out: usize,
    pub refills: u64,
    pub remote_frees: u64,
    pub lock_waits: u64,
}

impl Depot {
    pub const fn new() -> Self {
        Self(SpinLock::new(Stock {
            partial: List::new(),
            empty: List::new(),
            empties: 0,
            slabs: 0,
            out: 0,
            refills: 0,
            remote_frees: 0,
            lock_waits: 0,
        }))
    }

    #[inline]
    pub fn lock(&self) -> SpinGuard<'_, Stock> {
        self.lock_noting_wait().0
    }

    /// Takes the lock, and says whether another core had it.
    #[inline]
    pub fn lock_noting_wait(&self) -> (SpinGuard<'_, Stock>, bool) {
        self.0.try_lock().map_or_else(|| (self.wait(), true), |stock| (stock, false))
    }

    #[cold]
    fn wait(&self) -> SpinGuard<'_, Stock> {
        let mut stock = self.0.lock();
        stock.lock_waits += 1;
        stock
    }
}

impl Stock {
    /// Adds an empty slab.
    #[inline]
    pub fn add(&mut self, slab: Slab) {
        self.slabs += 1;
        self.empties += 1;
        self.empty.push(slab);
    }

    /// The slab to allocate from, at the head of `partial`.
    #[inline]
    fn open_slab(&mut self) -> Option<Slab> {
        self.partial.first().or_else(|| {
            let slab = self.empty.pop()?;
            self.empties -= 1;
            self.partial.push(slab);
            Some(slab)
        })
    }

    #[inline]
    fn took(&mut self, slab: Slab, count: usize) {
        self.out += count;
        if slab.is_full() {
            self.partial.pop();
        }
    }

    pub fn take_one(&mut self) -> Option<NonNull<u8>> {
        let slab = self.open_slab()?;
        slab.take_one().inspect(|_| self.took(slab, 1))
    }

    /// Fills `out` from its back as far as the slabs go, and says how far that is.
    #[inline]
    pub fn take_many(&mut self, out: &mut [NonNull<u8>]) -> usize {
        let mut taken = 0;
        while taken < out.len()
            && let Some(slab) = self.open_slab()
        {
            let room = out.len() - taken;
            let count = slab.take_many(&mut out[..room]);
            self.took(slab, count);
            taken += count;
        }
        self.refills += u64::from(taken > 0);
        taken
    }

    /// Files `slab`, which has just got one object back.
    #[inline]
    pub fn regained(&mut self, slab: Slab, change: Change) {
        self.out -= 1;
        if change.was_full {
            self.partial.push(slab);
        }
        if change.now_empty {
            self.partial.remove(slab);
            self.empty.push(slab);
            self.empties += 1;
        }
    }

    /// Gives up all empty slabs but `keep`.
    #[inline]
    pub fn surplus(&mut self, keep: u32) -> List {
        let mut surplus = List::new();
        while self.empties > keep
            && let Some(slab) = self.empty.pop()
        {
            self.empties -= 1;
            self.slabs -= 1;
            surplus.push(slab);
        }
        surplus
    }
}
