//! A lane: one lock, and the indexes of the groups that it covers.

use super::group::{Bitmap, CLASSES, CUT, Group};
use super::{FrameCacheLarge, MAX_LANES, Visitor};
use crate::FRAMES_PER_BLOCK;
use crate::bit_tree::{BitTree, Word};
use tutti_base::sync::atomic::Ordering::Relaxed;
use tutti_base::{SpinGuard, SpinLock};

/// Other cores fill up a lane's split blocks, before they split more, once it has more than this many.
const SURPLUS_BLOCKS: u64 = 8;

#[repr(align(128))]
pub(super) struct Lane<'m> {
    pub state: SpinLock<LaneState>,
    /// Holds `class * stride + group` when the group has a block in the class, so the highest member
    /// names the fullest class and the highest address in it.
    pub filed: BitTree<'m>,
    /// Groups with a whole free block.
    pub whole: BitTree<'m>,
    /// Groups that may change lanes.
    pub idle: BitTree<'m>,
    /// The stride of `filed` is `1 << class_shift`.
    pub class_shift: u32,
}

#[derive(Default)]
pub(super) struct LaneState {
    /// In frames.
    pub free: u64,
    pub whole_blocks: u64,
    /// Uncut blocks that are filed.
    pub split_blocks: u64,
    /// This lane's bits in the pool's stock.
    pub published: u64,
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
}

/// What a lane can offer.
#[derive(Clone, Copy)]
pub(super) enum Offer {
    Frame,
    WholeBlock,
    IdleGroup,
    Surplus,
}

/// The offers of all lanes at one instant. They change seldom, so reading them is cheap, and an empty pool is
/// passed over without a lock.
#[derive(Clone, Copy)]
pub(super) struct Stock(pub u64);

impl Stock {
    /// A bit for each lane that makes `offer`.
    #[inline]
    pub fn lanes(self, offer: Offer) -> u16 {
        (self.0 >> (offer as usize * MAX_LANES)) as u16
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
            if class != CUT {
                self.state.split_blocks = self.state.split_blocks + 2 * u64::from(member) - 1;
            }
        }
    }

    /// This lane's bits of the stock, as they should be.
    #[inline]
    pub fn offers(&self) -> u64 {
        let bit = |offer: Offer, made: bool| u64::from(made) << (offer as usize * MAX_LANES);
        (bit(Offer::Frame, self.state.free != 0)
            | bit(Offer::WholeBlock, self.state.whole_blocks != 0)
            | bit(Offer::IdleGroup, !self.lane.idle.is_empty())
            | bit(Offer::Surplus, self.state.split_blocks > SURPLUS_BLOCKS))
            << self.index
    }

    /// Brings the stock up to date. It only says which lock to take, so it needs no ordering.
    #[inline]
    pub fn publish(&mut self) {
        let changed = self.offers() ^ self.state.published;
        if changed != 0 {
            self.state.published ^= changed;
            self.pool.stock.fetch_xor(changed, Relaxed);
        }
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.publish();
    }
}
