//! Takes frames back, and joins blocks that have become free.

use super::group::{CUT, FULLEST, inner_blocks, mask, pieces, position};
use super::lane::Held;
use super::{FrameCacheLarge, Visitor};
use crate::error::bad_free;
use crate::map::{self, Extent, Span};
use crate::{BLOCK, BLOCK_SHIFT, FRAME, FRAME_SHIFT, FRAMES_PER_BLOCK, GROUP_SHIFT, WORD_SHIFT};
use core::ops::Range;
use tutti_base::PageSize;

const ALREADY_FREE: &str = "it is free already";

impl FrameCacheLarge<'_> {
    /// Takes back 4 KiB or 2 MiB frames, with one visit to each lane concerned. Scrambles `frames`.
    pub fn give(&self, visitor: &mut Visitor, size: PageSize, mut frames: &mut [u64]) {
        while let Some(&first) = frames.first() {
            let extent = map::find_freed(self.extents, first);
            let mut held = self.lock_owner(extent.group(first), visitor);
            let before = held.state.free;
            let left = match size {
                PageSize::Small => held.give_own::<FRAME_SHIFT>(extent, frames),
                _ => held.give_own::<BLOCK_SHIFT>(extent, frames),
            };
            if visitor.node != self.id.node() {
                held.state.remote_frees += held.state.free - before;
            }
            frames = &mut frames[..left];
        }
    }

    /// Takes back a range that lies in `extent`.
    pub fn give_range(&self, visitor: &mut Visitor, extent: &Extent, range: Range<u64>) {
        for piece in pieces(range, GROUP_SHIFT) {
            let index = extent.group(piece.start);
            let mut held = self.lock_owner(index, visitor);
            let inner = inner_blocks(&piece);
            if !inner.is_empty() {
                held.give_blocks(index, mask(inner.clone(), BLOCK_SHIFT), (inner.end - inner.start) / BLOCK);
            }
            for part in
                pieces(piece.start..inner.start, WORD_SHIFT).chain(pieces(inner.end..piece.end, WORD_SHIFT))
            {
                held.state.free += (part.end - part.start) / FRAME;
                held.give_word(extent, part.start, mask(part, FRAME_SHIFT));
            }
            if visitor.node != self.id.node() {
                held.state.remote_frees += (piece.end - piece.start) / FRAME;
            }
        }
    }
}

impl Held<'_> {
    /// Takes back those of `frames`, each of `1 << SHIFT` bytes, that belong to this lane. Moves the others to
    /// the front and says how many they are.
    fn give_own<const SHIFT: u32>(&mut self, extent: &Extent, frames: &mut [u64]) -> usize {
        let (pool, lane, mut extent) = (self.pool, self.index, *extent);
        if SHIFT == FRAME_SHIFT {
            // Counted ahead, since joining a block subtracts its frames.
            self.state.free += frames.len() as u64;
        }
        let (mut next, mut left) = (0, 0);
        while let Some(&address) = frames.get(next) {
            next += 1;
            if !extent.span.contains(address) {
                extent = *map::find_freed(pool.extents, address);
            }
            if pool.owner(extent.group(address)) != lane {
                frames[left] = address;
                left += 1;
                continue;
            }
            let (mut bits, mut count) = (1 << position(address, SHIFT), 1);
            // Two random blocks share a group too often for the processor to predict, so those must touch.
            let near = |&other: &u64| match SHIFT {
                FRAME_SHIFT => (other ^ address) >> WORD_SHIFT == 0,
                _ => other.abs_diff(address) == BLOCK,
            };
            if frames.get(next).is_some_and(near) {
                (bits, count) = pack::<SHIFT>(&frames[next - 1..], extent.span);
                next += count - 1;
            }
            if SHIFT == FRAME_SHIFT {
                self.give_word(&extent, address, bits);
            } else {
                self.give_blocks(extent.group(address), bits, count as u64);
            }
        }
        if SHIFT == FRAME_SHIFT {
            self.state.free -= left as u64;
        }
        left
    }

    #[inline]
    fn give_blocks(&mut self, index: usize, blocks: u64, count: u64) {
        let group = &self.pool.groups[index];
        let wrong = blocks & (group.whole.get() | group.filed.get() | !group.complete);
        if wrong != 0 {
            bad_free(group.address_of(wrong.ilog2()), ALREADY_FREE);
        }
        self.add_whole(index, blocks, count);
    }

    /// Sets `bits` in the bitmap word of `address`. The caller has counted them.
    ///
    /// This is all that most frees cost: only the first and the last free in a word look at the group.
    #[inline(always)]
    fn give_word(&mut self, extent: &Extent, address: u64, bits: u64) {
        let index = extent.block_bias.wrapping_mul(8).wrapping_add((address >> WORD_SHIFT) as usize);
        let word = &self.pool.bitmaps.as_flattened()[index];
        let old = word.get();
        if old & bits != 0 {
            bad_free(address, ALREADY_FREE);
        }
        word.set(old | bits);
        if old == 0 || old | bits == !0 {
            self.settle(extent.group(address), address);
        }
    }

    /// Files the block of `address` if it had no free frame, and joins it if all its frames are free.
    #[inline(never)]
    fn settle(&mut self, index: usize, address: u64) {
        let (group, block) = (&self.pool.groups[index], position(address, BLOCK_SHIFT));
        if group.filed.get() >> block & 1 == 0 {
            if group.whole.get() >> block & 1 != 0 {
                bad_free(address, ALREADY_FREE);
            }
            self.refile(index, block, None, Some(if group.cut >> block & 1 != 0 { CUT } else { FULLEST }));
            return;
        }
        let bitmap = self.pool.bitmap(group, block);
        if bitmap.iter().fold(!0, |all, word| all & word.get()) == !0 {
            bitmap.iter().for_each(|word| word.set(0));
            self.refile(index, block, group.class_of(block), None);
            self.state.free -= FRAMES_PER_BLOCK;
            self.add_whole(index, 1 << block, 1);
        }
    }
}

/// The bits of the leading `frames` that share a word and `extent` with the first, and their number.
#[inline(never)]
fn pack<const SHIFT: u32>(frames: &[u64], extent: Span) -> (u64, usize) {
    let base = frames[0] >> (SHIFT + 6) << (SHIFT + 6);
    let word = Span::new(base.max(extent.start)..(base + (64 << SHIFT)).min(extent.end()));
    let (mut bits, mut count) = (0u64, 0);
    for &address in frames.iter().take_while(|&&address| word.contains(address)) {
        bits |= 1 << position(address, SHIFT);
        count += 1;
    }
    if bits.count_ones() as usize != count {
        bad_free(frames[0], ALREADY_FREE);
    }
    (bits, count)
}
