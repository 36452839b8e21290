//! What the heap knows of each named cache.

use super::Growth;
use super::magazine::Magazine;
use crate::CoreHeap;
use crate::depot::Depot;
use crate::row::Row;
use crate::shape::Shape;
use crate::slab::Home;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use core::{cell::Cell, ptr, ptr::NonNull};
use tutti_base::{MAX_NODES, NodeId};

/// Two for each of 512 cores. Any others take the depot's lock on every call.
const MAGAZINES: usize = 1024;

/// The place of the magazine that a core allocates from.
#[inline(always)]
pub(super) fn own(core: &CoreHeap) -> usize {
    // A core with no number yet has `usize::MAX`, which this leaves out of range.
    core.number << 1
}

/// The place of the one in which it gathers the objects of other nodes.
pub(super) fn outbox(core: &CoreHeap) -> usize {
    own(core) | 1
}

#[repr(C)]
pub struct Record {
    pub depots: [Depot<1>; MAX_NODES],
    /// By [`own`] and [`outbox`]. A pointer changes only under the registry's lock. Its core follows it without
    /// that lock, since nobody else takes the magazine away while the cache can be used.
    pub(super) magazines: [AtomicPtr<Magazine>; MAGAZINES],
    pub name: &'static str,
    pub shape: Shape,
    /// How many objects a magazine holds; 0 if the cache has no magazines.
    pub(super) limit: usize,
    /// Rises with each cache made, so that a dump can go through them without holding the lock.
    pub serial: u64,
    pub(super) growth: Growth,
    /// Belongs to the registry's lock.
    next: Cell<Option<NonNull<Record>>>,
}

impl Record {
    /// What the cache's slabs name as their owner.
    #[inline(always)]
    pub(super) fn id(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    pub(super) fn home(&self, node: NodeId) -> Home {
        Home { owner: self.id(), node, lane: node.0 }
    }

    /// # Safety
    /// The caller has borrowed its core, or holds the registry's lock, for as long as it uses the result.
    #[inline(always)]
    pub(super) unsafe fn magazine(&self, place: usize) -> Option<&Magazine> {
        // SAFETY: either keeps the magazine from being freed, and comes after it was written.
        unsafe { self.magazines.get(place)?.load(Relaxed).as_ref() }
    }
}

/// Every cache of a heap, newest first.
pub struct Registry {
    first: Cell<Option<NonNull<Record>>>,
    made: u64,
}

// SAFETY: records are shared between cores by design, and their links change only under the lock.
unsafe impl Send for Registry {}

impl Registry {
    /// A cache's line in a dump.
    pub fn row(&self, record: &Record) -> Row {
        let mut row = Row::new(record.name, record.shape);
        record.depots.iter().for_each(|depot| row.add(&depot.lock().stocks[0]));
        row.in_use = row.in_use.saturating_sub(self.cached(record));
        row
    }

    pub const fn new() -> Self {
        Self { first: Cell::new(None), made: 0 }
    }

    /// # Safety
    /// `place` is room for a record, and stays so until it is removed.
    pub(super) unsafe fn add(
        &mut self,
        place: NonNull<Record>,
        name: &'static str,
        shape: Shape,
        growth: Growth,
    ) {
        self.made += 1;
        let record = Record {
            depots: [const { Depot::new() }; MAX_NODES],
            magazines: [const { AtomicPtr::new(ptr::null_mut()) }; MAGAZINES],
            name,
            shape,
            // Each object of a cache that does not grow must be there for whichever core asks.
            limit: if growth == Growth::Manual { 0 } else { Magazine::limit(shape) },
            serial: self.made,
            growth,
            next: Cell::new(self.first.replace(Some(place))),
        };
        // SAFETY: the caller says so, and the lock hides the record until it is written.
        unsafe { place.write(record) };
    }

    pub(super) fn remove(&mut self, record: &Record) {
        let mut links = core::iter::once(&self.first).chain(self.iter().map(|record| &record.next));
        if let Some(link) = links.find(|link| link.get() == Some(NonNull::from(record))) {
            link.set(record.next.get());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        // SAFETY: a record leaves the registry before it is freed.
        let record = |link: &Cell<Option<NonNull<Record>>>| link.get().map(|next| unsafe { next.as_ref() });
        core::iter::successors(record(&self.first), move |previous| record(&previous.next))
    }

    pub(super) fn magazines<'a>(&'a self, record: &'a Record) -> impl Iterator<Item = &'a Magazine> {
        // SAFETY: the registry is borrowed from its lock.
        (0..MAGAZINES).filter_map(|place| unsafe { record.magazine(place) })
    }

    /// How many free objects of `record` the cores hold.
    pub fn cached(&self, record: &Record) -> usize {
        self.magazines(record).map(Magazine::len).sum()
    }
}
