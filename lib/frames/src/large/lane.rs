//! A lane: one lock, and the indexes of the groups that it covers.

use super::group::{Bitmap, CLASSES, CUT, DENSE, Group};
use super::{FrameCacheLarge, MAX_LANES, Visitor};
use crate::FRAMES_PER_BLOCK;
use crate::bit_tree::{BitTree, Word};
use tutti_base::{SpinGuard, SpinLock};

#[repr(align(128))]
pub(super) struct Lane<'m> {
    pub state: SpinLock<LaneState>,
    /// Holds `class * stride + group` when the group has a block in the class, so the highest member
    /// names the fullest class and the highest address in it.
    pub filed: BitTree<'m>,
    /// Groups with a whole free block.
    pub whole: BitTree<'m>,
    /// Groups that are entirely free.
    pub idle: BitTree<'m>,
    /// The stride of `filed` is `1 << class_shift`.
    class_shift: u32,
}

#[derive(Default)]
pub(super) struct LaneState {
    /// In frames.
    pub free: u64,
    pub whole_blocks: u64,
    /// Uncut blocks that are filed.
    pub split_blocks: u64,
    /// Those of them that are filed as dense.
    pub dense_blocks: u64,
    /// The offers that the pool's stock has from this lane, a bit for each.
    pub published: u8,
    pub refills: u64,
    pub remote_frees: u64,
    pub lock_waits: u64,
}

impl<'m> Lane<'m> {
    /// The words that a lane's indexes take, padded so that no two lanes share a cache line.
    pub fn words(groups: usize) -> usize {
        (BitTree::words(CLASSES * groups.next_power_of_two()) + 2 * BitTree::words(groups))
            .next_multiple_of(16)
    }

    pub fn new(groups: usize, words: &'m [Word]) -> Self {
        let stride = groups.next_power_of_two();
        let (filed, words) = BitTree::new(CLASSES * stride, words);
        let (whole, words) = BitTree::new(groups, words);
        let (idle, _) = BitTree::new(groups, words);
        Self { state: SpinLock::new(LaneState::default()), filed, whole, idle, class_shift: stride.ilog2() }
    }

    #[inline]
    pub fn key(&self, group: usize, class: usize) -> usize {
        class << self.class_shift | group
    }

    /// The fullest class that has a block, and the highest group with such a block.
    #[inline]
    pub fn fullest_group(&self) -> Option<(usize, usize)> {
        self.filed.highest().map(|key| (key >> self.class_shift, key & !(!0 << self.class_shift)))
    }
}

/// A locked lane. Its methods keep groups, indexes and counts in step.
pub(super) struct Held<'a> {
    pub pool: &'a FrameCacheLarge<'a>,
    pub lane: &'a Lane<'a>,
    pub index: usize,
    pub state: SpinGuard<'a, LaneState>,
}

impl FrameCacheLarge<'_> {
    #[inline]
    pub(super) fn lock(&self, index: usize, visitor: &mut Visitor) -> Held<'_> {
        let lane = &self.lanes[index];
        let state = lane.state.try_lock().unwrap_or_else(|| {
            let mut state = lane.state.lock();
            state.lock_waits += 1;
            visitor.lock_waits += 1;
            state
        });
        Held { pool: self, lane, index, state }
    }

    /// Locks the lane of a group, which may move to another while this core waits.
    #[inline]
    pub(super) fn lock_owner(&self, group: usize, visitor: &mut Visitor) -> Held<'_> {
        loop {
            let held = self.lock(self.owner(group), visitor);
            if self.owner(group) == held.index {
                return held;
            }
        }
    }

    /// Locks two different lanes.
    pub(super) fn lock_pair(
        &self,
        first: usize,
        second: usize,
        visitor: &mut Visitor,
    ) -> (Held<'_>, Held<'_>) {
        let (low, high) = (self.lock(first.min(second), visitor), self.lock(first.max(second), visitor));
        if first < second { (low, high) } else { (high, low) }
    }

    /// Stops the pool. Whoever takes several locks takes them in ascending order.
    pub(super) fn lock_all(&self, visitor: &mut Visitor) -> [Option<Held<'_>>; MAX_LANES] {
        core::array::from_fn(|index| (index < self.lanes.len()).then(|| self.lock(index, visitor)))
    }

    #[inline]
    pub(super) fn bitmap(&self, group: &Group, block: u32) -> &Bitmap {
        &self.bitmaps[group.block_bias.wrapping_add(block as usize)]
    }
}

impl Held<'_> {
    /// Adds `blocks`, of which there are `count`, to the whole free blocks of a group.
    #[inline]
    pub fn add_whole(&mut self, index: usize, blocks: u64, count: u64) {
        let group = &self.pool.groups[index];
        let old = group.whole.get();
        group.whole.set(old | blocks);
        if old == 0 {
            self.lane.whole.set(index, true);
        }
        if group.is_idle(old | blocks) {
            self.lane.idle.set(index, true);
        }
        self.state.whole_blocks += count;
        self.state.free += count * FRAMES_PER_BLOCK;
    }

    /// The reverse of [`Self::add_whole`].
    #[inline]
    pub fn remove_whole(&mut self, index: usize, blocks: u64, count: u64) {
        let group = &self.pool.groups[index];
        let old = group.whole.get();
        group.whole.set(old & !blocks);
        if old == blocks {
            self.lane.whole.set(index, false);
        }
        if group.is_idle(old) {
            self.lane.idle.set(index, false);
        }
        self.state.whole_blocks -= count;
        self.state.free -= count * FRAMES_PER_BLOCK;
    }

    /// Turns a whole free block into 512 free frames. The caller takes some and files the block.
    pub fn split(&mut self, index: usize, block: u32) {
        self.remove_whole(index, 1 << block, 1);
        self.pool.bitmap(&self.pool.groups[index], block).iter().for_each(|word| word.set(!0));
        self.pool.countdown(index, block).set_free(FRAMES_PER_BLOCK as u32);
        self.state.free += FRAMES_PER_BLOCK;
    }

    /// Moves a block from one class, or none, to another.
    #[inline]
    pub fn refile(&mut self, index: usize, block: u32, from: Option<usize>, to: Option<usize>) {
        if from == to {
            return;
        }
        let (group, bit) = (&self.pool.groups[index], 1 << block);
        for (class, member) in [(from, false), (to, true)] {
            let Some(class) = class else { continue };
            let old = group.classes[class].get();
            group.classes[class].set(old ^ bit);
            if old & !bit == 0 {
                self.lane.filed.set(self.lane.key(index, class), member);
            }
            group.filed.set(group.filed.get() ^ bit);
            let step = if member { 1 } else { -1 };
            let LaneState { split_blocks, dense_blocks, .. } = &mut *self.state;
            *split_blocks = split_blocks.wrapping_add_signed(step * i64::from(class != CUT));
            *dense_blocks = dense_blocks.wrapping_add_signed(step * i64::from(class >= DENSE));
        }
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.publish();
    }
}
