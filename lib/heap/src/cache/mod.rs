//! Named caches: objects of one kind in slabs of their own, with a depot on each node and a magazine on each core.

mod magazine;
mod record;
mod refill;

use crate::handles::block;
use crate::index::Found;
use crate::row::Headed;
use crate::shape::{SPAN, Shape};
use crate::slab::List;
use crate::spill::KEPT_EMPTY;
use crate::{CoreHeap, Heap, Misuse, Owns, Platform, poison};
use allocator_api2::alloc::{AllocError, Allocator};
use core::{alloc::Layout, fmt, ptr::NonNull};
pub use record::{Record, Registry};
use record::{outbox, own};
use tutti_base::NodeId;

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

/// A named cache, which any core may use. `&Cache` is an `Allocator` for what fits in its objects.
///
/// Dropping it destroys it. If objects are still live it stays in the dump for ever instead.
pub struct Cache<'h, P: Platform> {
    heap: &'h Heap<P>,
    record: NonNull<Record>,
}

// SAFETY: all that changes in a record is behind locks, or belongs to one core.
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
        // SAFETY: the memory was allocated for a record, and only the cache's `drop` frees it.
        unsafe { self.caches.lock().add(record, name, Shape::new(size), growth) };
        Ok(Cache { heap: self, record })
    }

    pub(crate) fn reap_caches(&self) {
        for record in self.caches.lock().iter().filter(|record| record.growth == Growth::Automatic) {
            self.reap_cache(record);
        }
    }

    fn reap_cache(&self, record: &Record) {
        for depot in &record.depots {
            let empty = depot.lock().stocks[0].surplus(0);
            self.release_slabs(empty);
        }
    }
}

impl<P: Platform> Cache<'_, P> {
    #[inline(always)]
    fn record(&self) -> &Record {
        // SAFETY: the record lives as long as this handle.
        unsafe { self.record.as_ref() }
    }

    /// An object from the running core's node, or else the nearest that has one.
    #[inline]
    pub fn alloc(&self) -> Option<NonNull<u8>> {
        let cached = self.heap.platform.with_core(|core| self.pop(core));
        Some(self.revive(cached.or_else(|| self.alloc_slowly(None))?))
    }

    /// An object from `node` and no other.
    #[inline]
    pub fn alloc_on(&self, node: NodeId) -> Option<NonNull<u8>> {
        let cached =
            self.heap.platform.with_core(|core| if core.node == node { self.pop(core) } else { None });
        Some(self.revive(cached.or_else(|| self.alloc_slowly(Some(node)))?))
    }

    #[inline(always)]
    fn pop(&self, core: &mut CoreHeap) -> Option<NonNull<u8>> {
        // SAFETY: the core is borrowed.
        unsafe { self.record().magazine(own(core)) }?.pop()
    }

    #[inline(always)]
    fn revive(&self, object: NonNull<u8>) -> NonNull<u8> {
        self.heap.revive(object, self.record().shape);
        // SAFETY: the object was just allocated.
        unsafe { poison::clear_tag(object) };
        object
    }

    #[cold]
    #[inline(never)]
    fn alloc_slowly(&self, bound: Option<NodeId>) -> Option<NonNull<u8>> {
        let (heap, record, home) = (self.heap, self.record(), self.heap.home());
        if bound.is_none_or(|node| node == home) {
            heap.add_magazine(record, own);
            if let Some(object) = heap.refill_magazine(record) {
                return Some(object);
            }
        }
        let attempt = || match bound {
            Some(node) => self.take_from(node),
            None => heap.platform.by_distance(home).find_map(|node| self.take_from(node)),
        };
        match record.growth {
            Growth::Automatic => heap.or_reclaim(attempt),
            Growth::Manual => attempt(),
        }
    }

    fn take_from(&self, node: NodeId) -> Option<NonNull<u8>> {
        let (record, depot) = (self.record(), self.record().depots.get(node.index())?);
        let object = depot.lock().stocks[0].take_one();
        if object.is_some() || record.growth == Growth::Manual {
            return object;
        }
        let slab = self.heap.new_slab(record.shape, record.home(node))?;
        let stock = &mut depot.lock().stocks[0];
        stock.add(slab);
        stock.take_one()
    }

    /// Frees an object. An address that is not a live object of this cache is
    /// [reported](Platform::report) and otherwise ignored.
    ///
    /// # Safety
    /// If it is one, it is the caller's and is no longer used.
    #[inline]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        let record = self.record();
        let push = |core: &mut CoreHeap| {
            core.recent.owner_of(object.addr().get(), &self.heap.lanes) == Some(record.id())
                // SAFETY: it is an object of this cache that the caller is done with, and the core is borrowed.
                && unsafe {
                    !poison::has_tag(object)
                        && record.magazine(own(core)).is_some_and(|magazine| magazine.push(object, record.limit))
                }
        };
        if poison::ENABLED || !self.heap.platform.with_core(push) {
            // SAFETY: as for this function.
            unsafe { self.free_slowly(object) }
        }
    }

    #[cold]
    #[inline(never)]
    unsafe fn free_slowly(&self, object: NonNull<u8>) {
        let (heap, record) = (self.heap, self.record());
        // SAFETY: the caller is done with the object.
        let Some(slab) = (unsafe { heap.retire(object, record.id()) }) else { return };
        // With poison, `retire` has judged the tag, and then set it.
        // SAFETY: an object starts there.
        let suspect = !poison::ENABLED && unsafe { poison::has_tag(object) };
        if suspect && heap.caches.lock().magazines(record).any(|magazine| magazine.holds(object)) {
            return heap.platform.report(Misuse::DoubleFree, object.addr().get());
        }
        let is_local = slab.node() == heap.home();
        let place = if is_local { own } else { outbox };
        heap.add_magazine(record, place);
        let pushed = heap.platform.with_core(|core| {
            // SAFETY: the core is borrowed.
            let Some(magazine) = (unsafe { record.magazine(place(core)) }) else { return false };
            if is_local {
                core.recent.note(object, slab, &heap.lanes);
            }
            if magazine.len() == record.limit {
                heap.spill_magazine(record, magazine, if is_local { record.limit / 2 } else { 0 });
            }
            // SAFETY: the object is this cache's, and free.
            unsafe { magazine.push(object, record.limit) }
        });
        if !pushed {
            let keep = if record.growth == Growth::Manual { u32::MAX } else { KEPT_EMPTY };
            heap.put_one(&record.depots[slab.node().index()], 0, slab, object, keep, false);
        }
    }

    /// Adds room for at least `objects` more on `node`. A failure adds nothing.
    pub fn grow(&self, objects: usize, node: NodeId) -> Result<(), CacheError> {
        let (shape, home) = (self.record().shape, self.record().home(node));
        let depot = self.record().depots.get(node.index()).ok_or(CacheError::NoMemory)?;
        // Held back until the end, or reclaiming would take away what was just added, for ever.
        let mut slabs = List::new();
        let grown = (0..objects.div_ceil(shape.capacity())).try_for_each(|_| {
            self.heap.or_reclaim(|| self.heap.new_slab(shape, home)).map(|slab| slabs.push(slab))
        });
        if grown.is_none() {
            self.heap.release_slabs(slabs);
            return Err(CacheError::NoMemory);
        }
        while let Some(slab) = slabs.pop() {
            depot.lock().stocks[0].add(slab);
        }
        Ok(())
    }

    /// Gives back the slabs that hold no live object. Waits for other cores if any has objects in its magazine.
    pub fn reap(&self) {
        let cached = self.heap.caches.lock().cached(self.record());
        if cached > 0 {
            self.heap.platform.call_back(self.heap);
        }
        self.heap.reap_cache(self.record());
    }

    /// How many objects are live.
    pub fn in_use(&self) -> usize {
        self.heap.caches.lock().row(self.record()).in_use
    }

    /// This cache's line of the heap's [dump](Heap::dump), under the same headings.
    pub fn dump(&self) -> impl fmt::Display + use<P> {
        Headed(self.heap.caches.lock().row(self.record()))
    }

    /// Destroys the cache, or hands it back if objects are still live.
    pub fn destroy(self) -> Result<(), Self> {
        if self.in_use() == 0 { Ok(()) } else { Err(self) }
    }
}

impl<P: Platform> Drop for Cache<'_, P> {
    fn drop(&mut self) {
        // SAFETY: this is the only handle.
        unsafe { self.heap.remove_magazines(self.record()) };
        self.heap.reap_cache(self.record());
        if self.in_use() > 0 {
            return;
        }
        self.heap.caches.lock().remove(self.record());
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
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let size = self.record().shape.size();
        let fits = layout.size() <= size && size & (layout.align() - 1) == 0;
        block(if fits { self.alloc() } else { None }, layout)
    }

    #[inline]
    unsafe fn deallocate(&self, object: NonNull<u8>, _: Layout) {
        // SAFETY: the caller got the object from this cache.
        unsafe { self.free(object) }
    }
}

// SAFETY: a slab names the one cache that it belongs to.
unsafe impl<P: Platform> Owns for Cache<'_, P> {
    fn owns(&self, object: NonNull<u8>) -> bool {
        matches!(self.heap.find(object), Ok(Found::Small(slab)) if slab.owner() == self.record().id())
    }
}
