//! How many owners a frame has.
//!
//! Only leaves that are marked as counted look here, so private pages never touch a counter. What is stored is
//! the number of owners beyond the first, so a frame needs no entry until it is shared. Each 4 KiB of a large
//! frame has a count of its own, which lets the page be split at any time.

use crate::caller::Caller;
use crate::error::Error;
use crate::sparse::SparseArray;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use tutti_base::NodeId;
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ADDRESS_MASK, ENTRIES};
use tutti_vspace::PAGE;

const FRAMES: u64 = ADDRESS_MASK / PAGE + 1;

pub struct FrameCounts<A: NodeAllocator>(pub SparseArray<A>);

fn numbers(frames: &Range<u64>) -> Range<u64> {
    frames.start / PAGE..frames.end / PAGE
}

/// Takes an owner from a count, and says whether it had no other.
#[inline]
fn was_last(count: &AtomicU64) -> bool {
    if count.load(Acquire) == 0 {
        return true;
    }
    // If the others have gone since that look, nobody else uses the count until the frame has been freed.
    let is_last = count.fetch_sub(1, AcqRel) == 0;
    if is_last {
        count.store(0, Relaxed);
    }
    is_last
}

impl<A: NodeAllocator> FrameCounts<A> {
    pub fn new(source: A) -> Self {
        Self(SparseArray::new(source, FRAMES))
    }

    /// Gives frames one more owner, or changes nothing. The caller must keep an owner from letting go meanwhile.
    pub fn share(&self, frames: Range<u64>, node: NodeId) -> Result<(), Error> {
        if let Some(count) = self.count(frames.start / PAGE).filter(|_| frames.end - frames.start == PAGE) {
            count.fetch_add(1, Relaxed);
            return Ok(());
        }
        // Making room comes first, so that a failure has no count to take back.
        for number in frames.start / PAGE + 1..frames.end / PAGE {
            self.0.insert(number, node)?;
        }
        for number in numbers(&frames) {
            self.0.insert(number, node)?.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Whether the caller is their only owner. That stays so, since only an owner can add another.
    pub fn is_exclusive(&self, frames: Range<u64>) -> bool {
        numbers(&frames).all(|number| self.count(number).is_none_or(|count| count.load(Acquire) == 0))
    }

    #[inline(always)]
    fn count(&self, number: u64) -> Option<&AtomicU64> {
        Some(&self.0.block::<FRAMES>(number)?[number as usize % ENTRIES])
    }

    pub fn owners(&self, frame: u64) -> u64 {
        // A count is below 0 for a moment when two last owners leave together.
        self.count(frame / PAGE).map_or(1, |count| count.load(Relaxed).wrapping_add(1).max(1))
    }

    /// Takes one owner from a small frame, and says whether it had no other.
    #[inline]
    pub fn release_one(&self, frame: u64) -> bool {
        self.count(frame / PAGE).is_none_or(was_last)
    }

    /// Takes one owner from each frame, and gives those that had no other to `caller`.
    pub fn release(&self, frames: Range<u64>, caller: &impl Caller) {
        let mut unowned_from = frames.start;
        for number in numbers(&frames) {
            if !self.release_one(number * PAGE) {
                if unowned_from < number * PAGE {
                    caller.release(unowned_from..number * PAGE, false);
                }
                unowned_from = (number + 1) * PAGE;
            }
        }
        if unowned_from < frames.end {
            caller.release(unowned_from..frames.end, false);
        }
    }
}

/// The same for many frames in a row. Most lie near the one before, and are found without a walk.
pub struct Cursor<'a, A: NodeAllocator> {
    counts: &'a FrameCounts<A>,
    /// The latest block of counts, and its number. At first no frame has that number.
    block: &'a [AtomicU64; ENTRIES],
    number: u64,
}

impl<'a, A: NodeAllocator> Cursor<'a, A> {
    #[inline]
    pub fn new(counts: &'a FrameCounts<A>) -> Self {
        static UNUSED: [AtomicU64; ENTRIES] = [const { AtomicU64::new(0) }; ENTRIES];
        Self { counts, block: &UNUSED, number: u64::MAX }
    }

    #[inline(always)]
    fn get(&mut self, frame: u64) -> Option<&'a AtomicU64> {
        let number = frame / PAGE / ENTRIES as u64;
        if number != self.number {
            (self.block, self.number) = (self.counts.0.block::<FRAMES>(frame / PAGE)?, number);
        }
        Some(&self.block[(frame / PAGE) as usize % ENTRIES])
    }

    /// Gives a small frame one more owner, as [`FrameCounts::share`] does, unless that would allocate.
    #[inline(always)]
    pub fn try_share(&mut self, frame: u64) -> bool {
        self.get(frame).map(|count| count.fetch_add(1, Relaxed)).is_some()
    }

    /// See [`FrameCounts::release_one`].
    #[inline(always)]
    pub fn release_one(&mut self, frame: u64) -> bool {
        self.get(frame).is_none_or(was_last)
    }
}
