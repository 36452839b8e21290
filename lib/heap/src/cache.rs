//! Named caches: objects of one kind in slabs of their own, with a depot on each node.

use crate::depot::Depot;
use crate::handles::block;
use crate::index::Found;
use crate::slab::{List, SPAN, Shape};
use crate::small::KEPT_EMPTY;
use crate::stats::{Headed, Row};
use crate::{Heap, Owns, Platform};
use allocator_api2::alloc::{AllocError, Allocator};
use core::{alloc::Layout, cell::Cell, fmt, ptr::NonNull};
use tutti_base::{MAX_NODES, NodeId};

const MAX_OBJECT: usize = SPAN / 2;

/// What a cache does when it has no free object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    /// It adds a slab, and gives empty slabs back.
    Automatic,
    /// It fails. Only [`Cache::grow`] adds slabs, and only [`Cache::reap`] removes them.
    Manual,
}

/// Why a cache could not be made or grown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheError {
    /// The objects, rounded up to their alignment, exceed 32 KiB.
    TooLarge,
    /// Memory is short.
    NoMemory,
}

impl fmt::Display for CacheError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLarge => "a cache's objects can be 32 KiB at most",
            Self::NoMemory => "out of memory",
        })
    }
}

impl core::error::Error for CacheError {}

pub struct Record {
    pub name: &'static str,
    pub shape: Shape,
    pub depots: [Depot; MAX_NODES],
    /// Rises with each cache made, so that a dump can go through them without holding the lock.
    pub serial: u64,
    growth: Growth,
    /// Belongs to the registry's lock.
    next: Cell<Option<NonNull<Record>>>,
}

/// Every cache of a heap, newest first.
pub struct Registry {
    first: Cell<Option<NonNull<Record>>>,
    made: u64,
}

// SAFETY: records are shared between cores by design, and their links change only under the lock.
unsafe impl Send for Registry {}

impl Registry {
    pub const fn new() -> Self {
        Self { first: Cell::new(None), made: 0 }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        // SAFETY: a record leaves the registry before it is freed.
        let record = |link: &Cell<Option<NonNull<Record>>>| link.get().map(|next| unsafe { next.as_ref() });
        core::iter::successors(record(&self.first), move |previous| record(&previous.next))
    }
}

/// A named cache, which any core may use. `&Cache` is an `Allocator` for what fits in its objects.
///
/// Dropping it destroys it. If objects are still live it stays in the dump for ever instead.
pub struct Cache<'h, P: Platform> {
    heap: &'h Heap<P>,
    record: NonNull<Record>,
}

// SAFETY: all that changes in a record is behind locks.
unsafe impl<P: Platform + Sync> Send for Cache<'_, P> {}
// SAFETY: as for `Send`.
unsafe impl<P: Platform + Sync> Sync for Cache<'_, P> {}

impl<P: Platform> Heap<P> {
    /// Makes a cache, with no slabs yet, for objects of `layout`.
    pub fn create_cache(
        &self,
        name: &'static str,
        layout: Layout,
        growth: Growth,
    ) -> Result<Cache<'_, P>, CacheError> {
        let size = layout.size().max(1).next_multiple_of(layout.align().max(16));
        if size > MAX_OBJECT {
            return Err(CacheError::TooLarge);
        }
        let record = self.take(Layout::new::<Record>()).ok_or(CacheError::NoMemory)?.cast();
        let (shape, depots) = (Shape::new(size), [const { Depot::new() }; MAX_NODES]);
        let mut registry = self.caches.lock();
        registry.made += 1;
        let next = Cell::new(registry.first.replace(Some(record)));
        // SAFETY: the memory was allocated for a record, and the lock hides it until it is written.
        unsafe { record.write(Record { name, shape, depots, serial: registry.made, growth, next }) };
        Ok(Cache { heap: self, record })
    }

    pub(crate) fn reap_caches(&self) {
        for record in self.caches.lock().iter().filter(|record| record.growth == Growth::Automatic) {
            self.reap_cache(record);
        }
    }

    fn reap_cache(&self, record: &Record) {
        for depot in &record.depots {
            let empty = depot.lock().surplus(0);
            self.release_slabs(empty);
        }
    }
}

impl<P: Platform> Cache<'_, P> {
    fn record(&self) -> &Record {
        // SAFETY: the record lives as long as this handle.
        unsafe { self.record.as_ref() }
    }

    /// What the cache's slabs name as their owner.
    fn id(&self) -> usize {
        self.record.addr().get()
    }

    /// An object from the running core's node, or else the nearest that has one.
    pub fn alloc(&self) -> Option<NonNull<u8>> {
        let home = self.heap.home();
        self.obtain(|| self.heap.platform.by_distance(home).find_map(|node| self.take_from(node)))
    }

    /// An object from `node` and no other.
    pub fn alloc_on(&self, node: NodeId) -> Option<NonNull<u8>> {
        self.obtain(|| self.take_from(node))
    }

    fn obtain(&self, attempt: impl Fn() -> Option<NonNull<u8>>) -> Option<NonNull<u8>> {
        let object = match self.record().growth {
            Growth::Automatic => self.heap.or_reclaim(attempt),
            Growth::Manual => attempt(),
        };
        Some(self.heap.revive(object?, self.record().shape))
    }

    fn take_from(&self, node: NodeId) -> Option<NonNull<u8>> {
        let (record, depot) = (self.record(), self.record().depots.get(node.index())?);
        let object = depot.lock().take_one();
        if object.is_some() || record.growth == Growth::Manual {
            return object;
        }
        let slab = self.heap.new_slab(record.shape, self.id(), node)?;
        let mut stock = depot.lock();
        stock.add(slab);
        stock.take_one()
    }

    /// Frees an object. An address that is not a live object of this cache is
    /// [reported](Platform::report) and otherwise ignored.
    ///
    /// # Safety
    /// If it is one, it is the caller's and is no longer used.
    pub unsafe fn free(&self, object: NonNull<u8>) {
        let record = self.record();
        let keep = if record.growth == Growth::Manual { u32::MAX } else { KEPT_EMPTY };
        // SAFETY: the caller is done with the object.
        if let Some(slab) = unsafe { self.heap.retire(object, self.id()) } {
            self.heap.put_one(&record.depots[slab.node().index()], slab, object, keep);
        }
    }

    /// Adds room for at least `objects` more on `node`. A failure adds nothing.
    pub fn grow(&self, objects: usize, node: NodeId) -> Result<(), CacheError> {
        let shape = self.record().shape;
        let depot = self.record().depots.get(node.index()).ok_or(CacheError::NoMemory)?;
        // Held back until the end, or reclaiming would take away what was just added, for ever.
        let mut slabs = List::new();
        let grown = (0..objects.div_ceil(shape.capacity())).try_for_each(|_| {
            self.heap.or_reclaim(|| self.heap.new_slab(shape, self.id(), node)).map(|slab| slabs.push(slab))
        });
        if grown.is_none() {
            self.heap.release_slabs(slabs);
            return Err(CacheError::NoMemory);
        }
        while let Some(slab) = slabs.pop() {
            depot.lock().add(slab);
        }
        Ok(())
    }

    /// Gives back the slabs that are empty.
    pub fn reap(&self) {
        self.heap.reap_cache(self.record());
    }

    /// How many objects are live.
    pub fn in_use(&self) -> usize {
        self.record().depots.iter().map(|depot| depot.lock().out).sum()
    }

    /// This cache's line of the heap's [dump](Heap::dump), under the same headings.
    pub fn dump(&self) -> impl fmt::Display + use<P> {
        Headed(Row::of_cache(self.record()))
    }

    /// Destroys the cache, or hands it back if objects are still live.
    pub fn destroy(self) -> Result<(), Self> {
        if self.in_use() == 0 { Ok(()) } else { Err(self) }
    }
}

impl<P: Platform> Drop for Cache<'_, P> {
    fn drop(&mut self) {
        self.reap();
        if self.in_use() > 0 {
            return;
        }
        let registry = self.heap.caches.lock();
        let mut links = core::iter::once(&registry.first).chain(registry.iter().map(|record| &record.next));
        if let Some(link) = links.find(|link| link.get() == Some(self.record)) {
            link.set(self.record().next.get());
        }
        drop(links);
        drop(registry);
        // SAFETY: `create_cache` allocated the record, and nothing refers to it any more.
        unsafe { self.heap.give(self.record.cast(), Layout::new::<Record>()) };
    }
}

impl<P: Platform> fmt::Debug for Cache<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.record().name).finish()
    }
}

// SAFETY: objects lie at multiples of their size from an aligned base, and stay valid until freed.
unsafe impl<P: Platform> Allocator for Cache<'_, P> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let size = self.record().shape.size();
        let fits = layout.size() <= size && size.is_multiple_of(layout.align());
        block(fits.then(|| self.alloc()).flatten(), layout)
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, _: Layout) {
        // SAFETY: the caller got the object from this cache.
        unsafe { self.free(object) }
    }
}

// SAFETY: a slab names the one cache that it belongs to.
unsafe impl<P: Platform> Owns for Cache<'_, P> {
    fn owns(&self, object: NonNull<u8>) -> bool {
        matches!(self.heap.find(object), Ok(Found::Small(slab)) if slab.owner() == self.id())
    }
}
