//! The heap's surroundings, and the global allocator.

use crate::{boot, frames, inject};
use allocator_api2::alloc::Allocator;
use arrayvec::ArrayVec;
use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use tutti_arch::layout::{LARGE_OBJECTS, PAGE, direct, physical};
use tutti_arch::machine::topology;
use tutti_arch::{Core, boot_info, calls, mmu, per_core, tables};
use tutti_base::{MAX_NODES, NodeId, NodeSet, PageSize};
use tutti_bootinfo::KERNEL_BASE;
use tutti_frames::{Frame, FrameCacheSmall, Placement, Pool, Request};
use tutti_heap::{CoreHeap, Growth, Heap, Misuse, Platform};

/// The kernel's heap.
pub static HEAP: Heap<KernelHeap> = Heap::new(KernelHeap(()));

/// Tables of the large-object range. They are never freed, and the heap reuses its lowest addresses.
static TABLES: AtomicU64 = AtomicU64::new(0);

per_core! {
    static CORE_HEAP: CoreLocal<MaybeUninit<CoreHeap>> = MaybeUninit::uninit();
    /// The number of the node that the global allocator takes from, or `ANYWHERE`. Only its core uses it.
    static PLACEMENT: PerCore<AtomicU8> = AtomicU8::new(ANYWHERE);
}

const ANYWHERE: u8 = u8::MAX;

pub(crate) type Cache = tutti_heap::Cache<'static, KernelHeap>;

/// Makes a named cache during boot.
pub(crate) fn new_cache(name: &'static str, layout: Layout) -> Cache {
    HEAP.create_cache(name, layout, Growth::Automatic).unwrap_or_else(|_| boot::too_little_memory())
}

pub(crate) fn start_core(core: &Core) {
    let home = topology().nearest_with_memory(core.node);
    let ram = longest_run_of(home);
    let addresses = (KERNEL_BASE + ram.start) as usize..(KERNEL_BASE + ram.end) as usize;
    CORE_HEAP.borrow_mut().write(CoreHeap::new(home, addresses));
    frames::set_reclaimer(|| HEAP.reclaim());
}

/// The longest stretch of physical addresses in which all RAM belongs to `node`.
fn longest_run_of(node: NodeId) -> Range<u64> {
    let (mut longest, mut start) = (0..0, None);
    let regions = boot_info::boot().info.regions();
    for (owner, range) in regions.iter().flat_map(|region| topology().split(region.range())) {
        if owner != node {
            start = None;
            continue;
        }
        let start = *start.get_or_insert(range.start);
        if range.end - start > longest.end - longest.start {
            longest = start..range.end;
        }
    }
    longest
}

/// Runs `build` with the global allocator taking from `node`, or from what is nearest to it and has memory.
pub fn placed_on<R>(node: NodeId, build: impl FnOnce() -> R) -> R {
    let placement = PLACEMENT.local();
    let before = placement.load(Relaxed);
    placement.store(topology().nearest_with_memory(node).0, Relaxed);
    let built = build();
    placement.store(before, Relaxed);
    built
}

/// Gives back all that the heap and the cores' caches hold idle.
pub fn reclaim() {
    HEAP.reclaim();
    frames::with_cache(FrameCacheSmall::drain);
}

/// The exact number of 4 KiB frames in use, leaving out the tables that the heap's address range keeps. No
/// other core may be allocating.
pub(crate) fn frames_in_use() -> u64 {
    reclaim();
    let used = |node| [Pool::General, Pool::Reserve].map(|pool| frames::all().counters(node, pool).used);
    topology().nodes().flat_map(used).sum::<u64>() - TABLES.load(Relaxed)
}

/// The heap's view of the kernel.
pub struct KernelHeap(());

// SAFETY: frames come from the frame caches and are seen through the direct map, and the two calls to other
// cores are answered only from `calls::serve`, which heap code reaches through nothing else.
unsafe impl Platform for KernelHeap {
    #[inline(always)]
    fn with_core<R>(&self, work: impl FnOnce(&mut CoreHeap) -> R) -> R {
        let mut heap = CORE_HEAP.borrow_mut();
        // SAFETY: a core calls `start_core` as soon as it can reach its per-core data.
        work(unsafe { heap.assume_init_mut() })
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

    #[inline]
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
        let request = Request::kernel(PageSize::Small);
        frames::with_cache(|cache| {
            let Ok(frame) = cache.alloc(request.on(Placement::Bound(NodeSet::of(node)))) else {
                return false;
            };
            let mut new_table = || {
                let table = cache.alloc(request.zeroed()).ok()?;
                TABLES.fetch_add(1, Relaxed);
                Some(table.into_raw())
            };
            // SAFETY: the page is in the heap's range, and the frame is fresh.
            let mut mapper = unsafe { tables::mapper() };
            let flags = mmu::data_flags();
            if mapper.map(page as u64, frame.address(), PAGE, flags, PageSize::Small, &mut new_table).is_err()
            {
                cache.free(frame);
                return false;
            }
            frame.into_raw();
            true
        })
    }

    unsafe fn unmap_page(&self, page: usize) {
        // SAFETY: the page is in the heap's range.
        let old =
            unsafe { tables::mapper() }.unmap(page as u64).expect("the heap unmaps only what it mapped");
        // SAFETY: the mapping owned the frame, and the heap no longer uses it.
        frames::with_cache(|cache| cache.free(unsafe { Frame::from_raw(old.address, PageSize::Small) }));
    }

    fn flush_tlbs(&self) {
        calls::call_all(&mmu::flush_everything);
    }

    fn call_back(&self, heap: &Heap<Self>) {
        calls::call_all(&|| {
            heap.drain();
            frames::with_cache(FrameCacheSmall::drain);
        });
    }

    fn report(&self, misuse: Misuse, address: usize) {
        // The heap has refused the call, so only a test build need stop.
        assert!(!cfg!(feature = "poison") || misuse == Misuse::NotAnObject, "heap: {address:#x}: {misuse}");
        // A drain can find it, and cores drain on request while they hold the console.
        tutti_arch::console::line_without_waiting(format_args!("ERROR heap: {address:#x}: {misuse}"));
    }
}

/// What the binary makes its global allocator.
pub struct Global;

// SAFETY: every block comes from the heap and goes back to it.
unsafe impl GlobalAlloc for Global {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let usual = !inject::is_armed() && PLACEMENT.local().load(Relaxed) == ANYWHERE;
        let cached = if usual { HEAP.alloc_cached(layout) } else { None };
        let block = cached.map_or_else(|| allocate_slowly(layout), NonNull::as_ptr);
        record('+', block, layout);
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record('-', block, layout);
        // SAFETY: the caller got it from `alloc`.
        unsafe { HEAP.dealloc(block, layout) }
    }
}

#[cold]
#[inline(never)]
fn allocate_slowly(layout: Layout) -> *mut u8 {
    if inject::strikes(None) {
        return core::ptr::null_mut();
    }
    loop {
        let placed = match PLACEMENT.local().load(Relaxed) {
            ANYWHERE => None,
            node => HEAP.on(NodeId(node)).allocate(layout).ok(),
        };
        if let Some(block) = placed.or_else(|| HEAP.allocate(layout).ok()) {
            return block.as_ptr().cast();
        }
        // Only boot allocates infallibly.
        if !boot::is_finished() {
            boot::too_little_memory();
        }
        if !frames::shrink_file_cache() {
            return core::ptr::null_mut();
        }
    }
}

/// With `--poison` and `log=trace`, prints the lines that the traces of `heap.replay-*` are made from.
#[inline(always)]
pub(crate) fn record(sign: char, block: *mut u8, layout: Layout) {
    if cfg!(feature = "poison") && boot::is_finished() && !block.is_null() {
        log::trace!("heap {sign}{:x} {}", block.addr(), layout.pad_to_align().size());
    }
}
