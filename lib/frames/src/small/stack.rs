//! A stack of free frames of one size from one pool.

use crate::large::{FrameCacheLarge, Taken, Visitor, Want};
use crate::{BLOCK, FRAME, FRAMES_PER_BLOCK};
use tutti_base::PageSize;

/// What a hit adds to [`Stack::state`].
const HIT: u64 = 1 << 16;

#[repr(C)]
pub(super) struct Stack<const N: usize> {
    /// The length, at most `N`, and above it the hits since the last refill, so that one store counts both.
    state: u64,
    frames: [u64; N],
}

impl<const N: usize> Stack<N> {
    pub const EMPTY: Self = Self { state: 0, frames: [0; N] };

    #[inline]
    pub fn len(&self) -> usize {
        (self.state % HIT) as usize
    }

    #[inline]
    fn set_len(&mut self, len: usize) {
        self.state = self.state / HIT * HIT + len as u64;
    }

    pub fn hits(&self) -> u64 {
        self.state / HIT
    }

    /// Counts as a hit.
    #[inline]
    pub fn pop(&mut self) -> Option<u64> {
        let top = self.len().checked_sub(1)?;
        // SAFETY: the length is at most `N`.
        let frame = unsafe { *self.frames.get_unchecked(top) };
        self.state = self.state.wrapping_add(HIT - 1);
        Some(frame)
    }

    /// Whether there was room.
    #[inline]
    pub fn push(&mut self, frame: u64) -> bool {
        let (state, len) = (self.state, self.len());
        let Some(slot) = self.frames.get_mut(len) else { return false };
        *slot = frame;
        self.state = state + 1;
        true
    }

    /// Whether there was room in the first `limit` places, of at most `N`.
    #[inline]
    pub fn push_within(&mut self, frame: u64, limit: usize) -> bool {
        let (state, len) = (self.state, self.len());
        if len < limit {
            // The remainder changes nothing, but is cheaper than a second comparison.
            self.frames[len % N] = frame;
            self.state = state + 1;
        }
        len < limit
    }

    /// Fetches up to `batch` frames, or a block, for the stack, which is empty, and gives the best. Adds its hits to
    /// `hits`.
    pub fn refill(
        &mut self,
        pool: &FrameCacheLarge,
        visitor: &mut Visitor,
        want: Want,
        batch: usize,
        hits: &mut u64,
    ) -> Option<u64> {
        let count = match pool.take(visitor, want, &mut self.frames[..batch])? {
            Taken::Frames(count) if count == batch => count,
            Taken::Frames(count) => {
                self.frames.copy_within(batch - count..batch, 0);
                count
            }
            Taken::Block(mut address) => {
                for slot in &mut self.frames[..FRAMES_PER_BLOCK as usize] {
                    *slot = address;
                    address += FRAME;
                }
                FRAMES_PER_BLOCK as usize
            }
        };
        let (&best, rest) = self.frames[..count].split_last()?;
        *hits += self.hits();
        self.state = rest.len() as u64;
        Some(best)
    }

    /// Pushes `frame`, after a spill if the stack holds `limit` frames. Says whether it spilled.
    pub fn push_or_spill(
        &mut self,
        frame: u64,
        pool: &FrameCacheLarge,
        visitor: &mut Visitor,
        size: PageSize,
        limit: usize,
    ) -> bool {
        let full = self.len() >= limit;
        if full {
            let keep = self.after_oldest_block(size).unwrap_or(limit / 8);
            self.spill(pool, visitor, size, keep);
        }
        self.push(frame);
        full
    }

    /// If the oldest frames seem to run down to the start of their block, and are a good part of the stack, how many
    /// follow them. From such a spill on, frames that come back in the order in which they left go home as blocks.
    fn after_oldest_block(&self, size: PageSize) -> Option<usize> {
        let block = self.frames[0] / BLOCK * BLOCK;
        let last = ((self.frames[0] - block) / FRAME) as usize;
        (size == PageSize::Small && (N / 8..self.len() - 1).contains(&last) && self.frames[last] == block)
            .then(|| self.len() - 1 - last)
    }

    /// Sends home all but the newest `keep` frames, which are the likeliest to be in the processor's caches.
    pub fn spill(&mut self, pool: &FrameCacheLarge, visitor: &mut Visitor, size: PageSize, keep: usize) {
        let count = self.len() - keep;
        // Emptied first: if the pool panics over a bad free, dropping the cache must not repeat it.
        self.set_len(0);
        pool.give(visitor, size, &mut self.frames[..count]);
        self.frames.copy_within(count..count + keep, 0);
        self.set_len(keep);
    }
}
