//! What one core does in one sample, for any allocator.

use super::{Allocator, Handle};
use crate::{Error, Worker};
use alloc::vec::Vec;
use core::hint::black_box;
use core::mem;
use tutti_base::{PageSize, SpinLock};

/// Operations that are timed one by one in each sample: enough for several refills or overflows.
const PROBES: usize = 1024;
/// The most times that a sample goes through its frames. Each time costs the cores a few meetings.
const MOST_ROUNDS: usize = 32;

/// What is timed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Allocating a frame and freeing it at once.
    Repeat,
    /// Allocating many frames.
    BulkAlloc,
    /// Freeing them in the same order.
    BulkFree,
    /// Freeing them in random order.
    RandomFree,
}

/// How much a core does.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// 4 KiB or 2 MiB.
    pub size: PageSize,
    /// How many frames it holds at most.
    pub frames: usize,
    /// How many operations to aim for, by going through the frames several times.
    pub operations: usize,
}

/// Where cores leave frames for each other.
pub struct Tray(Vec<SpinLock<Vec<u64>>>);

impl Tray {
    /// Room for `cores` cores.
    pub fn new(cores: usize) -> Result<Self, Error> {
        let mut places = Vec::new();
        places.try_reserve_exact(cores)?;
        places.resize_with(cores, || SpinLock::new(Vec::new()));
        Ok(Self(places))
    }
}

impl Load {
    /// One sample of `pattern`.
    pub fn sample(
        self,
        pattern: Pattern,
        from: &impl Allocator,
        worker: &mut Worker<'_>,
    ) -> Result<(), Error> {
        // The size is a constant in the loops, as it is where a kernel allocates.
        match self.size {
            PageSize::Small => Batch::<_, false>::new(from, worker, self.frames)?.run(self, pattern, worker),
            _ => Batch::<_, true>::new(from, worker, self.frames)?.run(self, pattern, worker),
        }
    }

    /// One sample in which each core frees 4 KiB frames that the next core allocated.
    pub fn remote_free(
        self,
        tray: &Tray,
        from: &impl Allocator,
        worker: &mut Worker<'_>,
    ) -> Result<(), Error> {
        let mut batch = Batch::<_, false>::new(from, worker, self.frames)?;
        batch.fill(self.frames)?;
        let own = &tray.0[worker.index()];
        mem::swap(&mut batch.held, &mut own.lock());
        let met = worker.sync();
        // Takes the frames back if the cores did not meet, so that none stays on the tray.
        let next = if met.is_ok() { &tray.0[(worker.index() + 1) % worker.count()] } else { own };
        mem::swap(&mut batch.held, &mut next.lock());
        met?;
        worker.time(batch.held.len(), || batch.empty())
    }
}

/// The frames that a core holds. They are freed when it is dropped, so also when a sample fails.
struct Batch<'a, A: Allocator, const LARGE: bool> {
    from: &'a A,
    core: tutti_base::CoreId,
    held: Vec<u64>,
}

impl<'a, A: Allocator, const LARGE: bool> Batch<'a, A, LARGE> {
    const SIZE: PageSize = if LARGE { PageSize::Large } else { PageSize::Small };

    fn new(from: &'a A, worker: &Worker<'_>, frames: usize) -> Result<Self, Error> {
        let mut held = Vec::new();
        held.try_reserve_exact(frames)?;
        // Touched now, so that a host's page faults are not timed.
        held.resize(frames, !0);
        black_box(&mut held).clear();
        Ok(Self { from, core: worker.core(), held })
    }

    fn run(mut self, load: Load, pattern: Pattern, worker: &mut Worker<'_>) -> Result<(), Error> {
        if pattern == Pattern::Repeat {
            worker.time(load.operations, || self.repeat(load.operations))??;
            return self.probe(PROBES, pattern, worker);
        }
        let mut random = fastrand::Rng::with_seed(worker.index() as u64);
        for _ in 0..(load.operations / load.frames).clamp(1, MOST_ROUNDS) {
            if pattern == Pattern::BulkAlloc {
                worker.time(load.frames, || self.fill(load.frames))??;
                self.empty();
                continue;
            }
            self.fill(load.frames)?;
            if pattern == Pattern::RandomFree {
                random.shuffle(&mut self.held);
            }
            worker.time(load.frames, || self.empty())?;
        }
        self.probe(PROBES.min(load.frames), pattern, worker)
    }

    // Once the handle has been through `black_box`, each later `black_box` makes the allocator keep its state in
    // memory, as it must between two page faults. Otherwise the compiler cancels a pop against a push.
    #[inline(never)]
    fn repeat(&mut self, times: usize) -> Result<(), Error> {
        self.from.with_handle(self.core, |handle| {
            let handle = black_box(handle);
            for _ in 0..times {
                let address = black_box(handle.take(Self::SIZE).ok_or(Error::OUT_OF_MEMORY)?);
                // SAFETY: just taken.
                unsafe { handle.give(address, Self::SIZE) };
                black_box(());
            }
            Ok(())
        })
    }

    /// Allocates `frames` frames into the batch, which is empty.
    #[inline(never)]
    fn fill(&mut self, frames: usize) -> Result<(), Error> {
        let slots = &mut self.held.spare_capacity_mut()[..frames];
        let taken = self.from.with_handle(self.core, |handle| {
            let handle = black_box(handle);
            for (index, slot) in slots.iter_mut().enumerate() {
                let Some(address) = handle.take(Self::SIZE) else { return index };
                slot.write(address);
                black_box(());
            }
            frames
        });
        // SAFETY: the first `taken` slots have been written.
        unsafe { self.held.set_len(taken) };
        if taken == frames { Ok(()) } else { Err(Error::OUT_OF_MEMORY) }
    }

    #[inline(never)]
    fn empty(&mut self) {
        let held = self.held.as_slice();
        self.from.with_handle(self.core, |handle| {
            let handle = black_box(handle);
            for &address in held {
                // SAFETY: the batch owns its frames, and forgets them below.
                unsafe { handle.give(address, Self::SIZE) };
                black_box(());
            }
        });
        self.held.clear();
    }

    /// Times `count` operations one by one.
    fn probe(&mut self, count: usize, pattern: Pattern, worker: &mut Worker<'_>) -> Result<(), Error> {
        let (from, core) = (self.from, self.core);
        if matches!(pattern, Pattern::BulkFree | Pattern::RandomFree) {
            self.fill(count)?;
        }
        if pattern == Pattern::RandomFree {
            fastrand::Rng::with_seed(0).shuffle(&mut self.held);
        }
        for _ in 0..count {
            if pattern == Pattern::Repeat {
                worker.probe(|| self.repeat(1))?;
            } else if pattern == Pattern::BulkAlloc {
                let address = from.with_handle(core, |handle| worker.probe(|| handle.take(Self::SIZE)));
                self.held.push(address.ok_or(Error::OUT_OF_MEMORY)?);
            } else if let Some(address) = self.held.pop() {
                // SAFETY: the batch owned the frame.
                from.with_handle(core, |handle| worker.probe(|| unsafe { handle.give(address, Self::SIZE) }));
            }
        }
        Ok(())
    }
}

impl<A: Allocator, const LARGE: bool> Drop for Batch<'_, A, LARGE> {
    fn drop(&mut self) {
        self.empty();
    }
}
