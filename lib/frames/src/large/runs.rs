//! Contiguous runs. They are rare, so they stop the pool and search it instead of having an index.

use super::group::{CUT, class_for, inner_blocks, mask, pieces, position};
use super::lane::Held;
use super::{FrameCacheLarge, Visitor};
use crate::map::Extent;
use crate::{BLOCK, BLOCK_SHIFT, FRAME, FRAME_SHIFT, RunShape, WORD_SHIFT};
use core::ops::Range;

impl FrameCacheLarge<'_> {
    /// Takes the highest run of `shape`, whose lengths count `unit` bytes.
    pub fn take_run(&self, visitor: &mut Visitor, unit: u64, shape: RunShape) -> Option<Range<u64>> {
        if self.is_empty() || !shape.align.is_power_of_two() {
            return None;
        }
        let mut lanes = self.lock_all(visitor);
        let free: u64 = lanes.iter().flatten().map(|held| held.state.free).sum();
        let (extent, run) = core::iter::successors(Some(shape.most.min(free * FRAME / unit)), |&n| {
            (n > 1).then(|| n.div_ceil(2))
        })
        .take_while(|&frames| frames >= shape.fewest.max(1))
        .find_map(|frames| self.find_run(frames * unit, shape.align.max(unit), shape.below))?;
        for piece in pieces(run.clone(), extent.group_shift) {
            let index = extent.group(piece.start);
            lanes[self.owner(index)].as_mut()?.take_range(index, piece);
        }
        Some(run)
    }

    fn find_run(&self, bytes: u64, align: u64, below: u64) -> Option<(&Extent, Range<u64>)> {
        self.extents.iter().rev().filter(|extent| extent.pool == self.id).find_map(|extent| {
            let mut end = extent.span.end().min(below / FRAME * FRAME);
            loop {
                end = self.end_of_free(extent, end)?;
                let start = end.checked_sub(bytes)? & !(align - 1);
                if start < extent.span.start {
                    return None;
                }
                // No lower run can reach over the lowest used frame of this one.
                match self.first_used(extent, start..start + bytes) {
                    Some(used) => end = used,
                    None => return Some((extent, start..start + bytes)),
                }
            }
        })
    }

    /// The end of the highest free frame below `end`.
    fn end_of_free(&self, extent: &Extent, mut end: u64) -> Option<u64> {
        while end > extent.span.start {
            let group = &self.groups[extent.group(end - 1)];
            let blocks = (group.whole.get() | group.filed.get()) & mask(group.base..end, BLOCK_SHIFT);
            let Some(block) = blocks.checked_ilog2() else {
                end = (end - 1) >> extent.group_shift << extent.group_shift;
                continue;
            };
            end = end.min(group.address_of(block) + BLOCK);
            if group.whole.get() >> block & 1 != 0 {
                return Some(end);
            }
            let base = (end - 1) >> WORD_SHIFT << WORD_SHIFT;
            let word = &self.bitmap(group, block)[position(base, WORD_SHIFT) as usize % 8];
            match (word.get() & mask(base..end, FRAME_SHIFT)).checked_ilog2() {
                Some(frame) => return Some(base + u64::from(frame + 1) * FRAME),
                None => end = base,
            }
        }
        None
    }

    /// The lowest frame in `range` that is not free.
    fn first_used(&self, extent: &Extent, range: Range<u64>) -> Option<u64> {
        pieces(range, extent.group_shift).find_map(|piece| {
            let group = &self.groups[extent.group(piece.start)];
            let mut blocks = mask(piece.clone(), BLOCK_SHIFT) & !group.whole.get();
            while blocks != 0 {
                let block = blocks.trailing_zeros();
                let start = group.address_of(block);
                for part in pieces(start.max(piece.start)..(start + BLOCK).min(piece.end), WORD_SHIFT) {
                    let word = &self.bitmap(group, block)[position(part.start, WORD_SHIFT) as usize % 8];
                    let used = mask(part.clone(), FRAME_SHIFT) & !word.get();
                    if used != 0 {
                        return Some(
                            (part.start >> WORD_SHIFT << WORD_SHIFT)
                                + u64::from(used.trailing_zeros()) * FRAME,
                        );
                    }
                }
                blocks &= blocks - 1;
            }
            None
        })
    }
}

impl Held<'_> {
    /// Takes a free range that lies in one group.
    fn take_range(&mut self, index: usize, range: Range<u64>) {
        let group = &self.pool.groups[index];
        let inner = inner_blocks(&range);
        if !inner.is_empty() {
            self.remove_whole(index, mask(inner.clone(), BLOCK_SHIFT), (inner.end - inner.start) / BLOCK);
        }
        for ragged in [range.start..inner.start, inner.end..range.end].into_iter().filter(|r| !r.is_empty()) {
            let block = position(ragged.start, BLOCK_SHIFT);
            if group.whole.get() >> block & 1 != 0 {
                self.split(index, block);
            }
            let (taken, countdown) = ((ragged.end - ragged.start) / FRAME, self.pool.countdown(index, block));
            let left = countdown.free() - taken as u32;
            countdown.set_free(left);
            self.state.free -= taken;
            let bitmap = self.pool.bitmap(group, block);
            for part in pieces(ragged, WORD_SHIFT) {
                let word = &bitmap[position(part.start, WORD_SHIFT) as usize % 8];
                word.set(word.get() & !mask(part, FRAME_SHIFT));
            }
            let class = (left != 0).then(|| if group.cut >> block & 1 != 0 { CUT } else { class_for(left) });
            self.refile(index, block, group.class_of(block), class);
        }
    }
}
