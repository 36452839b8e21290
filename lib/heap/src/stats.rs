//! Counting and describing what the heap holds.

use crate::cache::Record;
use crate::class::{CLASS_COUNT, CLASSES, depot_number, lanes};
use crate::depot::Depot;
use crate::slab::Shape;
use crate::{Heap, LARGE_PAGE, PAGE, Platform};
use core::{fmt, sync::atomic::Ordering::Relaxed};

/// Totals for a whole heap. While other cores are busy they are not of one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Objects and stacks not freed. Those that cores cache count too, until [`Heap::drain`].
    pub live_objects: usize,
    /// Their sizes, rounded up to their classes or to pages.
    pub live_bytes: usize,
    /// All that the heap has from its platform, the index included.
    pub held_bytes: usize,
    /// The 4 KiB frames of the index.
    pub index_frames: usize,
    /// Batches that went from a depot to a magazine.
    pub refills: u64,
    /// Objects of the size classes that were sent home from another node.
    pub remote_frees: u64,
    /// Times that a depot's lock was found taken.
    pub lock_waits: u64,
    /// Flushes of all TLBs that made freed ranges usable again.
    pub range_flushes: u64,
}

impl Stats {
    /// Adds depots of `shape`, and says how many slabs they have.
    fn add<'a>(&mut self, shape: Shape, depots: impl IntoIterator<Item = &'a Depot>) -> usize {
        let mut slabs = 0;
        for stock in depots.into_iter().map(Depot::lock) {
            slabs += stock.slabs as usize;
            self.live_objects += stock.out;
            self.live_bytes += stock.out * shape.size();
            self.refills += stock.refills;
            self.remote_frees += stock.remote_frees;
            self.lock_waits += stock.lock_waits;
        }
        // Spans are counted with the frames or the pages that they are made of.
        self.held_bytes += if shape.slab_bytes() == PAGE { slabs * PAGE } else { 0 };
        slabs
    }
}

/// One line of a dump.
pub struct Row {
    name: &'static str,
    shape: Shape,
    slabs: usize,
    in_use: usize,
}

impl Row {
    fn new<'a>(name: &'static str, shape: Shape, depots: impl IntoIterator<Item = &'a Depot>) -> Self {
        let mut stats = Stats::default();
        let slabs = stats.add(shape, depots);
        Self { name, shape, slabs, in_use: stats.live_objects }
    }

    pub fn of_cache(record: &Record) -> Self {
        Self::new(record.name, record.shape, &record.depots)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, shape, slabs, in_use } = self;
        let waste = slabs * shape.slab_bytes() - in_use * shape.size();
        writeln!(f, "{name:<16} {:>6} {slabs:>7} {in_use:>9} {waste:>10}", shape.size())
    }
}

/// Rows under their headings.
pub struct Headed<T>(pub T);

impl<T: fmt::Display> fmt::Display for Headed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<16} {:>6} {:>7} {:>9} {:>10}\n{}", "cache", "size", "slabs", "in use", "waste", self.0)
    }
}

struct AllRows<'a, P>(&'a Heap<P>);

// No lock is held while a line is written, since the writer may allocate.
impl<P: Platform> fmt::Display for AllRows<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let heap = self.0;
        for (class, about) in CLASSES.iter().enumerate() {
            Row::new("(class)", about.shape, heap.depots_of(class)).fmt(f)?;
        }
        let cache_after = |serial| {
            let registry = heap.caches.lock();
            let record = registry.iter().take_while(|record| record.serial > serial).last()?;
            Some((record.serial, Row::of_cache(record)))
        };
        for (_, row) in core::iter::successors(cache_after(0), |&(serial, _)| cache_after(serial)) {
            row.fmt(f)?;
        }
        let (objects, pages) = {
            let ranges = heap.ranges.lock();
            (ranges.objects, ranges.object_pages)
        };
        let Stats { live_bytes, held_bytes, .. } = heap.stats();
        writeln!(
            f,
            "{objects} large objects in {pages} pages; in all {live_bytes} bytes live, {held_bytes} held"
        )
    }
}

impl<P: Platform> Heap<P> {
    fn depots_of(&self, class: usize) -> impl Iterator<Item = &Depot> {
        self.nodes
            .iter()
            .flat_map(move |node| (0..lanes(class)).map(move |lane| &node.depots[depot_number(class, lane)]))
    }

    /// The totals. It takes every lock in turn, so it is not for a hot path.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats { index_frames: self.index_frames.load(Relaxed), ..Stats::default() };
        (0..CLASS_COUNT).for_each(|class| _ = stats.add(CLASSES[class].shape, self.depots_of(class)));
        self.caches.lock().iter().for_each(|record| _ = stats.add(record.shape, &record.depots));
        stats.held_bytes +=
            self.nodes.iter().map(|node| node.spans.lock().frames * LARGE_PAGE).sum::<usize>();
        let ranges = self.ranges.lock();
        stats.live_objects += ranges.objects;
        stats.live_bytes += ranges.object_pages * PAGE;
        stats.held_bytes += (ranges.pages + stats.index_frames) * PAGE;
        stats.range_flushes = ranges.flushes;
        stats
    }

    /// A table of every class and cache: object size, slabs, objects in use, and the bytes of its slabs
    /// that hold no object in use.
    pub fn dump(&self) -> impl fmt::Display {
        Headed(AllRows(self))
    }
}
