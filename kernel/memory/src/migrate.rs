//! Moving a program's pages to other nodes.

use crate::frames::{self, Frame};
use crate::inject;
use crate::replicas::logs;
use crate::shared_pages::{Mappings, SharedPages, Spaces};
use crate::view::View;
use arrayvec::ArrayVec;
use core::ops::Range;
use tutti_base::{NodeId, NodeSet, PageSize};
use tutti_frames::{Placement, Request};
use tutti_vm::{Error, Mover, PAGE, Unmoved};

/// The shared pages that move together, with one search of the address spaces.
const BATCH: usize = 256;
/// A search for them looks at no more entries than this.
const MOST_ENTRIES: usize = 4096;

/// Which pages may move.
#[derive(Clone, Copy)]
pub enum Reach {
    /// Those that are mapped only once.
    Own,
    /// Also the anonymous pages that other processes map, whose address spaces these are.
    All(Spaces),
}

struct ToNodes<F> {
    destination: F,
    reach: Reach,
    should_stop: fn() -> bool,
}

impl<F: Fn(u64, NodeId) -> NodeSet> ToNodes<F> {
    fn destination(&self, address: u64, size: PageSize, frame: u64) -> NodeSet {
        frames::all()
            .node_of(frame)
            .map_or(NodeSet(0), |node| (self.destination)(address / size.bytes(), node))
    }

    fn new_frame(&self, address: u64, size: PageSize, frame: u64) -> Option<Frame> {
        let nodes = self.destination(address, size, frame);
        if inject::strikes(nodes.iter().next()) {
            return None;
        }
        Frame::allocate(Request::program(size).on(Placement::Bound(nodes)))
    }
}

impl<F: Fn(u64, NodeId) -> NodeSet> Mover for ToNodes<F> {
    fn is_misplaced(&self, address: u64, size: PageSize, frame: u64) -> bool {
        !self.destination(address, size, frame).is_empty()
    }

    fn allocate(&self, address: u64, size: PageSize, frame: u64) -> Option<u64> {
        self.new_frame(address, size, frame).map(Frame::into_raw)
    }

    fn may_unshare(&self) -> bool {
        matches!(self.reach, Reach::All(_))
    }

    fn should_stop(&self) -> bool {
        (self.should_stop)()
    }
}

/// Misplaced pages of one shared mapping.
struct Batch {
    object: SharedPages,
    /// An offset plus this is an address.
    shift: u64,
    offsets: ArrayVec<u64, BATCH>,
}

impl View<'_> {
    /// Moves the pages of a range. `destination` gets a page's number and its node, and gives the nodes that it
    /// may go to, or none if it is to stay.
    pub fn move_pages(
        &self,
        range: Range<u64>,
        reach: Reach,
        destination: impl Fn(u64, NodeId) -> NodeSet,
        should_stop: fn() -> bool,
    ) -> Result<Unmoved, Error> {
        let mover = ToNodes { destination, reach, should_stop };
        let (mut start, mut unmoved) = (range.start, Unmoved::default());
        while start < range.end && unmoved.stopped_at.is_none() {
            let (batch, end) = self.find_batch(start..range.end, &mover)?;
            let short = batch.map_or(0, |batch| self.move_batch(&batch, start..end, &mover));
            // To this, the shared pages that have stayed are frames with other owners.
            let rest = self.pages.space.move_pages(self, start, end - start, &mover)?;
            unmoved.shared += rest.shared.saturating_sub(short);
            unmoved.short_of_memory += rest.short_of_memory + short;
            unmoved.stopped_at = rest.stopped_at.or((end < range.end && should_stop()).then_some(end));
            start = end;
        }
        Ok(unmoved)
    }

    /// The first batch of a range, if it is near its start, and the address at which the search ended.
    fn find_batch<F>(&self, range: Range<u64>, mover: &ToNodes<F>) -> Result<(Option<Batch>, u64), Error>
    where
        F: Fn(u64, NodeId) -> NodeSet,
    {
        let (mut found, mut end, mut entries) = (None::<Batch>, range.start, 0);
        let searched = self.backed_regions(range.start, range.end - range.start, |region, backing| {
            let address = region.extent.start;
            if let Some((object, offset)) = backing
                && let Some((object, frame)) = SharedPages::of(object).zip(region.extent.leaf.frame())
                && mover.is_misplaced(address, PageSize::Small, frame)
                // Its object is one owner.
                && (mover.may_unshare() || logs().owners(frame) == 2)
            {
                let shift = address.wrapping_sub(offset);
                let batch = found.get_or_insert_with(|| Batch {
                    object: object.clone(),
                    shift,
                    offsets: ArrayVec::new(),
                });
                if batch.object != *object || batch.shift != shift || batch.offsets.try_push(offset).is_err()
                {
                    return Err(Error::Occupied);
                }
            }
            (end, entries) = (region.extent.end, entries + 1);
            if entries < MOST_ENTRIES { Ok(()) } else { Err(Error::Occupied) }
        });
        match searched {
            Ok(()) | Err(Error::Occupied) => Ok((found, end)),
            Err(error) => Err(error),
        }
    }

    /// Moves the batch that lies in a range, and returns for how many there was no memory.
    fn move_batch<F: Fn(u64, NodeId) -> NodeSet>(
        &self,
        batch: &Batch,
        range: Range<u64>,
        mover: &ToNodes<F>,
    ) -> u64 {
        let others = if let Reach::All(spaces) = mover.reach { Some(spaces) } else { None };
        let (offsets, mut short) = (batch.offsets.iter().copied(), 0);
        batch.object.relocate(offsets.clone(), Mappings { view: self, range, others }, |offset, old| {
            let address = offset.wrapping_add(batch.shift);
            // Another process may have moved it meanwhile.
            mover.is_misplaced(address, PageSize::Small, old).then_some(())?;
            let new = mover.new_frame(address, PageSize::Small, old);
            short += u64::from(new.is_none());
            new
        });
        // The others get them back when they next touch them, but this one is about to ask where they are.
        for offset in offsets {
            short +=
                u64::from(self.populate(offset.wrapping_add(batch.shift), PAGE) == Err(Error::OutOfMemory));
        }
        short
    }
}
