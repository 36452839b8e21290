//! Our allocator and its peers, each over made-up physical memory that is never touched.

use buddy_system_allocator::LockedFrameAllocator;
use std::sync::{Mutex, MutexGuard, PoisonError};
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_bench::workloads::frames::{Allocator, Handle, Target};
use tutti_frames::{FrameCacheSmall, Frames, Pool, Region};

/// Where the memory starts: above frame 0, and aligned for any block of the buddy allocator's.
const START: u64 = 1 << 40;
const FRAME: u64 = PageSize::Small.bytes();

/// Something for each core, on cache lines of its own. The lock is taken once for a whole timed loop.
struct PerCore<T>(Vec<Padded<T>>);

#[repr(align(128))]
struct Padded<T>(Mutex<T>);

impl<T> PerCore<T> {
    fn new(cores: usize, make: impl FnMut(usize) -> T) -> Self {
        Self((0..cores).map(make).map(|value| Padded(Mutex::new(value))).collect())
    }

    fn get(&self, core: CoreId) -> MutexGuard<'_, T> {
        self.0[core.index()].0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Tutti<'m> {
    frames: &'m Frames<'m>,
    caches: PerCore<FrameCacheSmall<'m>>,
}

/// `frames` frames, in equal parts on `nodes` nodes.
pub fn regions(frames: usize, nodes: usize) -> Vec<Region> {
    let at = |node: usize| START + (frames * node / nodes) as u64 * FRAME;
    (0..nodes)
        .map(|n| Region { range: at(n)..at(n + 1), node: NodeId(n as u8), pool: Pool::General })
        .collect()
}

impl Tutti<'_> {
    /// Lends an allocator of `frames` frames on `nodes` nodes, over which `cores` are dealt in turn.
    pub fn with(frames: usize, nodes: usize, cores: &[CoreId], work: impl FnOnce(&Tutti<'_>)) {
        let regions = regions(frames, nodes);
        let bytes = |node| Frames::metadata_bytes(&regions, NodeId(node as u8));
        let mut metadata: Vec<_> = (0..nodes).map(|node| vec![0; bytes(node)]).collect();
        let mut metadata = metadata.iter_mut();
        let next = |_, _| metadata.next().map(Vec::as_mut_slice).unwrap_or_default();
        let frames = &Frames::new(&regions, nodes, |_, _| 20, next, &|_| {}).expect("the regions are valid");
        let caches = PerCore::new(slots(cores), |core| {
            let turn = cores.iter().position(|other| other.index() == core).unwrap_or(0);
            FrameCacheSmall::new(frames, CoreId(turn as u16), NodeId((turn % nodes) as u8))
        });
        work(&Tutti { frames, caches });
    }
}

fn slots(cores: &[CoreId]) -> usize {
    cores.iter().map(|core| core.index() + 1).max().unwrap_or(0)
}

impl Target for Tutti<'_> {
    fn frames(&self) -> &Frames<'_> {
        self.frames
    }

    #[inline]
    fn with_frame_cache<R>(&self, core: CoreId, work: impl FnOnce(&mut FrameCacheSmall<'_>) -> R) -> R {
        work(&mut self.caches.get(core))
    }
}

/// The floor: each core has an array of free frames of one size to itself, and nothing is shared or joined.
pub struct ArrayStack(PerCore<Stack>);

pub struct Stack(Vec<u64>);

impl ArrayStack {
    pub fn new(frames_each: usize, size: PageSize, cores: &[CoreId]) -> Self {
        let address = |core, frame| START + (core * frames_each + frame) as u64 * size.bytes();
        let count = |core| if cores.contains(&CoreId(core as u16)) { frames_each } else { 0 };
        Self(PerCore::new(slots(cores), |core| Stack((0..count(core)).map(|n| address(core, n)).collect())))
    }
}

impl Allocator for ArrayStack {
    type Handle<'a> = Stack;

    #[inline]
    fn with_handle<R>(&self, core: CoreId, work: impl FnOnce(&mut Stack) -> R) -> R {
        work(&mut self.0.get(core))
    }
}

impl Handle for Stack {
    #[inline]
    fn take(&mut self, _: PageSize) -> Option<u64> {
        self.0.pop()
    }

    #[inline]
    unsafe fn give(&mut self, address: u64, _: PageSize) {
        self.0.push(address);
    }
}

/// `buddy_system_allocator`, behind its own spin lock.
pub struct Buddy(LockedFrameAllocator);

impl Buddy {
    pub fn new(frames: usize) -> Self {
        let (buddy, first) = (LockedFrameAllocator::new(), (START / FRAME) as usize);
        buddy.lock().add_frame(first, first + frames);
        Self(buddy)
    }
}

impl Allocator for Buddy {
    type Handle<'a> = &'a Self;

    fn with_handle<R>(&self, _: CoreId, work: impl FnOnce(&mut &Self) -> R) -> R {
        work(&mut &*self)
    }
}

impl Handle for &Buddy {
    fn take(&mut self, size: PageSize) -> Option<u64> {
        self.0.lock().alloc((size.bytes() / FRAME) as usize).map(|frame| frame as u64 * FRAME)
    }

    unsafe fn give(&mut self, address: u64, size: PageSize) {
        self.0.lock().dealloc((address / FRAME) as usize, (size.bytes() / FRAME) as usize);
    }
}
