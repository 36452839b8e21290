//! Filling and emptying the magazines of named caches.

use super::magazine::{Magazine, SLOTS};
use super::record::{Record, outbox, own};
use crate::slab::Slab;
use crate::spill::KEPT_EMPTY;
use crate::{CoreHeap, Heap, Misuse, Platform};
use core::alloc::Layout;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

impl<P: Platform> Heap<P> {
    /// Gives the running core that magazine for `record`, if it should have one and there is memory. Never waits for
    /// another core.
    pub(super) fn add_magazine(&self, record: &Record, place: fn(&CoreHeap) -> usize) {
        let lacking = self.platform.with_core(|core| {
            self.enrol(core);
            record.limit > 0
                && record.magazines.get(place(core)).is_some_and(|slot| slot.load(Relaxed).is_null())
        });
        if !lacking {
            return;
        }
        let Some(new) = self.take_if_at_hand(Layout::new::<Magazine>()) else { return };
        // SAFETY: the memory was allocated for it.
        unsafe { new.cast().write(Magazine::default()) };
        // Where threads take turns at being one core, another may have come first.
        let added = self.platform.with_core(|core| {
            let _registry = self.caches.lock();
            let slot = &record.magazines[place(core)];
            slot.compare_exchange(ptr::null_mut(), new.as_ptr().cast(), Relaxed, Relaxed).is_ok()
        });
        if !added {
            // SAFETY: nobody has seen it.
            unsafe { self.give(new, Layout::new::<Magazine>()) };
        }
    }

    /// Fills the running core's magazine to just past the middle from the slabs that its node has, and pops it.
    pub(super) fn refill_magazine(&self, record: &Record) -> Option<NonNull<u8>> {
        self.platform.with_core(|core| {
            // SAFETY: the core is borrowed.
            let magazine = unsafe { record.magazine(own(core)) }?;
            let batch = &mut [None; SLOTS][..(record.limit / 2 + 1).saturating_sub(magazine.len())];
            let mut depot = record.depots[core.node.index()].lock();
            depot.refills += u64::from(depot.stocks[0].take_many(record.shape, batch) > 0);
            drop(depot);
            for &object in batch.iter().flatten() {
                // SAFETY: it has just come from the cache's slabs.
                unsafe { magazine.push(object, record.limit) };
            }
            magazine.pop()
        })
    }

    /// Sends all but `keep` objects back to their slabs, with one visit to each node. The caller may change `magazine`.
    pub(super) fn spill_magazine(&self, record: &Record, magazine: &Magazine, keep: usize) {
        let mut batch = &mut [NonNull::dangling(); SLOTS][..magazine.len().saturating_sub(keep)];
        for place in batch.iter_mut() {
            *place = magazine.pop().expect("the batch is no longer than the magazine");
        }
        while let Some(&first) = batch.first() {
            // SAFETY: a magazine holds only objects of its cache.
            let node = unsafe { Slab::around(first, record.shape.slab_bytes()) }.node();
            let mut depot = record.depots[node.index()].lock();
            // SAFETY: as above.
            let returned = unsafe { depot.stocks[0].put_many(record.shape, record.home(node).lane, batch) };
            let surplus = depot.stocks[0].surplus(KEPT_EMPTY);
            drop(depot);
            self.release_slabs(surplus);
            if let Some(object) = returned.freed_twice {
                self.platform.report(Misuse::DoubleFree, object.addr().get());
            }
            batch = &mut batch[..returned.left];
        }
    }

    /// Empties a core's magazine and takes it off its cache. The caller frees it.
    ///
    /// # Safety
    /// The caller holds the registry's lock, and has borrowed its core or is destroying the cache.
    unsafe fn detach(&self, record: &Record, place: usize) -> Option<NonNull<u8>> {
        // SAFETY: the caller holds the lock.
        self.spill_magazine(record, unsafe { record.magazine(place) }?, 0);
        NonNull::new(record.magazines[place].swap(ptr::null_mut(), Relaxed).cast())
    }

    /// Empties and frees the running core's magazines.
    pub(crate) fn drain_caches(&self) {
        let next = || {
            self.platform.with_core(|core| {
                let registry = self.caches.lock();
                let mut all =
                    registry.iter().flat_map(|record| [(record, own(core)), (record, outbox(core))]);
                // SAFETY: the core is borrowed, and the lock held.
                all.find_map(|(record, place)| unsafe { self.detach(record, place) })
            })
        };
        while let Some(magazine) = next() {
            // SAFETY: `add_magazine` allocated it, and nothing refers to it any more.
            unsafe { self.give(magazine, Layout::new::<Magazine>()) };
        }
    }

    /// Empties and frees all magazines of a cache.
    ///
    /// # Safety
    /// No core uses the cache now, or will again.
    pub(super) unsafe fn remove_magazines(&self, record: &Record) {
        let next = || {
            let _registry = self.caches.lock();
            // SAFETY: the lock is held, which also keeps out cores that drain.
            (0..record.magazines.len()).find_map(|place| unsafe { self.detach(record, place) })
        };
        while let Some(magazine) = next() {
            // SAFETY: `add_magazine` allocated it, and nothing refers to it any more.
            unsafe { self.give(magazine, Layout::new::<Magazine>()) };
        }
    }
}
