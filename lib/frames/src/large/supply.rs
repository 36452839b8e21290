//! Chooses the lane that a core's next batch comes from.

use super::lane::{Held, Offer, Stock};
use super::take::Depth;
use super::{FrameCacheLarge, Visitor};
use tutti_base::PageSize;
use tutti_base::sync::atomic::Ordering::Relaxed;

impl FrameCacheLarge<'_> {
    /// Whether the pool has no free frame. Takes no lock.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.stock.load(Relaxed) == 0
    }

    /// Fills the end of `out` with 4 KiB or 2 MiB frames, the best last, and says how many there are: 0 only if
    /// the pool had none at some instant.
    pub fn take(&self, visitor: &mut Visitor, size: PageSize, out: &mut [u64]) -> usize {
        let own = usize::from(visitor.core.0) & (self.lanes.len() - 1);
        let small = size == PageSize::Small;
        // A round fails only if another core got there first.
        loop {
            let stock = Stock(self.stock.load(Relaxed));
            let usable = stock.lanes(if small { Offer::Frame } else { Offer::WholeBlock });
            if usable == 0 {
                return 0;
            }
            let mut take = |mut held: Held, depth| {
                let count = if small { held.take_small(out, depth) } else { held.take_large(out) };
                held.state.refills += u64::from(count != 0);
                count
            };
            // The first of `lanes` from this core's own on, so that cores spread out.
            let first = |lanes: u16| (own + lanes.rotate_right(own as u32).trailing_zeros() as usize) % 16;
            let surplus = if small { stock.lanes(Offer::Surplus) & !(1 << own) } else { 0 };
            if usable >> own & 1 != 0 {
                let depth = if surplus == 0 { Depth::Whole } else { Depth::Split };
                match take(self.lock(own, visitor), depth) {
                    0 => {}
                    count => return count,
                }
            }
            let count = if surplus != 0 {
                take(self.lock(first(surplus), visitor), Depth::Split)
            } else if let Some(held) = self.adopt(own, stock, visitor) {
                take(held, Depth::Whole)
            } else {
                match stock.lanes(Offer::WholeBlock) {
                    0 => take(self.lock(first(usable), visitor), Depth::Cut),
                    lanes => take(self.lock(first(lanes), visitor), Depth::Whole),
                }
            };
            if count != 0 {
                return count;
            }
        }
    }

    /// Moves the highest idle group of the other lanes to lane `own`, which it leaves locked.
    fn adopt(&self, own: usize, stock: Stock, visitor: &mut Visitor) -> Option<Held<'_>> {
        let donors = stock.lanes(Offer::IdleGroup) & !(1 << own);
        let donor = (0..self.lanes.len())
            .filter(|lane| donors >> lane & 1 != 0)
            .max_by_key(|&lane| self.lock(lane, visitor).lane.idle.highest())?;
        let (low, high) = (self.lock(own.min(donor), visitor), self.lock(own.max(donor), visitor));
        let (mut to, mut from) = if own < donor { (low, high) } else { (high, low) };
        let group = from.lane.idle.highest()?;
        let blocks = self.groups[group].complete;
        from.remove_whole(group, blocks, blocks.count_ones().into());
        self.owners[group].store(own as u8, Relaxed);
        to.add_whole(group, blocks, blocks.count_ones().into());
        // Before the donor withdraws its offer, or the pool would seem empty for a moment.
        to.publish();
        Some(to)
    }
}
