//! Giving frames to reserved pages.

use crate::layout::slot_of;
use crate::locked::Locked;
use crate::map::checked;
use crate::{Access, AddressSpace, Attributes, Caller, Error, Extent, Leaf, PAGE, PageSize};
use core::ops::Range;
use tutti_detalloc::NodeAllocator;

/// A frame that is not mapped yet, and the page that it is for.
struct Fresh {
    page: Range<u64>,
    frame: u64,
}

impl Fresh {
    #[inline]
    fn new(caller: &impl Caller, address: u64, attributes: Attributes, size: PageSize) -> Option<Self> {
        let start = address & !(size.bytes() - 1);
        Some(Self {
            page: start..start + size.bytes(),
            frame: caller.allocate(size, attributes.policy(), start)?,
        })
    }

    /// A large frame if the region prefers them, the reservation covers a whole one and there is one to be
    /// had; else a small frame.
    #[inline]
    fn for_touch(
        caller: &impl Caller,
        address: u64,
        around: &Extent,
        attributes: Attributes,
    ) -> Option<Self> {
        let large = attributes.prefers_large() && around.bytes() >= PageSize::Large.bytes();
        let large = large.then(|| Self::new(caller, address, attributes, PageSize::Large)).flatten();
        large.or_else(|| Self::new(caller, address, attributes, PageSize::Small))
    }

    #[inline]
    fn release(self, caller: &impl Caller) {
        caller.release(self.frame..self.frame + (self.page.end - self.page.start), false);
    }
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Handles a page fault. If it returns `Ok`, the access should be tried again.
    ///
    /// The processor does not read the log, so this first advances the caller's replica, which may be all
    /// that was missing.
    pub fn fault(&self, caller: &impl Caller, address: u64, access: Access) -> Result<(), Error> {
        let around = self.resolve(caller, address)?;
        let attributes =
            around.leaf.attributes().filter(|a| a.rights().allow(access)).ok_or(Error::Denied)?;
        if around.leaf.frame().is_some() {
            return Ok(());
        }
        // The frame is zeroed with no lock held, so threads that fill one region do that in parallel.
        let fresh = Fresh::for_touch(caller, address, &around, attributes).ok_or(Error::OutOfMemory)?;
        self.with_slot(caller, slot_of(address), |locked| {
            let now = locked.tree.first_extent(fresh.page.clone());
            if now.leaf == around.leaf && now.end == fresh.page.end {
                return locked.install(fresh, attributes);
            }
            // Another core got there first.
            fresh.release(caller);
            Ok(())
        })
    }

    /// Gives a frame to every page of a mapped range that has none. On failure some pages may have got theirs.
    pub fn populate(&self, caller: &impl Caller, start: u64, bytes: u64) -> Result<(), Error> {
        let range = checked(start, bytes)?;
        self.with_range(caller, range.clone(), |locked| locked.populate(range, None))
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, '_, A, C> {
    #[inline]
    fn install(&mut self, fresh: Fresh, attributes: Attributes) -> Result<(), Error> {
        self.put(fresh.page.clone(), Leaf::filled(attributes, fresh.frame))
            .inspect_err(|_| fresh.release(self.caller))
    }

    /// With a `size`, the range must be aligned to it and have no frames yet.
    #[inline(never)]
    pub(crate) fn populate(&mut self, range: Range<u64>, size: Option<PageSize>) -> Result<(), Error> {
        let mut address = range.start;
        while address < range.end {
            let around = self.tree.lookup(address);
            let attributes = around.leaf.attributes().ok_or(Error::Unmapped)?;
            if around.leaf.frame().is_some() {
                address = around.end;
                continue;
            }
            let fresh = match size {
                Some(size) => Fresh::new(self.caller, address, attributes, size),
                None => Fresh::for_touch(self.caller, address, &around, attributes),
            };
            let fresh = fresh.ok_or(Error::OutOfMemory)?;
            address = fresh.page.end.max(address + PAGE);
            self.install(fresh, attributes)?;
            self.caller.breathe();
        }
        Ok(())
    }
}
