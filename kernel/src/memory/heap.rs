//! The heap's surroundings, and the global allocator.

use super::{LARGE_OBJECTS, direct, frames, inject, physical, tables};
use crate::arch::mmu;
use crate::cores::{self, local};
use crate::machine::{self, topology};
use crate::shutdown;
use allocator_api2::alloc::Allocator;
use arrayvec::ArrayVec;
use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;
use tutti_base::{MAX_NODES, NodeId, NodeSet, PageSize};
use tutti_bootinfo::KERNEL_BASE;
use tutti_frames::{Frame, FrameCacheSmall, Placement, Request};
use tutti_heap::{CoreHeap, Growth, Heap, Misuse, Platform};

pub static HEAP: Heap<Kernel> = Heap::new(Kernel);

pub type Cache = tutti_heap::Cache<'static, Kernel>;

/// Makes a named cache during boot.
pub fn new_cache(name: &'static str, layout: Layout) -> Cache {
    HEAP.create_cache(name, layout, Growth::Automatic).unwrap_or_else(|_| shutdown::too_little_memory())
}

/// The heap state for a core of `node`.
pub fn for_core(node: NodeId) -> CoreHeap {
    let home = topology().nearest_with_memory(node);
    let (mut longest, mut run) = (0..0, None::<Range<u64>>);
    for (owner, range) in
        machine::boot().info.regions().iter().flat_map(|region| topology().split(region.range()))
    {
        run = (owner == home).then(|| run.map_or(range.start, |run| run.start)..range.end);
        longest =
            run.clone().filter(|run| run.end - run.start > longest.end - longest.start).unwrap_or(longest);
    }
    CoreHeap::new(home, (KERNEL_BASE + longest.start) as usize..(KERNEL_BASE + longest.end) as usize)
}

/// Runs `build` with the global allocator taking from `node`, or from what is nearest to it and has memory.
pub fn placed_on<R>(node: NodeId, build: impl FnOnce() -> R) -> R {
    let before = local().placement.replace(Some(topology().nearest_with_memory(node)));
    let built = build();
    local().placement.set(before);
    built
}

pub struct Kernel;

// SAFETY: frames come from the frame caches and are seen through the direct map, and the two calls to other
// cores are answered only from `cores::serve`, which heap code reaches through nothing else.
unsafe impl Platform for Kernel {
    #[inline(always)]
    fn with_core<R>(&self, work: impl FnOnce(&mut CoreHeap) -> R) -> R {
        work(&mut local().heap.borrow_mut())
    }

    fn by_distance(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        // The first is nearly always enough, so the rest are not sorted until they are asked for.
        let first = topology().nearest_with_memory(node);
        let rest = core::iter::once_with(move || {
            let mut rest: ArrayVec<_, MAX_NODES> =
                topology().nodes_with_memory().iter().filter(|&n| n != first).collect();
            rest.sort_unstable_by_key(|&other| (topology().distance(node, other), other));
            rest
        });
        core::iter::once(first).chain(rest.flatten())
    }

    fn take_frame(&self, node: NodeId, size: PageSize) -> Option<NonNull<u8>> {
        let request = Request::kernel(size).on(Placement::Bound(NodeSet::of(node)));
        frames::with_cache(|cache| cache.alloc(request)).ok().map(|frame| direct(frame.into_raw()))
    }

    unsafe fn return_frame(&self, frame: NonNull<u8>, size: PageSize) {
        // SAFETY: the heap got it from `take_frame`.
        frames::with_cache(|cache| cache.free(unsafe { Frame::from_raw(physical(frame), size) }));
    }

    fn large_range(&self) -> Range<usize> {
        LARGE_OBJECTS.start as usize..LARGE_OBJECTS.end as usize
    }

    unsafe fn map_page(&self, page: usize, node: NodeId) -> bool {
        tables::map_heap_page(page as u64, node)
    }

    unsafe fn unmap_page(&self, page: usize) {
        // SAFETY: the heap promises the same.
        unsafe { tables::unmap_heap_page(page as u64) }
    }

    fn flush_tlbs(&self) {
        cores::call_all(&mmu::flush_everything);
    }

    fn call_back(&self, heap: &Heap<Self>) {
        cores::call_all(&|| {
            heap.drain();
            frames::with_cache(FrameCacheSmall::drain);
        });
    }

    fn report(&self, misuse: Misuse, address: usize) {
        // The heap has refused the call, so only a test build need stop.
        assert!(!cfg!(feature = "poison") || misuse == Misuse::NotAnObject, "heap: {address:#x}: {misuse}");
        log::error!("heap: {address:#x}: {misuse}");
    }
}

struct Global;

#[global_allocator]
static GLOBAL: Global = Global;

// SAFETY: every block comes from the heap and goes back to it.
unsafe impl GlobalAlloc for Global {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if inject::strikes(None) {
            return core::ptr::null_mut();
        }
        let placed = local().placement.get().and_then(|node| HEAP.on(node).allocate(layout).ok());
        match placed.or_else(|| HEAP.allocate(layout).ok()) {
            Some(block) => block.as_ptr().cast(),
            // Only boot allocates infallibly.
            None if !shutdown::has_booted() => shutdown::too_little_memory(),
            None => core::ptr::null_mut(),
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got it from `alloc`.
        unsafe { HEAP.dealloc(block, layout) }
    }
}
