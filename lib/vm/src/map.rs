//! Mapping, unmapping and changing ranges.

use crate::layout::{self, ARENA_LIMIT, COMMONS, USER};
use crate::locked::{Locked, Rewrite};
use crate::{AddressSpace, Attributes, Caller, Change, Error, Leaf, PAGE, PageSize};
use core::ops::Range;
use tutti_detalloc::NodeAllocator;

/// Where a new mapping goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// Wherever there is room. A mapping of 2 MiB or 1 GiB and more is aligned to that size.
    Anywhere,
    /// At this address, if nothing is mapped in the way.
    Vacant(u64),
    /// At this address, in place of what is there.
    Over(u64),
}

/// When a new region gets its frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    /// Each page when it is first touched.
    OnTouch,
    /// Now, with the pages that touching it would give.
    Now,
    /// Now, with pages of this size only.
    Pages(PageSize),
}

/// The range of `bytes` at `start`, if a program may map it.
#[inline]
pub(crate) fn checked(start: u64, bytes: u64) -> Result<Range<u64>, Error> {
    let valid = (start | bytes).is_multiple_of(PAGE)
        && USER.contains(&start)
        && bytes.wrapping_sub(1) < USER.end - start;
    valid.then(|| start..start + bytes).ok_or(Error::BadRange)
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Maps a new region, and returns its address. On failure none of it is mapped; what
    /// [`Place::Over`] was to replace is gone only if the frames ran out while the region was being filled.
    #[inline]
    pub fn map<C: Caller>(
        &self,
        caller: &C,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        fill: Fill,
    ) -> Result<u64, Error> {
        let unit = if let Fill::Pages(size) = fill { size.bytes() } else { PAGE };
        self.with_place(
            caller,
            place,
            bytes,
            unit,
            #[inline(always)]
            move |locked, range| {
                if fill != Fill::OnTouch && bytes == PAGE {
                    return locked.map_one_page(range, place, attributes);
                }
                locked.claim(range.clone(), place, Leaf::reserved(attributes))?;
                let filled = match fill {
                    Fill::OnTouch => Ok(()),
                    Fill::Now => locked.populate(range.clone(), None),
                    Fill::Pages(size) => locked.populate(range.clone(), Some(size)),
                };
                // Reserving cut the entries at both ends, so taking the region back needs no memory.
                filled.or_else(|error| locked.rewrite(range, Rewrite::Replace(Leaf::EMPTY)).and(Err(error)))
            },
        )
    }

    /// Maps one page on a frame that the caller supplies, and returns its address. Unmapping passes the
    /// frame to [`Caller::release`], as borrowed if the attributes say so.
    pub fn map_frame(
        &self,
        caller: &impl Caller,
        place: Place,
        frame: u64,
        size: PageSize,
        attributes: Attributes,
    ) -> Result<u64, Error> {
        if !frame.is_multiple_of(size.bytes()) {
            return Err(Error::BadRange);
        }
        self.with_place(caller, place, size.bytes(), size.bytes(), |locked, range| {
            if matches!(place, Place::Over(_)) {
                // A page goes in as one operation, whatever number of batches the old ones need.
                locked.claim(range.clone(), place, Leaf::reserved(attributes))?;
            }
            locked.put(range, Leaf::filled(attributes, frame))
        })
    }

    /// Unmaps whatever is mapped in a range. It needs memory only to cut a region or a large page.
    #[inline]
    pub fn unmap(&self, caller: &impl Caller, start: u64, bytes: u64) -> Result<(), Error> {
        let range = checked(start, bytes)?;
        self.with_range(caller, range.clone(), |locked| locked.rewrite(range, Rewrite::Replace(Leaf::EMPTY)))
    }

    /// Changes a range, all of which must be mapped. Borrowed frames cannot be discarded.
    #[inline]
    pub fn change(&self, caller: &impl Caller, start: u64, bytes: u64, change: Change) -> Result<(), Error> {
        self.change_around_holes(caller, checked(start, bytes)?, change, false)
    }

    /// Like [`change`](Self::change), but it changes what is mapped before it reports that some is not.
    pub fn advise(&self, caller: &impl Caller, start: u64, bytes: u64, change: Change) -> Result<(), Error> {
        self.change_around_holes(caller, checked(start, bytes)?, change, true)
    }

    #[inline(always)]
    fn change_around_holes<C: Caller>(
        &self,
        caller: &C,
        range: Range<u64>,
        change: Change,
        go_on: bool,
    ) -> Result<(), Error> {
        self.with_range(
            caller,
            range.clone(),
            #[inline(always)]
            |locked| {
                let first = locked.tree.first_extent(range.clone());
                let (mut extent, mut changes, mut result) = (first, false, Ok(()));
                loop {
                    match extent.leaf.attributes() {
                        Some(found) if found.is_borrowed() && change == Change::DISCARD => {
                            return Err(Error::Denied);
                        }
                        Some(_) => changes |= extent.leaf.with(change) != extent.leaf,
                        None if go_on => result = Err(Error::Unmapped),
                        None => return Err(Error::Unmapped),
                    }
                    if extent.end == range.end {
                        break;
                    }
                    extent = locked.tree.first_extent(extent.end..range.end);
                }
                if changes {
                    locked.rewrite_from(first, range, Rewrite::Edit(change))?;
                }
                result
            },
        )
    }

    /// Finds or checks the place for a mapping, and runs `work` on it with its slots locked.
    #[inline(always)]
    fn with_place<C: Caller>(
        &self,
        caller: &C,
        place: Place,
        bytes: u64,
        unit: u64,
        work: impl Fn(&mut Locked<A, C>, Range<u64>) -> Result<(), Error> + Copy,
    ) -> Result<u64, Error> {
        let start = if let Place::Vacant(start) | Place::Over(start) = place { start } else { 0 };
        if bytes == 0 || (start | bytes) & (unit - 1) != 0 {
            return Err(Error::BadRange);
        }
        let arena = layout::arena_of(caller.core());
        if place == Place::Anywhere
            && bytes <= ARENA_LIMIT
            && let Some(result) = self.with_slot(
                caller,
                arena,
                #[inline(always)]
                |locked| {
                    let start = locked.pick(arena, bytes)?;
                    Some(work(locked, start..start + bytes).map(|()| start))
                },
            )
        {
            return result;
        }
        self.with_place_outside_arena(caller, place, bytes, work)
    }

    #[inline(never)]
    fn with_place_outside_arena<C: Caller>(
        &self,
        caller: &C,
        place: Place,
        bytes: u64,
        work: impl Fn(&mut Locked<A, C>, Range<u64>) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        let within = match place {
            Place::Anywhere => COMMONS,
            Place::Vacant(start) | Place::Over(start) => checked(start, bytes)?,
        };
        self.with_range(caller, within.clone(), |locked| {
            let start = match place {
                Place::Anywhere => locked.find_gap(within, bytes).ok_or(Error::OutOfMemory)?.0,
                Place::Vacant(_) if !locked.is_vacant(within) => return Err(Error::Occupied),
                Place::Vacant(start) | Place::Over(start) => start,
            };
            work(locked, start..start + bytes).map(|()| start)
        })
    }
}

#[inline]
fn aligned_fit(gap: &Range<u64>, bytes: u64) -> Option<u64> {
    let [small, large, huge] = [PAGE, PageSize::Large.bytes(), PageSize::Huge.bytes()];
    let size = if bytes < large {
        small
    } else if bytes < huge {
        large
    } else {
        huge
    };
    let start = (gap.start + size - 1) & !(size - 1);
    (bytes <= gap.end.checked_sub(start)?).then_some(start)
}

impl<A: NodeAllocator, C: Caller> Locked<'_, '_, A, C> {
    pub(crate) fn is_vacant(&self, range: Range<u64>) -> bool {
        self.tree.extents(range).all(|extent| extent.leaf == Leaf::EMPTY)
    }

    /// Next fit: addresses come from one gap until it is used up, so the cost does not grow with the number
    /// of regions.
    #[inline]
    fn pick(&mut self, arena: usize, bytes: u64) -> Option<u64> {
        aligned_fit(&self.state(arena).vacant, bytes).or_else(|| self.pick_from_next_gap(arena, bytes))
    }

    #[cold]
    fn pick_from_next_gap(&mut self, arena: usize, bytes: u64) -> Option<u64> {
        let whole = layout::slot_range(arena);
        let onward = self.state(arena).vacant.end..whole.end;
        let (start, gap) = self.find_gap(onward, bytes).or_else(|| self.find_gap(whole, bytes))?;
        self.state(arena).vacant = gap;
        Some(start)
    }

    /// The first place for `bytes` within a range, and empty addresses around it.
    fn find_gap(&self, within: Range<u64>, bytes: u64) -> Option<(u64, Range<u64>)> {
        let mut gap = within.start..within.start;
        for extent in self.tree.extents(within) {
            if extent.leaf == Leaf::EMPTY {
                gap.end = extent.end;
            } else if aligned_fit(&gap, bytes).is_some() {
                break;
            } else {
                gap = extent.end..extent.end;
            }
        }
        aligned_fit(&gap, bytes).map(|start| (start, gap))
    }

    /// Puts `leaf` on the range that `place` led to.
    #[inline(always)]
    fn claim(&mut self, range: Range<u64>, place: Place, leaf: Leaf) -> Result<(), Error> {
        if matches!(place, Place::Over(_)) || layout::slot_of(range.start) != layout::slot_of(range.end - 1) {
            self.rewrite(range, Rewrite::Replace(leaf))
        } else {
            self.put(range, leaf)
        }
    }

    #[inline(always)]
    fn map_one_page(&mut self, page: Range<u64>, place: Place, attributes: Attributes) -> Result<(), Error> {
        let caller = self.caller;
        let frame =
            caller.allocate(PageSize::Small, attributes.policy(), page.start).ok_or(Error::OutOfMemory)?;
        self.claim(page, place, Leaf::filled(attributes, frame))
            .inspect_err(|_| caller.release(frame..frame + PAGE, false))
    }
}
