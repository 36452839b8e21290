//! Physical memory: builds the nodes' frame caches, and allocates through the running core's.

use super::early::{self, EARLY};
use super::heap::HEAP;
use super::{direct, tables};
use crate::arch::mmu;
use crate::cores::local;
use crate::machine::{self, topology};
use crate::shutdown::{refuse, too_little_memory};
use allocator_api2::vec::Vec;
use core::ops::Range;
use spin::Once;
use tutti_base::{MAX_NODES, NodeId};
use tutti_bootinfo::{KERNEL_BASE, RegionKind};
use tutti_frames::{Frame, FrameCacheSmall, Frames, Pool, Region, Request};
use tutti_vm::PAGE;

static FRAMES: Once<&Frames<'static>> = Once::new();

#[inline]
pub fn all() -> &'static Frames<'static> {
    FRAMES.get().expect("the frame caches are built early in boot")
}

/// Files all usable RAM under its node. Only each node's metadata is touched.
pub fn build() {
    let topology = topology();
    let pieces = || {
        machine::boot().info.regions().iter().flat_map(|region| {
            let pool = match region.kind {
                RegionKind::Usable => Some(Pool::General),
                RegionKind::Reserve => Some(Pool::Reserve),
                RegionKind::Boot => None,
            };
            topology
                .split(region.range())
                .filter_map(move |(node, range)| Some(Region { range, node, pool: pool? }))
        })
    };
    let mut regions = Vec::with_capacity_in(pieces().count(), &EARLY);
    regions.extend(pieces());

    let mut needs = [0; MAX_NODES];
    topology.nodes().for_each(|node| needs[node.index()] = Frames::metadata_bytes(&regions, node) as u64);
    let mut places = [0; MAX_NODES];
    for node in topology.nodes().filter(|node| needs[node.index()] > 0) {
        places[node.index()] = carve(&mut regions, node, needs[node.index()].next_multiple_of(PAGE));
    }
    // SAFETY: that much was just cut out of the regions for this node, and is asked for once.
    let metadata = |node: NodeId, bytes| unsafe {
        core::slice::from_raw_parts_mut(direct(places[node.index()]).as_ptr(), bytes)
    };
    // Of equally near nodes, the frame caches must prefer the one that the heap and the replicas use.
    let distance =
        |from, to| if to == topology.nearest_with_memory(from) { 0 } else { topology.distance(from, to) };
    let frames = Frames::new(&regions, topology.nodes().len(), distance, metadata, &zero);
    FRAMES.call_once(|| early::keep(frames.unwrap_or_else(|error| refuse(format_args!("{error}")))));
}

/// Cuts `bytes` off the top of the highest region that has them, on `node` if possible.
fn carve(regions: &mut [Region], node: NodeId, bytes: u64) -> u64 {
    let roomy = regions.iter_mut().filter(|r| r.pool == Pool::General && r.range.end - r.range.start > bytes);
    let region = roomy
        .max_by_key(|region| (region.node == node, region.range.end))
        .unwrap_or_else(|| too_little_memory());
    region.range.end -= bytes;
    region.range.end
}

fn zero(frames: Range<u64>) {
    // SAFETY: the frame caches pass only frames that they have just allocated.
    unsafe { mmu::fill(KERNEL_BASE + frames.start..KERNEL_BASE + frames.end, 0) };
}

/// Lends the running core's cache. `work` must not wait for another core, nor use the heap.
#[inline(always)]
pub fn with_cache<R>(work: impl FnOnce(&mut FrameCacheSmall<'static>) -> R) -> R {
    work(&mut local().frames.borrow_mut())
}

/// Allocates a frame. Before it fails it calls back what other cores and the heap hold idle, so it may wait.
#[inline(always)]
pub fn allocate(request: Request) -> Option<Frame> {
    let quick = local().frames.borrow_mut().alloc(request);
    quick.ok().or_else(|| allocate_after_recall(request))
}

#[cold]
fn allocate_after_recall(request: Request) -> Option<Frame> {
    HEAP.reclaim();
    with_cache(|cache| cache.alloc(request)).ok()
}

/// Frees frames of any size, or parts of them.
///
/// # Safety
/// They must be allocated, the caller's, and no longer in use.
#[inline]
pub unsafe fn release(frames: Range<u64>) {
    // SAFETY: the caller gives them up.
    unsafe {
        if cfg!(feature = "poison") {
            // The start of each is enough to trip a reader, and leaves an emulator's untouched memory alone.
            mmu::fill(KERNEL_BASE + frames.start..KERNEL_BASE + frames.start + PAGE, 0xdead_dead_dead_de00);
        }
        with_cache(|cache| cache.free_range(frames));
    }
}

/// A node's free and used bytes, outside the reserve. What cores have in their caches counts as used.
pub fn free_and_used(node: NodeId) -> [u64; 2] {
    let pool = all().counters(node, Pool::General);
    [pool.free * PAGE, pool.used * PAGE]
}

/// All the RAM that there is.
pub fn total_bytes() -> u64 {
    topology().nodes().map(|node| topology().memory_bytes(node)).sum()
}

/// The exact number of 4 KiB frames in use, leaving out the tables that the heap's address range keeps. No
/// other core may be allocating.
pub fn in_use() -> u64 {
    HEAP.reclaim();
    with_cache(FrameCacheSmall::drain);
    let pools = topology()
        .nodes()
        .flat_map(|node| [Pool::General, Pool::Reserve].map(|pool| all().counters(node, pool)));
    pools.map(|pool| pool.used).sum::<u64>() - tables::heap_tables()
}
