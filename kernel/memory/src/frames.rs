//! Physical memory: builds the nodes' frame caches, and allocates through the running core's.

use crate::boot::too_little_memory;
use crate::inject;
use allocator_api2::vec::Vec;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Range;
use spin::Once;
use tutti_arch::boot_info::boot;
use tutti_arch::early::{self, EARLY};
use tutti_arch::layout::{PAGE, direct};
use tutti_arch::machine::{self, topology};
use tutti_arch::power::refuse;
use tutti_arch::{Core, mmu, per_core};
use tutti_base::{MAX_NODES, NodeId, PageSize};
use tutti_bootinfo::{KERNEL_BASE, RegionKind};
use tutti_frames::{FrameCacheSmall, Frames, Grain, Pool, Region, Request};

static FRAMES: Once<&Frames<'static>> = Once::new();
static RECLAIM: Once<fn()> = Once::new();
static SHRINK: Once<fn() -> bool> = Once::new();

per_core! {
    static CACHE: CoreLocal<MaybeUninit<FrameCacheSmall<'static>>> = MaybeUninit::uninit();
}

/// The nodes' frame caches.
#[inline]
pub fn all() -> &'static Frames<'static> {
    FRAMES.get().expect("the frame caches are built early in boot")
}

/// Files all usable RAM under its node. Only each node's metadata is touched.
pub(crate) fn build() {
    assert!(!FRAMES.is_completed(), "RAM is handed out once");
    let topology = topology();
    let pieces = || {
        boot().info.regions().iter().flat_map(|region| {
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

    let grain = Grain::for_machine(machine::memory_bytes(), topology.cores().len());
    let mut needs = [0; MAX_NODES];
    for node in topology.nodes() {
        needs[node.index()] = Frames::metadata_bytes_with(grain, &regions, node) as u64;
    }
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
    let frames = Frames::with_grain(grain, &regions, topology.nodes().len(), distance, metadata, &zero);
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

pub(crate) fn start_core(core: &Core) {
    CACHE.borrow_mut().write(FrameCacheSmall::new(all(), core.id, core.node));
}

/// Lends the running core's cache. `work` must not wait for another core, nor use the heap.
#[inline(always)]
pub fn with_cache<R>(work: impl FnOnce(&mut FrameCacheSmall<'static>) -> R) -> R {
    let mut cache = CACHE.borrow_mut();
    // SAFETY: a core calls `start_core` as soon as it can reach its per-core data.
    work(unsafe { cache.assume_init_mut() })
}

/// A frame of RAM, which is freed when it is dropped. It cannot be cloned, so a double free does not compile.
pub struct Frame {
    address: u64,
    size: PageSize,
}

impl Frame {
    /// Allocates a frame. Before it fails it calls back what other cores and the heap hold idle, so it may wait.
    #[inline(always)]
    pub fn allocate(request: Request) -> Option<Self> {
        Self::allocate_if_free(request).or_else(|| Self::allocate_after_reclaim(request))
    }

    /// Allocates a frame without disturbing any other core.
    #[inline(always)]
    pub fn allocate_if_free(request: Request) -> Option<Self> {
        let frame = with_cache(|cache| cache.alloc(request)).ok()?;
        Some(Self { size: frame.size(), address: frame.into_raw() })
    }

    #[cold]
    fn allocate_after_reclaim(request: Request) -> Option<Self> {
        loop {
            RECLAIM.get()?();
            let frame = Self::allocate_if_free(request);
            // Whoever asks for a larger frame can do with small ones, which is better than emptying the cache.
            if frame.is_some() || request.page_size() != PageSize::Small || !shrink_file_cache() {
                return frame;
            }
        }
    }

    /// A small frame for what a program stores, near the running core. It holds whatever it held before.
    pub fn for_data() -> Option<Self> {
        if inject::strikes(None) { None } else { Self::allocate(Request::program(PageSize::Small)) }
    }

    /// Its contents.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the frame is ours, and RAM always holds some value.
        unsafe { core::slice::from_raw_parts(direct(self.address).as_ptr(), self.size.bytes() as usize) }
    }

    /// Its contents, to change.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe { core::slice::from_raw_parts_mut(direct(self.address).as_ptr(), self.size.bytes() as usize) }
    }

    /// The physical address of its first byte.
    #[inline]
    pub fn address(&self) -> u64 {
        self.address
    }

    /// Its size.
    #[inline]
    pub fn size(&self) -> PageSize {
        self.size
    }

    /// Gives up ownership for the bare address, as a page table stores it.
    #[inline]
    pub fn into_raw(self) -> u64 {
        ManuallyDrop::new(self).address
    }

    /// # Safety
    /// The address must have come from [`into_raw`](Self::into_raw) of a frame of this size, which nothing uses.
    pub(crate) unsafe fn from_raw(address: u64, size: PageSize) -> Self {
        Self { address, size }
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        // SAFETY: the frame was allocated whole, and this value is its only owner.
        with_cache(|cache| cache.free(unsafe { tutti_frames::Frame::from_raw(self.address, self.size) }));
    }
}

/// 2 MiB for the buffers of devices, taken during boot for good.
pub fn for_devices() -> &'static mut [u8] {
    let frame = Frame::allocate(Request::kernel(PageSize::Large)).unwrap_or_else(|| too_little_memory());
    // SAFETY: the frame is in the direct map, and is never freed.
    unsafe {
        core::slice::from_raw_parts_mut(direct(frame.into_raw()).as_ptr(), PageSize::Large.bytes() as usize)
    }
}

/// Names the function that calls back the idle memory of the heap and of every core.
pub(crate) fn set_reclaimer(reclaim: fn()) {
    RECLAIM.call_once(|| reclaim);
}

/// Names the function that drops some cached pages of files, and says whether another try is worthwhile.
pub fn set_shrinker(shrink: fn() -> bool) {
    SHRINK.call_once(|| shrink);
}

/// Calls that function.
pub fn shrink_file_cache() -> bool {
    SHRINK.get().is_some_and(|shrink| shrink())
}

/// Frees frames of any size, or parts of them.
///
/// # Safety
/// They must be allocated, the caller's, and no longer in use.
#[inline]
pub(crate) unsafe fn release(frames: Range<u64>) {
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

/// The memory that programs cannot have, and that is kept for the kernel.
pub fn reserve_bytes() -> u64 {
    let pools = topology().nodes().map(|node| all().counters(node, Pool::Reserve));
    pools.map(|pool| (pool.free + pool.used) * PAGE).sum()
}
