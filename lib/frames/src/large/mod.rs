//! One pool of one node.
//!
//! A block's frames are tracked by a bitmap and a [`Countdown`] while it is split, and by one bit in its [`Group`] while it is
//! whole. Each group belongs to one [`Lane`], whose lock covers all of the group's metadata. A core draws on a
//! lane of its own, so cores that free what they allocated share no lock and no cache line.
//! A lane that runs short takes groups from the others.

mod countdown;
mod give;
mod group;
mod lane;
mod runs;
mod scattered;
mod stock;
mod supply;
mod take;
mod validate;

use crate::arena::Arena;
use crate::bit_tree::Word;
use crate::map::{Extent, PoolId};
use crate::{BLOCK_SHIFT, FRAME, PoolCounters};
use countdown::{Countdown, PER_GROUP};
use group::{Bitmap, Group};
use lane::Lane;
use stock::OFFERS;
pub(crate) use take::{Taken, Want};
use tutti_base::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use tutti_base::{CoreId, NodeId};

const MAX_LANES: usize = 64;

/// The core on whose behalf a pool works.
#[derive(Default)]
pub(crate) struct Visitor {
    pub core: CoreId,
    pub node: NodeId,
    pub lock_waits: u64,
}

pub(crate) struct FrameCacheLarge<'m> {
    pub id: PoolId,
    /// The size in frames.
    pub total: u64,
    /// The extents of all pools.
    extents: &'m [Extent],
    groups: &'m [Group],
    /// The lane of each group. Apart from the groups, so that every core can keep it in its cache.
    owners: &'m [AtomicU8],
    bitmaps: &'m [Bitmap],
    countdowns: &'m [Countdown],
    /// How far apart the counts of neighbouring blocks are, also from one group of an extent to the next.
    countdown_stride: usize,
    /// A power of two of them.
    lanes: &'m [Lane<'m>],
    /// What each lane has to offer: a [`Stock`](stock::Stock).
    stock: &'m [AtomicU64; OFFERS],
}

/// How many of each part a pool has.
struct Parts {
    groups: usize,
    blocks: usize,
    lanes: usize,
}

impl Parts {
    fn of(extents: impl Iterator<Item = Extent>) -> Self {
        let (mut groups, mut blocks, mut group_blocks) = (0, 0, 1);
        for Extent { span, group_shift, .. } in extents {
            groups += span.units(group_shift).len();
            blocks += span.units(BLOCK_SHIFT).len();
            group_blocks = 1 << (group_shift - BLOCK_SHIFT);
        }
        Self { groups, blocks, lanes: blocks.div_ceil(group_blocks).next_power_of_two().min(MAX_LANES) }
    }
}

impl<'m> FrameCacheLarge<'m> {
    /// What [`Self::new`] takes from the arena for a pool of these extents.
    pub fn metadata_bytes(extents: impl Iterator<Item = Extent>) -> usize {
        let Parts { groups, blocks, lanes } = Parts::of(extents);
        if groups == 0 {
            return 0;
        }
        Arena::bytes::<Group>(groups)
            + Arena::bytes::<AtomicU8>(groups)
            + Arena::bytes::<Bitmap>(blocks)
            + Arena::bytes::<Countdown>(groups * PER_GROUP)
            + Arena::bytes::<Word>(lanes * Lane::words(groups))
            + Arena::bytes::<Lane>(lanes)
            + Arena::bytes::<[AtomicU64; OFFERS]>(1)
            + Arena::bytes::<Self>(1)
    }

    /// A pool in which those of `extents` that belong to `id` are free.
    pub fn new(id: PoolId, extents: &'m [Extent], arena: &mut Arena<'m>) -> Option<&'m Self> {
        let own = || extents.iter().filter(|extent| extent.pool == id);
        let Parts { groups, blocks, lanes } = Parts::of(own().copied());
        let words: &[Word] = arena.defaults(lanes * Lane::words(groups))?;
        let pool = Self {
            id,
            total: own().map(|extent| extent.span.len / FRAME).sum(),
            extents,
            groups: arena.collect(groups, own().flat_map(Group::all_of))?,
            owners: arena.defaults(groups)?,
            bitmaps: arena.defaults(blocks)?,
            countdowns: arena.defaults(groups * PER_GROUP)?,
            countdown_stride: PER_GROUP >> (own().next()?.group_shift - BLOCK_SHIFT),
            lanes: arena.collect(lanes, words.chunks(Lane::words(groups)).map(|w| Lane::new(groups, w)))?,
            stock: arena.defaults(1)?.first()?,
        };
        let mut boot = Visitor { node: id.node(), ..Visitor::default() };
        own().for_each(|extent| pool.give_range(&mut boot, extent, extent.span.start..extent.span.end()));
        arena.collect(1, core::iter::once(pool))?.first()
    }

    pub fn counters(&self) -> PoolCounters {
        let mut sum = PoolCounters::default();
        for lane in self.lanes {
            let state = lane.state.lock();
            sum.free += state.free;
            sum.free_large += state.whole_blocks;
            sum.refills += state.refills;
            sum.remote_frees += state.remote_frees;
            sum.lock_waits += state.lock_waits;
        }
        // A group that changed lanes meanwhile may have been counted twice.
        sum.free = sum.free.min(self.total);
        sum.used = self.total - sum.free;
        sum
    }

    /// The lane of a group. A move needs the locks of both lanes, so the holder of a lock can rely on whether
    /// the answer is its own lane; for anyone else it is a hint.
    #[inline]
    fn owner(&self, group: usize) -> usize {
        self.owners[group].load(Relaxed).into()
    }
}
