//! The `frames.*` workloads.

mod placed;
mod samples;

pub use samples::{Load, Pattern, Tray};

use crate::Bench;
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_frames::{Frame, FrameCacheSmall, Frames, Pool, Request};

/// The benchmarks that [`run`] runs.
pub const NAMES: &[&str] = &[
    "frames.repeat",
    "frames.bulk-alloc",
    "frames.bulk-free",
    "frames.random-free",
    "frames.repeat-2m",
    "frames.bulk-alloc-2m",
    "frames.bulk-free-2m",
    "frames.random-free-2m",
    "frames.remote-free",
    "frames.matrix",
    "frames.matrix-zeroed",
];

/// The benchmarks in which each core frees what it allocated.
pub const LOCAL: [(&str, Pattern, PageSize); 8] = [
    (NAMES[0], Pattern::Repeat, PageSize::Small),
    (NAMES[1], Pattern::BulkAlloc, PageSize::Small),
    (NAMES[2], Pattern::BulkFree, PageSize::Small),
    (NAMES[3], Pattern::RandomFree, PageSize::Small),
    (NAMES[4], Pattern::Repeat, PageSize::Large),
    (NAMES[5], Pattern::BulkAlloc, PageSize::Large),
    (NAMES[6], Pattern::BulkFree, PageSize::Large),
    (NAMES[7], Pattern::RandomFree, PageSize::Large),
];

/// The most frames that a core of a kernel holds in one sample.
const MOST_FRAMES: usize = 1 << 17;

/// What these workloads need from a kernel.
pub trait Target: Sync {
    /// The machine's frame allocator.
    fn frames(&self) -> &Frames<'_>;

    /// Lends the cache of `core`, which is the calling core. `work` neither waits nor uses the heap.
    fn with_frame_cache<R>(&self, core: CoreId, work: impl FnOnce(&mut FrameCacheSmall<'_>) -> R) -> R;
}

/// A frame allocator to measure: a [`Target`], or a peer.
pub trait Allocator: Sync {
    /// What one core allocates through.
    type Handle<'a>: Handle;

    /// Lends the handle of `core`, which is the calling core.
    fn with_handle<R>(&self, core: CoreId, work: impl FnOnce(&mut Self::Handle<'_>) -> R) -> R;
}

/// One core's way into an [`Allocator`].
pub trait Handle {
    /// The address of a newly allocated frame.
    fn take(&mut self, size: PageSize) -> Option<u64>;

    /// Frees a frame.
    ///
    /// # Safety
    /// `address` came from [`Handle::take`] with `size` on the same allocator, and has not been freed since.
    unsafe fn give(&mut self, address: u64, size: PageSize);
}

impl<T: Target> Allocator for T {
    type Handle<'a> = FrameCacheSmall<'a>;

    #[inline]
    fn with_handle<R>(&self, core: CoreId, work: impl FnOnce(&mut FrameCacheSmall<'_>) -> R) -> R {
        self.with_frame_cache(core, work)
    }
}

impl Handle for FrameCacheSmall<'_> {
    #[inline]
    fn take(&mut self, size: PageSize) -> Option<u64> {
        self.alloc(Request::program(size)).ok().map(Frame::into_raw)
    }

    #[inline]
    unsafe fn give(&mut self, address: u64, size: PageSize) {
        // SAFETY: the caller owns the frame.
        self.free(unsafe { Frame::from_raw(address, size) });
    }
}

/// Runs the selected workloads on `target`, and reports its counters.
pub fn run(bench: &Bench<'_>, target: &impl Target) {
    for (name, pattern, size) in LOCAL {
        let load = load(bench, target, size);
        bench.sweep(name, &[("tutti", &|worker| load.sample(pattern, target, worker))]);
    }
    match Tray::new(bench.cores().len()) {
        Ok(tray) => {
            let load = load(bench, target, PageSize::Small);
            for cores in bench.core_sets().filter(|cores| cores.len() > 1) {
                bench.measure(
                    NAMES[8],
                    cores,
                    &[("tutti", &|worker| load.remote_free(&tray, target, worker))],
                );
            }
        }
        Err(why) => bench.skip(NAMES[8], "tutti", bench.cores().len(), why),
    }
    placed::matrices(bench, target);
    placed::counters(bench, target);
}

/// The same load for every set of cores: small enough that all cores together take half of the free memory.
fn load(bench: &Bench<'_>, target: &impl Target, size: PageSize) -> Load {
    let free = |node| {
        let counters = target.frames().counters(NodeId(node as u8), Pool::General);
        if size == PageSize::Small { counters.free } else { counters.free_large }
    };
    let share = (0..bench.platform().nodes()).map(free).sum::<u64>() as usize / 2 / bench.cores().len();
    let operations = bench.scaled(MOST_FRAMES);
    Load { size, frames: share.clamp(1, operations), operations }
}
