//! Checks a pool's metadata against itself.

use super::group::{CLASSES, CUT, class_for, mask};
use super::lane::Lane;
use super::stock::Stock;
use super::{FrameCacheLarge, MAX_LANES, Visitor};
use crate::map::Span;
use crate::{Corruption, FRAME_SHIFT, FRAMES_PER_BLOCK, WORD_SHIFT};

type Checked = Result<(), &'static str>;

fn require(holds: bool, problem: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(problem) }
}

/// What a lane's counts and indexes should add up to.
#[derive(Clone, Copy, Default)]
struct Tally {
    free: u64,
    whole_blocks: u64,
    split_blocks: u64,
    dense_blocks: u64,
    /// The members of the `filed`, `whole` and `idle` indexes.
    members: [usize; 3],
}

impl FrameCacheLarge<'_> {
    pub fn validate(&self) -> Result<(), Corruption> {
        let corruption = |address, problem| Corruption { node: self.id.node(), address, problem };
        let lanes = self.lock_all(&mut Visitor::default());
        let mut tallies = [Tally::default(); MAX_LANES];
        for extent in self.extents.iter().filter(|extent| extent.pool == self.id) {
            let shift = extent.group_shift;
            for base in extent.span.units(shift).map(|number| (number as u64) << shift) {
                let (index, at) = (extent.group(base), |problem| corruption(Some(base), problem));
                let lane = self.lanes.get(self.owner(index)).ok_or(at("a group has no lane"))?;
                let tally = &mut tallies[self.owner(index)];
                self.check_indexes(lane, index, tally).map_err(at)?;
                self.check_blocks(index, extent.span, tally).map_err(at)?;
            }
        }
        let mut stock = Stock::default();
        for (held, tally) in lanes.iter().flatten().zip(tallies) {
            let (lane, state) = (held.lane, &held.state);
            let counts = (state.free, state.whole_blocks, state.split_blocks, state.dense_blocks);
            let members = [lane.filed, lane.whole, lane.idle].map(|index| index.checked_len());
            require(
                counts == (tally.free, tally.whole_blocks, tally.split_blocks, tally.dense_blocks),
                "a lane's counts are wrong",
            )
            .and(require(members == tally.members.map(Some), "an index has a stray member"))
            .and(require(held.offers() & !state.published == 0, "an offer is missing"))
            .map_err(|problem| corruption(None, problem))?;
            stock.add(held.index, state.published);
        }
        require(stock == self.stock(), "the stock disagrees with the lanes")
            .map_err(|problem| corruption(None, problem))
    }

    fn check_indexes(&self, lane: &Lane, index: usize, tally: &mut Tally) -> Checked {
        let group = &self.groups[index];
        let whole = group.whole.get();
        let mut filed = 0;
        for class in 0..CLASSES {
            let blocks = group.classes[class].get();
            require(blocks & filed == 0, "a block is in two classes")?;
            require(
                blocks & !(if class == CUT { group.cut } else { group.complete }) == 0,
                "a block is misfiled",
            )?;
            require(lane.filed.contains(lane.key(index, class)) == (blocks != 0), "a class is not indexed")?;
            filed |= blocks;
            tally.members[0] += usize::from(blocks != 0);
        }
        require(filed == group.filed.get(), "the classes disagree with their union")?;
        require(whole & (filed | !group.complete) == 0, "a whole block is split or absent")?;
        require(lane.whole.contains(index) == (whole != 0), "a whole block is not indexed")?;
        require(lane.idle.contains(index) == group.is_idle(whole), "an idle group is not indexed")?;
        tally.members[1] += usize::from(whole != 0);
        tally.members[2] += usize::from(group.is_idle(whole));
        tally.whole_blocks += u64::from(whole.count_ones());
        tally.free += u64::from(whole.count_ones()) * FRAMES_PER_BLOCK;
        tally.dense_blocks += group.dense_blocks();
        tally.split_blocks += u64::from((filed & !group.cut).count_ones());
        Ok(())
    }

    fn check_blocks(&self, index: usize, extent: Span, tally: &mut Tally) -> Checked {
        let group = &self.groups[index];
        for block in (0..64).filter(|block| (group.complete | group.cut) >> block & 1 != 0) {
            let (bitmap, countdown) = (self.bitmap(group, block), self.countdown(index, block));
            if group.filed.get() >> block & 1 == 0 {
                require(bitmap.iter().all(|word| word.get() == 0), "a free frame is in no class")?;
                require(countdown.is_unused(), "a block's count is wrong")?;
                continue;
            }
            let free = bitmap.iter().map(|word| word.get().count_ones()).sum();
            require(free == countdown.free(), "a block's count is wrong")?;
            require(free != 0, "a full block is filed")?;
            require(u64::from(free) < FRAMES_PER_BLOCK, "a free block was not joined")?;
            let class = group.class_of(block).filter(|&class| class != CUT);
            require(class.is_none_or(|class| class >= class_for(free)), "a block is fuller than its class")?;
            for (word, base) in bitmap.iter().zip((group.address_of(block)..).step_by(1 << WORD_SHIFT)) {
                let present = base.max(extent.start)..(base + (1 << WORD_SHIFT)).min(extent.end());
                require(word.get() & !mask(present, FRAME_SHIFT) == 0, "a frame in a hole is free")?;
            }
            tally.free += u64::from(free);
        }
        Ok(())
    }
}
