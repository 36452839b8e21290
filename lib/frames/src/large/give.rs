//! Takes frames back, and joins blocks that have become free.

use super::group::{CUT, FULLEST, inner_blocks, mask, pieces, position};
use super::lane::Held;
use super::{FrameCacheLarge, Visitor};
use crate::error::bad_free;
use crate::map::{self, Extent, Span};
use crate::{BLOCK, BLOCK_SHIFT, FRAME, FRAME_SHIFT, FRAMES_PER_BLOCK, WORD_SHIFT};
use core::ops::Range;
use tutti_base::PageSize;

pub(super) const ALREADY_FREE: &str = "it is free already";

impl FrameCacheLarge<'_> {
    /// Takes back 4 KiB or 2 MiB frames, with one visit to each lane concerned. Scrambles `frames`.
    pub fn give(&self, visitor: &mut Visitor, size: PageSize, mut frames: &mut [u64]) {
        while let Some(&first) = frames.first() {
            let extent = map::find_freed(self.extents, first);
            if let Some(range) = as_range(frames, size.bytes()).filter(|range| extent.span.covers(range)) {
                return self.give_range(visitor, extent, range);
            }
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
        for piece in pieces(range, extent.group_shift) {
            let index = extent.group(piece.start);
            let mut held = self.lock_owner(index, visitor);
            let inner = inner_blocks(&piece);
            if !inner.is_empty() {
                held.give_blocks(index, mask(inner.clone(), BLOCK_SHIFT), (inner.end - inner.start) / BLOCK);
            }
            for part in
                pieces(piece.start..inner.start, WORD_SHIFT).chain(pieces(inner.end..piece.end, WORD_SHIFT))
            {
                let count = (part.end - part.start) / FRAME;
                held.state.free += count;
                held.give_word(extent, part.start, mask(part, FRAME_SHIFT), count as u32);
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
        let (mut next, mut left, mut scattered) = (0, 0, false);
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
                (bits, count) = pack::<SHIFT>(&frames[next - 1..], &extent);
                next += count - 1;
            }
            if SHIFT == FRAME_SHIFT {
                self.give_word(&extent, address, bits, count as u32);
                if count == 1 && !scattered {
                    next += self.give_scattered(&extent, address, &frames[next..]);
                    scattered = true;
                }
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

    /// Sets `bits`, of which there are `count`, in the bitmap word of `address`, which is in this lane. The caller has
    /// added them to the lane's free frames.
    #[inline(always)]
    fn give_word(&mut self, extent: &Extent, address: u64, bits: u64, count: u32) {
        let word = &self.pool.bitmaps.as_flattened()[word_index(extent, address)];
        if word.get() & bits != 0 {
            bad_free(address, ALREADY_FREE);
        }
        word.set(word.get() | bits);
        let countdown = self.pool.countdown(extent.group(address), position(address, BLOCK_SHIFT));
        // SAFETY: this is the block's lane.
        if unsafe { countdown.count(count) } {
            self.settle(extent, address);
        }
    }

    /// Files the block of `address` if it had no free frame, and otherwise joins it, since all its frames are free.
    #[cold]
    #[inline(never)]
    pub(super) fn settle(&mut self, extent: &Extent, address: u64) {
        let (index, block) = (extent.group(address), position(address, BLOCK_SHIFT));
        let (group, countdown) = (&self.pool.groups[index], self.pool.countdown(index, block));
        if group.filed.get() >> block & 1 == 0 {
            if group.whole.get() >> block & 1 != 0 {
                bad_free(address, ALREADY_FREE);
            }
            countdown.restart();
            self.refile(index, block, None, Some(if group.cut >> block & 1 != 0 { CUT } else { FULLEST }));
            return;
        }
        countdown.set_free(0);
        self.pool.bitmap(group, block).iter().for_each(|word| word.set(0));
        self.refile(index, block, group.class_of(block), None);
        self.state.free -= FRAMES_PER_BLOCK;
        self.add_whole(index, 1 << block, 1);
    }
}

/// The place of the bitmap word of `address` among those of its pool.
#[inline(always)]
pub(super) fn word_index(extent: &Extent, address: u64) -> usize {
    extent.block_bias.wrapping_mul(8).wrapping_add((address >> WORD_SHIFT) as usize)
}

/// The bits of the leading `frames` that share a word, a group and `extent` with
/// the first, and their number.
#[inline(never)]
fn pack<const SHIFT: u32>(frames: &[u64], extent: &Extent) -> (u64, usize) {
    let (first, word_shift) = (frames[0], (SHIFT + 6).min(extent.group_shift));
    let base = first >> word_shift << word_shift;
    let word = Span::new(base.max(extent.span.start)..(base + (1 << word_shift)).min(extent.span.end()));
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

/// The range that `frames`, each of `bytes`, make up if they are in rising or falling order with no gap. Frames
/// mostly come back in the order in which they went out, or its reverse.
#[inline]
fn as_range(frames: &[u64], bytes: u64) -> Option<Range<u64>> {
    let (&first, &last) = frames.first().zip(frames.last())?;
    if first.abs_diff(last) != (frames.len() as u64 - 1) * bytes {
        return None;
    }
    // `bytes` is one bit, so if no step has another, each is 0 or `bytes`. From the ends, none is 0. There is no branch, so
    // that the compiler can use vectors.
    let pairs = frames.iter().zip(&frames[1..]);
    let steps = match first < last {
        true => pairs.fold(0, |steps, (a, b)| steps | b.wrapping_sub(*a)),
        false => pairs.fold(0, |steps, (a, b)| steps | a.wrapping_sub(*b)),
    };
    (steps & !bytes == 0).then(|| first.min(last)..first.max(last) + bytes)
}
