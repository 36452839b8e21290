//! What each lane has to offer, for cores to read without a lock.

use super::lane::Held;
use super::{FrameCacheLarge, MAX_LANES};
use tutti_base::sync::atomic::Ordering::Relaxed;

/// A lane offers its split blocks, or its dense ones, to other cores once it has more than this many.
pub(super) const SURPLUS_BLOCKS: u64 = 8;

/// What a lane can offer.
#[derive(Clone, Copy)]
pub(super) enum Offer {
    Frame,
    WholeBlock,
    IdleGroup,
    Surplus,
    Dense,
}

/// The offers of all lanes. The first four share a word, and so are seen as they were at one instant.
///
/// An offer is made at once, but withdrawn only by a core that has tried it in vain. So lanes that fill and empty
/// over and over do not write here, reading is cheap, and an empty pool is passed over without a lock.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Stock([u64; 2]);

impl Stock {
    /// A bit for each lane that makes `offer`.
    #[inline]
    pub fn lanes(self, offer: Offer) -> u16 {
        (self.0[offer as usize / 4] >> (offer as usize % 4 * MAX_LANES)) as u16
    }

    pub fn union(self, other: Self) -> Self {
        Self([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }

    #[inline]
    fn with(mut self, offer: Offer, lane: usize, made: bool) -> Self {
        self.0[offer as usize / 4] |= u64::from(made) << (offer as usize % 4 * MAX_LANES + lane);
        self
    }
}

impl FrameCacheLarge<'_> {
    #[inline]
    pub(super) fn stock(&self) -> Stock {
        Stock(self.stock.each_ref().map(|word| word.load(Relaxed)))
    }
}

impl Held<'_> {
    /// `stock` with this lane's offers added.
    #[inline]
    pub fn add_offers(&self, stock: Stock) -> Stock {
        stock
            .with(Offer::Frame, self.index, self.state.free != 0)
            .with(Offer::WholeBlock, self.index, self.state.whole_blocks != 0)
            .with(Offer::IdleGroup, self.index, !self.lane.idle.is_empty())
            .with(Offer::Surplus, self.index, self.state.split_blocks > SURPLUS_BLOCKS)
            .with(Offer::Dense, self.index, self.state.dense_blocks > SURPLUS_BLOCKS)
    }

    /// Adds any new offer to the stock.
    #[inline]
    pub fn publish(&mut self) {
        self.set_offers(self.add_offers(self.state.published));
    }

    /// Withdraws the offers that no longer hold.
    pub fn withdraw(&mut self) {
        self.set_offers(self.add_offers(Stock::default()));
    }

    /// The stock only says which lock to take, so it needs no ordering.
    #[inline]
    fn set_offers(&mut self, offers: Stock) {
        let before = core::mem::replace(&mut self.state.published, offers);
        for ((word, old), new) in self.pool.stock.iter().zip(before.0).zip(offers.0) {
            if old != new {
                word.fetch_xor(old ^ new, Relaxed);
            }
        }
    }
}
