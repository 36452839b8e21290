//! The loop that takes back 4 KiB frames which come in no order.

use super::give::{ALREADY_FREE, word_index};
use super::group::{inner_blocks, position};
use super::lane::Held;
use crate::error::bad_free;
use crate::map::Extent;
use crate::{BLOCK, BLOCK_SHIFT, FRAME};
use core::ops::Range;
use tutti_base::sync::atomic::Ordering::Relaxed;

impl Held<'_> {
    /// Takes back leading `frames` that lie in `extent` and in this lane, as `address` does, and says how many. The
    /// caller has counted them.
    #[inline(never)]
    pub(super) fn give_scattered(&mut self, extent: &Extent, address: u64, frames: &[u64]) -> usize {
        // How far to look on each side is such that the search costs less than it saves.
        let stretch = self.own_stretch(extent, address, frames.len() / 4);
        let done = self.give_within::<true>(extent, stretch, frames);
        done + self.give_within::<false>(extent, extent.span.start..extent.span.end(), &frames[done..])
    }

    /// The addresses of this lane's groups around `address`, up to `reach` of them on each side.
    fn own_stretch(&self, extent: &Extent, address: u64, reach: usize) -> Range<u64> {
        let (group, shift) = (extent.group(address), extent.group_shift);
        let is_own = |&group: &usize| self.pool.owner(group) == self.index;
        let below = (extent.group(extent.span.start)..group).rev().take(reach).take_while(is_own).count();
        let above =
            (group + 1..extent.group(extent.span.end() - 1) + 1).take(reach).take_while(is_own).count();
        let start = ((address >> shift) - below as u64) << shift;
        let end = ((address >> shift) + above as u64 + 1) << shift;
        start.max(extent.span.start)..end.min(extent.span.end())
    }

    /// The same for the complete blocks of `range`. With `ALL_OWN` they are all this lane's, and one bounds check is the
    /// whole test for a frame.
    #[inline(never)]
    fn give_within<const ALL_OWN: bool>(
        &mut self,
        extent: &Extent,
        range: Range<u64>,
        frames: &[u64],
    ) -> usize {
        // In eights, which spreads the cost of the loop.
        let (eights, Range { start, end }) = (frames.as_chunks::<8>().0, inner_blocks(&range));
        if eights.is_empty() || start == end {
            return 0;
        }
        let (pool, blocks, stride) =
            (self.pool, ((end - start) / BLOCK) as usize, self.pool.countdown_stride);
        let words = &pool.bitmaps.as_flattened()[word_index(extent, start)..][..blocks * 8];
        let countdowns = pool.countdowns_from(extent.group(start), position(start, BLOCK_SHIFT));
        assert!((blocks - 1) * stride < countdowns.len());
        let (owners, lane) = (&pool.owners[extent.group(start)..=extent.group(end - 1)], self.index as u8);
        let shift = extent.group_shift;
        let mut done = 0;
        for eight in eights {
            for (place, address) in eight.iter().enumerate() {
                let bit = (address.wrapping_sub(start) / FRAME) as usize;
                let Some(word) = words.get(bit / 64) else { return done + place };
                let group = ((address >> shift) - (start >> shift)) as usize;
                // SAFETY: the frame lies between `start` and `end`, whose groups `owners` has.
                if !ALL_OWN && unsafe { owners.get_unchecked(group) }.load(Relaxed) != lane {
                    return done + place;
                }
                let old = word.get();
                let new = old ^ 1 << (bit % 64);
                if new < old {
                    bad_free(frames[done + place], ALREADY_FREE);
                }
                word.set(new);
                // SAFETY: the word is in one of `blocks`, whose counts are there, as asserted. This lane has it.
                if unsafe { countdowns.get_unchecked(bit / 512 * stride).count(1) } {
                    self.settle(extent, start + (bit / 512) as u64 * BLOCK);
                }
            }
            done += 8;
        }
        done
    }
}
