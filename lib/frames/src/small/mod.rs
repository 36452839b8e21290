//! One core's cache: stacks of free frames in front of the pools.
//!
//! An empty stack is refilled to half and a full one spills to an eighth, so that alternating calls never go to the
//! pool twice running. 4 KiB frames also come and go a whole block at a time, which needs no bitmap.

mod alloc;
mod free;
mod stack;

use crate::large::{FrameCacheLarge, Visitor};
use crate::map::{PoolId, Span};
use crate::{CoreCounters, FRAMES_PER_BLOCK, Frames, Pool};
use core::ops::Range;
use stack::Stack;
use tutti_base::{CoreId, NodeId, PageSize};

/// A block, and a few more.
const SMALL_FRAMES: usize = 544;
const LARGE_FRAMES: usize = 64;
/// A core parks at most one in so many of its node's 2 MiB frames.
const LARGE_SHARE: u64 = 32;
const SIDE_FRAMES: usize = 32;
/// Enough for both pools of 16 nodes, or the reserves of 32. Beyond that pools share stacks, and evict each other.
const SIDE_STACKS: usize = 32;

/// 4 KiB frames of any pool but the home pool: the reserve, or another node's.
struct Side {
    pool: PoolId,
    stack: Stack<SIDE_FRAMES>,
}

/// One core's way to allocate and free. The usual call takes no lock and uses no atomic operation.
///
/// Dropping the cache drains it.
#[repr(C, align(64))]
pub struct FrameCacheSmall<'m> {
    /// Addresses known to belong to the home pool.
    home_range: Range<u64>,
    large_limit: usize,
    counters: CoreCounters,
    small: Stack<SMALL_FRAMES>,
    large: Stack<LARGE_FRAMES>,
    frames: &'m Frames<'m>,
    /// The general pool of the core's node, or of the nearest node that has one.
    home: Option<&'m FrameCacheLarge<'m>>,
    visitor: Visitor,
    /// Addresses known to belong to one other pool.
    side_span: (Span, PoolId),
    /// Where the search for the next interleaved node starts.
    turn: u32,
    sides: [Side; SIDE_STACKS],
}

impl<'m> FrameCacheSmall<'m> {
    /// An empty cache for `core`, which is on `node`.
    pub fn new(frames: &'m Frames<'m>, core: CoreId, node: NodeId) -> Self {
        let home =
            frames.nearest(node).iter().find_map(|&node| frames.pool(PoolId::new(node, Pool::General)));
        let share = home.map_or(0, |home| home.total / FRAMES_PER_BLOCK / LARGE_SHARE);
        Self {
            home_range: 0..0,
            large_limit: (share as usize).clamp(2, LARGE_FRAMES),
            counters: CoreCounters::default(),
            small: Stack::EMPTY,
            large: Stack::EMPTY,
            frames,
            home,
            visitor: Visitor { core, node, lock_waits: 0 },
            side_span: Default::default(),
            turn: 0,
            sides: core::array::from_fn(|_| Side { pool: PoolId::default(), stack: Stack::EMPTY }),
        }
    }

    /// Sends every parked frame home, and says how many 4 KiB frames that was.
    pub fn drain(&mut self) -> u64 {
        let cached = self.cached();
        self.drain_home();
        for side in &mut self.sides {
            side.drain(self.frames, &mut self.visitor);
        }
        cached
    }

    /// This core's counters.
    pub fn counters(&self) -> CoreCounters {
        let side_hits: u64 = self.sides.iter().map(|side| side.stack.hits()).sum();
        let hits = self.counters.hits + self.small.hits() + self.large.hits() + side_hits;
        CoreCounters { cached: self.cached(), hits, lock_waits: self.visitor.lock_waits, ..self.counters }
    }

    fn drain_home(&mut self) {
        if let Some(home) = self.home {
            self.small.spill(home, &mut self.visitor, PageSize::Small, 0);
            self.large.spill(home, &mut self.visitor, PageSize::Large, 0);
        }
    }

    fn cached(&self) -> u64 {
        let small = self.small.len() + self.sides.iter().map(|side| side.stack.len()).sum::<usize>();
        small as u64 + self.large.len() as u64 * FRAMES_PER_BLOCK
    }

    #[inline]
    fn is_home(&self, pool: PoolId) -> bool {
        self.home.is_some_and(|home| home.id == pool)
    }
}

impl Side {
    #[inline]
    fn index(pool: PoolId) -> usize {
        (pool.node().index() + pool.index() % 2 * SIDE_STACKS / 2) % SIDE_STACKS
    }

    #[inline]
    fn drain(&mut self, frames: &Frames, visitor: &mut Visitor) {
        if self.stack.len() != 0
            && let Some(pool) = frames.pool(self.pool)
        {
            self.stack.spill(pool, visitor, PageSize::Small, 0);
        }
    }

    /// The stack, emptied first if it holds the frames of a pool other than `pool`.
    #[inline]
    fn claim(&mut self, pool: PoolId, frames: &Frames, visitor: &mut Visitor) -> &mut Stack<SIDE_FRAMES> {
        if self.pool != pool {
            self.drain(frames, visitor);
            self.pool = pool;
        }
        &mut self.stack
    }
}

impl Drop for FrameCacheSmall<'_> {
    fn drop(&mut self) {
        self.drain();
    }
}
