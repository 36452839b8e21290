//! Freeing: each frame goes to the stack of the pool that owns its address.

use super::{FrameCacheSmall, SIDE_FRAMES, SMALL_FRAMES, Side};
use crate::error::bad_free;
use crate::{BLOCK, FRAME, Frame, Run, map};
use core::ops::Range;
use tutti_base::PageSize;

impl FrameCacheSmall<'_> {
    /// Frees a frame that any core allocated from the same [`Frames`](crate::Frames).
    #[inline]
    pub fn free(&mut self, frame: Frame) {
        let Frame { address, size } = frame;
        let parked = self.home_range.contains(&address)
            && match size {
                PageSize::Small => self.small.push(address),
                PageSize::Large => self.large.push_within(address, self.large_limit),
                PageSize::Huge => false,
            };
        if !parked {
            self.free_routed(address, size);
        }
    }

    /// Frees a run that any core allocated from the same [`Frames`](crate::Frames).
    pub fn free_run(&mut self, run: Run) {
        self.free_to_pools(run.0);
    }

    /// Frees a physical range: any part of a frame or run, or several that touch, whatever their nodes.
    ///
    /// # Safety
    /// Both ends are aligned to 4 KiB. All of the range is allocated, and nothing else owns any of it.
    #[inline]
    pub unsafe fn free_range(&mut self, range: Range<u64>) {
        if range.end.wrapping_sub(range.start) == FRAME && range.start.is_multiple_of(FRAME) {
            self.free(Frame { address: range.start, size: PageSize::Small });
        } else {
            self.free_pieces(range);
        }
    }

    fn free_pieces(&mut self, range: Range<u64>) {
        let Range { start, end } = range;
        if !(start | end).is_multiple_of(FRAME) {
            bad_free(start, "the range is not aligned to 4 KiB");
        }
        // An aligned 2 MiB may also be the small frames of two nodes.
        let is_block = end.wrapping_sub(start) == BLOCK && start.is_multiple_of(BLOCK);
        if is_block && map::find_freed(self.frames.extents, start).span.contains(end - 1) {
            self.free(Frame { address: start, size: PageSize::Large });
        } else {
            self.free_to_pools(range);
        }
    }

    fn free_to_pools(&mut self, mut range: Range<u64>) {
        while !range.is_empty() {
            let extent = map::find_freed(self.frames.extents, range.start);
            let end = range.end.min(extent.span.end());
            self.counters.remote_frees += u64::from(extent.pool.node() != self.visitor.node);
            if let Some(pool) = self.frames.pool(extent.pool) {
                pool.give_range(&mut self.visitor, extent, range.start..end);
            }
            range.start = end;
        }
    }

    #[cold]
    #[inline(never)]
    fn free_routed(&mut self, address: u64, size: PageSize) {
        let (span, id) = self.side_span;
        let side = &mut self.sides[Side::index(id)];
        if size == PageSize::Small && span.contains(address) && side.pool == id && side.stack.push(address) {
            self.counters.remote_frees += u64::from(id.node() != self.visitor.node);
        } else {
            self.free_looked_up(address, size);
        }
    }

    #[inline(never)]
    fn free_looked_up(&mut self, address: u64, size: PageSize) {
        let extent = map::find_freed(self.frames.extents, address);
        let (home, pool) = (self.is_home(extent.pool), self.frames.pool(extent.pool));
        let (Some(pool), (PageSize::Small, _) | (PageSize::Large, true)) = (pool, (size, home)) else {
            return self.free_to_pools(address..address + size.bytes());
        };
        let visitor = &mut self.visitor;
        self.counters.remote_frees += u64::from(pool.id.node() != visitor.node);
        let overflowed = if !home {
            self.side_span = (extent.reach, pool.id);
            let stack = self.sides[Side::index(pool.id)].claim(pool.id, self.frames, visitor);
            stack.push_or_spill(address, pool, visitor, size, SIDE_FRAMES)
        } else {
            self.home_range = extent.reach.start..extent.reach.end();
            match size {
                PageSize::Small => self.small.push_or_spill(address, pool, visitor, size, SMALL_FRAMES),
                _ => self.large.push_or_spill(address, pool, visitor, size, self.large_limit),
            }
        };
        self.counters.overflows += u64::from(overflowed);
    }
}
