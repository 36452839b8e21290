//! Allocation: the stacks first, then the pools in the order that the placement gives.

use super::{FrameCacheSmall, SIDE_FRAMES, SMALL_FRAMES, Side};
use crate::large::{FrameCacheLarge, Want};
use crate::map::PoolId;
use crate::{Frame, OutOfFrames, Placement, Pool, Request, Run, RunShape};
use tutti_base::{NodeId, NodeSet, PageSize};

impl<'m> FrameCacheSmall<'m> {
    /// Allocates one frame. Before it fails, it drains this cache and tries again.
    #[inline(always)]
    pub fn alloc(&mut self, request: Request) -> Result<Frame, OutOfFrames> {
        let Request { size, placement, kernel, zeroed } = request;
        let parked = match (size, placement, kernel) {
            (PageSize::Small, Placement::Local, false) => self.small.pop(),
            (PageSize::Large, Placement::Local, false) => self.large.pop(),
            (PageSize::Small, Placement::Preferred(node), true) => self.pop_for_kernel(node),
            _ => None,
        };
        let address = match parked {
            Some(address) => address,
            None => {
                let (origin, allowed) = self.scope(placement);
                self.alloc_placed(size, origin, allowed, kernel).ok_or(OutOfFrames)?
            }
        };
        if zeroed {
            (self.frames.zero)(address..address + size.bytes());
        }
        Ok(Frame { address, size })
    }

    /// Allocates contiguous frames of the request's size, at the highest address that fits in the first pool
    /// that has them. Before it fails, it drains this cache and tries again.
    pub fn alloc_run(&mut self, request: Request, shape: RunShape) -> Result<Run, OutOfFrames> {
        let unit = request.size.bytes();
        let (origin, allowed) = self.scope(request.placement);
        let range = self
            .search(origin, allowed, request.kernel, |cache, pool| {
                pool.take_run(&mut cache.visitor, unit, shape)
            })
            .ok_or(OutOfFrames)?;
        if request.zeroed {
            (self.frames.zero)(range.clone());
        }
        Ok(Run(range))
    }

    /// The node to measure distances from, and the nodes that may be used.
    #[inline(always)]
    fn scope(&mut self, placement: Placement) -> (NodeId, NodeSet) {
        match placement {
            Placement::Local => (self.visitor.node, NodeSet(!0)),
            Placement::Preferred(node) => (node, NodeSet(!0)),
            Placement::Bound(nodes) => (self.visitor.node, nodes),
            Placement::Interleaved(nodes) => (self.next_turn(nodes), NodeSet(!0)),
        }
    }

    /// Takes the request in pieces that fit registers, so that the fast path never builds it in memory.
    #[cold]
    #[inline(never)]
    fn alloc_placed(
        &mut self,
        size: PageSize,
        origin: NodeId,
        allowed: NodeSet,
        kernel: bool,
    ) -> Option<u64> {
        self.search(origin, allowed, kernel, |cache, pool| cache.alloc_from(pool, size))
    }

    /// Offers `attempt` each pool that may be used, best first, until it succeeds.
    #[inline]
    fn search<T>(
        &mut self,
        origin: NodeId,
        allowed: NodeSet,
        kernel: bool,
        attempt: impl Fn(&mut Self, &'m FrameCacheLarge<'m>) -> Option<T>,
    ) -> Option<T> {
        let frames = self.frames;
        let pools: &[Pool] = if kernel { &[Pool::Reserve, Pool::General] } else { &[Pool::General] };
        loop {
            for &node in frames.nearest(origin).iter().filter(|&&node| allowed.contains(node)) {
                for pool in pools.iter().filter_map(|&pool| frames.pool(PoolId::new(node, pool))) {
                    if let Some(found) = attempt(self, pool) {
                        return Some(found);
                    }
                    // Memory parked here in the other size is nearer than the next node's.
                    if self.is_home(pool.id) && self.small.len() + self.large.len() != 0 {
                        self.drain_home();
                        if let Some(found) = attempt(self, pool) {
                            return Some(found);
                        }
                    }
                }
            }
            // A failed attempt parks nothing, so this ends after the second round.
            if self.drain() == 0 {
                return None;
            }
        }
    }

    /// The next of `nodes` that has memory, or the core's own node if none has.
    fn next_turn(&mut self, nodes: NodeSet) -> NodeId {
        let nodes = nodes.0 & self.frames.populated.0;
        if nodes == 0 {
            return self.visitor.node;
        }
        let node = (self.turn + nodes.rotate_right(self.turn).trailing_zeros()) % 64;
        self.turn = node + 1;
        NodeId(node as u8)
    }

    #[inline]
    fn alloc_from(&mut self, pool: &FrameCacheLarge, size: PageSize) -> Option<u64> {
        let parked = match (size, self.home.is_some_and(|home| home.id == pool.id)) {
            (PageSize::Small, true) => self.small.pop(),
            (PageSize::Large, true) => self.large.pop(),
            (PageSize::Small, false) => self.pop_side(pool.id),
            _ => None,
        };
        if parked.is_none() && !pool.is_empty() { self.refill(pool, size) } else { parked }
    }

    /// The parked frame that a search from `node` would find first, if there is one. Page tables come this way.
    #[inline]
    fn pop_for_kernel(&mut self, node: NodeId) -> Option<u64> {
        let reserve = PoolId::new(node, Pool::Reserve);
        self.pop_side(reserve).or_else(|| {
            let is_spent = self.frames.pool(reserve).is_none_or(FrameCacheLarge::is_empty);
            if is_spent && self.is_home(PoolId::new(node, Pool::General)) { self.small.pop() } else { None }
        })
    }

    #[inline]
    fn pop_side(&mut self, pool: PoolId) -> Option<u64> {
        let side = &mut self.sides[Side::index(pool)];
        if side.pool == pool { side.stack.pop() } else { None }
    }

    #[inline(never)]
    fn refill(&mut self, pool: &FrameCacheLarge, size: PageSize) -> Option<u64> {
        let (home, visitor, hits) = (self.is_home(pool.id), &mut self.visitor, &mut self.counters.hits);
        let address = match (size, home) {
            (PageSize::Small, true) => {
                self.small.refill(pool, visitor, Want::SmallOrBlock, SMALL_FRAMES / 2, hits)
            }
            (PageSize::Large, true) => {
                self.large.refill(pool, visitor, Want::Large, self.large_limit / 2, hits)
            }
            (PageSize::Small, false) => {
                let stack = self.sides[Side::index(pool.id)].claim(pool.id, self.frames, visitor);
                stack.refill(pool, visitor, Want::Small, SIDE_FRAMES / 2, hits)
            }
            (PageSize::Large, false) => {
                let mut one = [0];
                pool.take(visitor, Want::Large, &mut one).map(|_| one[0])
            }
            (PageSize::Huge, _) => {
                pool.take_run(visitor, size.bytes(), RunShape::exactly(1)).map(|run| run.start)
            }
        };
        self.counters.refills += u64::from(address.is_some());
        address
    }
}
