//! Chooses the lane that a core's next batch comes from.
//!
//! Its own lane is quickest, but 2 MiB frames come back only if the pool as a whole fills its fullest blocks
//! first. So the order is: dense blocks, other split blocks, whole blocks, cut blocks; and at each step the
//! core's own lane before the others.

use super::group::CLASSES;
use super::lane::{Held, LaneState};
use super::stock::{Offer, SURPLUS_BLOCKS};
use super::take::{Depth, Taken, Want};
use super::{FrameCacheLarge, Visitor};
use crate::FRAMES_PER_BLOCK;
use tutti_base::sync::atomic::Ordering::Relaxed;

/// Split blocks with fewer frames in use than this, on average, are likely to be whole again soon, so other
/// cores leave them alone while there are whole blocks. Taking from them would mix two cores' frames in one
/// lane, and their frees would then meet on its lock.
const SPARSE_FRAMES: u64 = 4;

impl FrameCacheLarge<'_> {
    /// Whether the pool is known to have no free frame. Takes no lock.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.offering(Offer::Frame) == 0
    }

    /// Fills the end of `out` with 4 KiB or 2 MiB frames, the best last. Fails only if the pool had none at some
    /// instant.
    pub fn take(&self, visitor: &mut Visitor, want: Want, out: &mut [u64]) -> Option<Taken> {
        let own = usize::from(visitor.core.0) & (self.lanes.len() - 1);
        let small = want != Want::Large;
        // Each lane is asked for dense blocks once: they may have emptied, and refiling all could take long.
        let mut unasked: u64 = if small { !(1 << own) } else { 0 };
        // Likewise, a lane whose surplus was no use is passed over.
        let mut passed_over: u64 = if small { 1 << own } else { !0 };
        // Apart from those, a round fails only by withdrawing an offer.
        loop {
            let usable = self.offering(if small { Offer::Frame } else { Offer::WholeBlock });
            if usable == 0 {
                return None;
            }
            let mut take = |mut held: Held, depth| {
                let taken = held.take(want, out, depth);
                match taken {
                    None => held.withdraw(),
                    Some(_) => held.state.refills += 1,
                }
                taken
            };
            // The first of `lanes` from this core's own on, so that cores spread out.
            let first = |lanes: u64| (own + lanes.rotate_right(own as u32).trailing_zeros() as usize) % 64;
            let surplus = self.offering(Offer::Surplus) & !passed_over;
            let dense = self.offering(Offer::Dense) & unasked;
            if usable >> own & 1 != 0 {
                let depth = match (dense, surplus) {
                    (0, 0) => Depth::Whole,
                    (0, _) => Depth::Split,
                    _ => Depth::Dense,
                };
                if let Some(taken) = take(self.lock(own, visitor), depth) {
                    return Some(taken);
                }
            }
            let taken = if dense != 0 {
                unasked ^= 1 << first(dense);
                let held = self.lock(first(dense), visitor);
                if held.is_sparse() { None } else { take(held, Depth::Dense) }
            } else if surplus != 0 {
                passed_over |= 1 << first(surplus);
                self.share(own, first(surplus), visitor).and_then(|held| take(held, Depth::Whole))
            } else if let Some(held) = self.adopt(own, visitor) {
                take(held, Depth::Whole)
            } else {
                match self.offering(Offer::WholeBlock) {
                    0 => take(self.lock(first(usable), visitor), Depth::Cut),
                    lanes => take(self.lock(first(lanes), visitor), Depth::Whole),
                }
            };
            if taken.is_some() {
                return taken;
            }
        }
    }

    /// Locks the lane to draw on, if any, when lane `own` has no split block and lane `donor` has offered its own.
    fn share(&self, own: usize, donor: usize, visitor: &mut Visitor) -> Option<Held<'_>> {
        let (mut to, mut from) = self.lock_pair(own, donor, visitor);
        from.withdraw();
        let split_blocks = from.state.split_blocks;
        if split_blocks <= SURPLUS_BLOCKS || from.is_sparse() {
            return None;
        }
        match from.lane.fullest_group() {
            // With fewer, the donor would only want the group back.
            Some((_, group)) if split_blocks > 64 => {
                from.hand_over(group, &mut to);
                Some(to)
            }
            _ => Some(from),
        }
    }

    /// Moves the highest idle group of the other lanes to lane `own`, which it leaves locked.
    fn adopt(&self, own: usize, visitor: &mut Visitor) -> Option<Held<'_>> {
        let donors = self.offering(Offer::IdleGroup) & !(1 << own);
        let donor = (0..self.lanes.len()).filter(|lane| donors >> lane & 1 != 0).max_by_key(|&lane| {
            let mut held = self.lock(lane, visitor);
            held.withdraw();
            held.lane.idle.highest()
        })?;
        let (mut to, mut from) = self.lock_pair(own, donor, visitor);
        from.hand_over(from.lane.idle.highest()?, &mut to);
        Some(to)
    }
}

impl Held<'_> {
    /// Whether the split blocks are nearly empty, leaving aside what the lane's core may have parked: a little over a block.
    fn is_sparse(&self) -> bool {
        let LaneState { free, whole_blocks, split_blocks, .. } = *self.state;
        let in_use = ((whole_blocks + split_blocks) * FRAMES_PER_BLOCK).saturating_sub(free);
        in_use < split_blocks * SPARSE_FRAMES + 2 * FRAMES_PER_BLOCK
    }

    /// Moves a group of this lane to another.
    fn hand_over(&mut self, index: usize, to: &mut Held) {
        let group = &self.pool.groups[index];
        let whole = group.whole.get();
        if whole != 0 {
            self.remove_whole(index, whole, whole.count_ones().into());
            to.add_whole(index, whole, whole.count_ones().into());
        }
        for class in (0..CLASSES).filter(|&class| group.classes[class].get() != 0) {
            self.lane.filed.set(self.lane.key(index, class), false);
            to.lane.filed.set(to.lane.key(index, class), true);
        }
        let filed = group.filed.get();
        let blocks = (0..64).filter(|block| filed >> block & 1 != 0);
        let free: u64 = blocks.map(|block| u64::from(self.pool.countdown(index, block).free())).sum();
        let split = u64::from((filed & !group.cut).count_ones());
        self.state.free -= free;
        self.state.split_blocks -= split;
        self.state.dense_blocks -= group.dense_blocks();
        to.state.free += free;
        to.state.split_blocks += split;
        to.state.dense_blocks += group.dense_blocks();
        self.pool.owners[index].store(to.index as u8, Relaxed);
        // Before this lane's offers can be withdrawn, or the pool could seem empty for a moment.
        to.publish();
    }
}
