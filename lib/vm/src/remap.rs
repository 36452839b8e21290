//! Growing and moving a region without copying its pages.

use crate::layout::USER;
use crate::locked::{Locked, Rewrite};
use crate::map::checked;
use crate::{AddressSpace, Attributes, Caller, Error, Leaf, PageSize, Place};
use core::ops::Range;
use tutti_detalloc::NodeAllocator;

/// Where a region may end up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// Where it is.
    InPlace,
    /// Where it is if it fits, else wherever there is room.
    Anywhere,
    /// At this address, in place of what is there.
    Over(u64),
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Makes the `old_bytes` at `start` into `new_bytes`, which is no less, and returns their address. The
    /// old range must be mapped with the same attributes throughout, and the added part is reserved with
    /// them. On failure the old range is as it was.
    pub fn remap(
        &self,
        caller: &impl Caller,
        start: u64,
        old_bytes: u64,
        new_bytes: u64,
        destination: Destination,
    ) -> Result<u64, Error> {
        let old = checked(start, old_bytes)?;
        if new_bytes < old_bytes || !new_bytes.is_multiple_of(crate::PAGE) {
            return Err(Error::BadRange);
        }
        let grown = checked(start, new_bytes).ok().filter(|_| !matches!(destination, Destination::Over(_)));
        let (attributes, done) = self.with_range(caller, grown.clone().unwrap_or(old.clone()), |locked| {
            let attributes = locked.uniform(old.clone())?;
            if new_bytes > old_bytes && attributes.is_borrowed() {
                return Err(Error::Denied);
            }
            let added = grown.map(|grown| old.end..grown.end).filter(|added| locked.is_vacant(added.clone()));
            if let Some(added) = added.clone().filter(|added| !added.is_empty()) {
                locked.rewrite(added, Rewrite::Replace(Leaf::reserved(attributes)))?;
            }
            Ok((attributes, added.is_some()))
        })?;
        let new = match destination {
            _ if done => return Ok(start),
            Destination::InPlace => return Err(Error::OutOfMemory),
            Destination::Over(address) => checked(address, new_bytes)?,
            // Holds the place while the locks of both ranges are taken in order.
            Destination::Anywhere if new_bytes <= USER.end => {
                let address =
                    self.map(caller, Place::Anywhere, new_bytes, attributes, crate::Fill::OnTouch)?;
                address..address + new_bytes
            }
            Destination::Anywhere => return Err(Error::OutOfMemory),
        };
        if new.start < old.end && old.start < new.end {
            return Err(Error::BadRange);
        }
        self.with_ranges(caller, &[old.clone(), new.clone()], |locked| {
            locked.rewrite(new.clone(), Rewrite::Replace(Leaf::reserved(attributes)))?;
            let moved = locked.map_again(&old, new.start, attributes);
            // Both ranges have had their ends cut, so forgetting either needs no memory.
            locked.rewrite(if moved.is_ok() { old } else { new.clone() }, Rewrite::Forget)?;
            moved.map(|()| new.start)
        })
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, '_, A, C> {
    /// The attributes of a range that has the same ones throughout.
    fn uniform(&self, range: Range<u64>) -> Result<Attributes, Error> {
        let first = self.tree.lookup(range.start).leaf.attributes();
        first
            .filter(|_| self.tree.extents(range).all(|extent| extent.leaf.attributes() == first))
            .ok_or(Error::Unmapped)
    }

    /// Maps the frames of `old` a second time from `target` on, with large pages where they stay aligned.
    fn map_again(&mut self, old: &Range<u64>, target: u64, attributes: Attributes) -> Result<(), Error> {
        // Another thread may have changed the range while it was not locked.
        if self.uniform(old.clone())? != attributes {
            return Err(Error::Unmapped);
        }
        self.split(old)?;
        let mut address = old.start;
        while address < old.end {
            let extent = self.tree.first_extent(address..old.end);
            let Some(frame) = extent.leaf.frame() else {
                address = extent.end;
                continue;
            };
            let to = target + (address - old.start);
            let fits = |bytes: &u64| *bytes <= extent.bytes() && (to | frame).is_multiple_of(*bytes);
            let bytes = PageSize::ALL.map(PageSize::bytes).into_iter().rfind(fits).unwrap_or(crate::PAGE);
            self.put(to..to + bytes, extent.leaf)?;
            self.caller.breathe();
            address += bytes;
        }
        Ok(())
    }
}
