//! A stack of free frames of one size from one pool.

use crate::large::{FrameCacheLarge, Visitor};
use tutti_base::PageSize;

#[repr(C)]
pub(super) struct Stack<const N: usize> {
    len: usize,
    frames: [u64; N],
}

impl<const N: usize> Stack<N> {
    pub const EMPTY: Self = Self { len: 0, frames: [0; N] };

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn pop(&mut self) -> Option<u64> {
        // The bounds check is also the test for an empty stack.
        let top = self.len.wrapping_sub(1);
        let frame = *self.frames.get(top)?;
        self.len = top;
        Some(frame)
    }

    /// Whether there was room.
    #[inline]
    pub fn push(&mut self, frame: u64) -> bool {
        self.push_within(frame, N)
    }

    /// Whether there was room in the first `limit` places, of at most `N`.
    #[inline]
    pub fn push_within(&mut self, frame: u64, limit: usize) -> bool {
        let len = self.len;
        if len < limit {
            // The remainder changes nothing, but is cheaper than a second comparison.
            self.frames[len % N] = frame;
            self.len = len + 1;
        }
        len < limit
    }

    /// Fetches up to `batch` frames into the stack, which is empty.
    pub fn refill(&mut self, pool: &FrameCacheLarge, visitor: &mut Visitor, size: PageSize, batch: usize) {
        self.len = pool.take(visitor, size, &mut self.frames[..batch]);
        if self.len < batch {
            self.frames.copy_within(batch - self.len..batch, 0);
        }
    }

    /// Pushes `frame`, after spilling half if the stack holds `limit` frames. Says whether it spilled.
    pub fn push_or_spill(
        &mut self,
        frame: u64,
        pool: &FrameCacheLarge,
        visitor: &mut Visitor,
        size: PageSize,
        limit: usize,
    ) -> bool {
        let full = self.len >= limit;
        if full {
            self.spill(pool, visitor, size, limit / 2);
        }
        self.push(frame);
        full
    }

    /// Sends home all but the newest `keep` frames, which are the likeliest to be in the processor's caches.
    pub fn spill(&mut self, pool: &FrameCacheLarge, visitor: &mut Visitor, size: PageSize, keep: usize) {
        let count = self.len - keep;
        // Emptied first: if the pool panics over a bad free, dropping the cache must not repeat it.
        self.len = 0;
        pool.give(visitor, size, &mut self.frames[..count]);
        self.frames.copy_within(count..count + keep, 0);
        self.len = keep;
    }
}
