//! Anonymous memory that stays shared across a fork.

use crate::backing::Backing;
use crate::error::Error;
use crate::sparse::SparseArray;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use tutti_base::NodeId;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::PAGE;

/// Marks a word that has a frame, since a frame may have the address 0.
const FILLED: u64 = 1;
/// Marks one whose frame is not to be mapped just now.
const HELD: u64 = 2;

fn frame_of(word: u64) -> Result<Option<u64>, Error> {
    if word & HELD == 0 { Ok(word.checked_sub(FILLED)) } else { Err(Error::Occupied) }
}

/// A [`Backing`] that starts as zeroes, and keeps each page from its first touch on.
pub struct SharedMemory<A: NodeAllocator> {
    frames: SparseArray<A>,
    bytes: u64,
}

impl<A: NodeAllocator> SharedMemory<A> {
    /// An object of this size, whose index takes aligned 4 KiB blocks from `source` as it is filled.
    pub fn new(source: A, bytes: u64) -> Self {
        Self { frames: SparseArray::new(source, bytes.div_ceil(PAGE)), bytes }
    }

    fn word(&self, offset: u64) -> Option<&AtomicU64> {
        self.frames.get(offset / PAGE).filter(|_| offset < self.bytes)
    }

    /// Returns the frame of a page that has one, and makes faults on the page fail with [`Error::Occupied`] until it
    /// is [settled](Self::settle).
    pub fn hold(&self, offset: u64) -> Option<u64> {
        let hold = |word| (word & (FILLED | HELD) == FILLED).then_some(word | HELD);
        Some(self.word(offset)?.fetch_update(SeqCst, Acquire, hold).ok()? - FILLED)
    }

    /// The frame of a page that is being held.
    pub fn held(&self, offset: u64) -> Option<u64> {
        let word = self.word(offset)?.load(Acquire);
        (word & HELD != 0).then_some(word & !(FILLED | HELD))
    }

    /// Lets go of a page that is being held, and gives it the same frame, another or none.
    ///
    /// # Safety
    /// The caller must have held it. Another frame must be the caller's, and becomes the object's. The object's share
    /// of the old one passes to the caller, who must have waited for the faults that had [entered](Backing::enter).
    pub unsafe fn settle(&self, offset: u64, frame: Option<u64>) {
        self.word(offset).expect("the page is held").store(frame.map_or(0, |frame| frame + FILLED), Release);
    }
}

// SAFETY: a frame enters the index in `fill`, and leaves it only through `settle`.
unsafe impl<A: NodeAllocator + 'static> Backing for SharedMemory<A> {
    fn find(&self, offset: u64) -> Result<Option<u64>, Error> {
        if offset >= self.bytes {
            return Err(Error::BadRange);
        }
        frame_of(self.word(offset).map_or(0, |word| word.load(SeqCst)))
    }

    fn fill(
        &self,
        offset: u64,
        frame: u64,
        _: &mut [u8; PAGE as usize],
        node: NodeId,
    ) -> Result<Option<u64>, Error> {
        match self.frames.insert(offset / PAGE, node)?.compare_exchange(0, frame + FILLED, SeqCst, SeqCst) {
            Ok(_) => Ok(Some(frame)),
            Err(first) => frame_of(first),
        }
    }

    fn close(&self, release: &mut dyn FnMut(u64)) {
        self.frames.for_each(&mut |word| release(word - FILLED));
    }
}
