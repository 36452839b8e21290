//! The frame caches with all of the machine's memory.

use crate::cores::{self, Lock, jobs};
use crate::machine::{self, topology};
use crate::memory::{direct, frames};
use core::hash::BuildHasher;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tutti_base::PageSize;
use tutti_frames::{Frame, Pool, Request};

/// Frames linked through their first words, so that holding all memory takes none.
pub struct Hoard {
    size: PageSize,
    first: u64,
    pub count: u64,
}

impl Hoard {
    pub fn new(size: PageSize) -> Self {
        Self { size, first: 0, count: 0 }
    }

    /// Allocates until that fails.
    pub fn of_everything(request: fn(PageSize) -> Request, size: PageSize) -> Self {
        let mut hoard = Self::new(size);
        core::iter::from_fn(|| frames::allocate(request(size))).for_each(|frame| hoard.push(frame));
        hoard
    }

    pub fn push(&mut self, frame: Frame) {
        // SAFETY: the frame is ours.
        unsafe { direct(frame.address()).cast().write(self.first) };
        (self.first, self.count) = (frame.into_raw(), self.count + 1);
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.count = self.count.checked_sub(1)?;
        // SAFETY: `push` took the frame and wrote the link.
        unsafe {
            let frame = Frame::from_raw(self.first, self.size);
            self.first = direct(self.first).cast().read();
            Some(frame)
        }
    }
}

impl Drop for Hoard {
    fn drop(&mut self) {
        while let Some(frame) = self.pop() {
            frames::with_cache(|cache| cache.free(frame));
        }
    }
}

/// Free 4 KiB and 2 MiB frames of a pool, with nothing left in any cache.
fn free(pool: Pool) -> [u64; 2] {
    frames::in_use();
    let pools = topology().nodes().map(|node| frames::all().counters(node, pool));
    pools.fold([0; 2], |[small, large], pool| [small + pool.free, large + pool.free_large])
}

/// Takes everything as small frames, frees those from all cores, and takes everything as large frames.
pub fn take_all_memory(_: u64) {
    let archive = || foldhash::quality::FixedState::default().hash_one(machine::boot().archive.bytes());
    let (cores, intact) = (super::all_cores(), archive());
    let ([small, large], reserve) = (free(Pool::General), free(Pool::Reserve));

    let hoard = Hoard::of_everything(Request::program, PageSize::Small);
    assert_eq!((hoard.count, free(Pool::Reserve)), (small, reserve), "a program gets all but the reserve");
    assert_eq!(
        Hoard::of_everything(Request::kernel, PageSize::Small).count,
        reserve[0],
        "the kernel gets the reserve"
    );
    let (share, hoard) = (small.div_ceil(cores.len() as u64), Lock::new(hoard));
    jobs::run(&cores, &|_| {
        for frame in (0..share).map_while(|_| hoard.lock().pop()) {
            assert!(frame.address() != 0);
            frames::with_cache(|cache| cache.free(frame));
        }
    });

    let hoard = Hoard::of_everything(Request::program, PageSize::Large);
    assert_eq!(hoard.count, large, "every 2 MiB frame is whole again");
    log::info!("took {small} frames of 4 KiB, then {large} of 2 MiB");
    drop(hoard);
    assert_eq!(free(Pool::General), [small, large]);
    assert_eq!(archive(), intact, "the boot archive was overwritten");
}

/// With memory full, frames that sleep in other cores' caches are still found.
pub fn call_back_parked_frames(_: u64) {
    const EACH: u64 = 5;
    let (cores, parked) = (super::all_cores(), AtomicU64::new(0));
    let hoard = Lock::new(Hoard::of_everything(Request::program, PageSize::Small));
    jobs::run(&cores, &|_| {
        for frame in (0..EACH).map_while(|_| hoard.lock().pop()) {
            frames::with_cache(|cache| cache.free(frame));
        }
        parked.fetch_add(cores::local().frames.borrow().counters().cached, Relaxed);
    });
    assert!(parked.into_inner() > 0, "no frame was parked, so nothing is tested");
    assert_eq!(Hoard::of_everything(Request::program, PageSize::Small).count, EACH * cores.len() as u64);
}
