//! Unmapping, changing and looking at ranges.
//!
//! A range that lies in one table's own entries changes at once. A longer one is first checked, then has its far
//! end cut, so that only its first step can fail, and then changes a table at a time.

use crate::caller::Caller;
use crate::edit::Rewrite;
use crate::error::Error;
use crate::layout::{self, USER, checked};
use crate::locked::{Entry, Locked};
use crate::note::Marks;
use crate::space::AddressSpace;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::{Access, Change, Extent, Leaf, PAGE};

type Check = fn(Entry) -> Result<(), Error>;

/// A longer range's code exists once, whatever the check.
type AnyCheck<'a> = &'a mut dyn FnMut(Entry) -> Result<(), Error>;

/// For a change that any entry allows.
pub(crate) const NO_CHECK: Option<Check> = None;

/// A stretch of addresses within one entry of the tree, with all that is known of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// Its addresses, attributes and frames.
    pub extent: Extent,
    /// Its marks.
    pub marks: Marks,
    /// Whether it has a [`Backing`](crate::Backing).
    pub is_backed: bool,
}

impl Region {
    /// The part of an entry that lies in a range.
    pub(crate) fn of(entry: Entry, range: &Range<u64>) -> Self {
        let (marks, is_backed) = (entry.note.marks(), entry.note.window().is_some());
        Self { extent: entry.extent_within(range), marks, is_backed }
    }
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Unmaps whatever is mapped in a range. It needs memory only to cut a region or a large page.
    #[inline]
    pub fn unmap(&self, caller: &impl Caller, start: u64, bytes: u64) -> Result<(), Error> {
        let range = checked(start, bytes)?;
        self.rewrite(caller, range.clone(), Rewrite::UNMAP, NO_CHECK)?;
        self.take_cursor_back(caller, range);
        Ok(())
    }

    /// If the core's latest mapping has gone, its next one goes to the same place, and so to the same tables.
    #[inline]
    fn take_cursor_back(&self, caller: &impl Caller, unmapped: Range<u64>) {
        let zone = layout::zone_of(unmapped.start);
        let cursor = &self.core(caller.core()).private.cursors[zone];
        let base = layout::zone(caller.core(), zone).start;
        let next = base + cursor.load(Relaxed);
        if base <= unmapped.start && unmapped.start < next && next <= layout::place_after(&unmapped) {
            cursor.store(unmapped.start - base, Relaxed);
        }
    }

    /// Changes a range, all of which must be mapped. Borrowed frames and locked pages cannot be discarded.
    #[inline]
    pub fn change(&self, caller: &impl Caller, start: u64, bytes: u64, change: Change) -> Result<(), Error> {
        let check = |entry: Entry| {
            entry.leaf.attributes().ok_or(Error::Unmapped)?;
            allow(entry, change, Marks::LOCKED)
        };
        self.rewrite(caller, checked(start, bytes)?, Rewrite::Edit(change), Some(check))
    }

    /// Like [`change`](Self::change), but it changes what is mapped before it reports that some is not.
    #[inline]
    pub fn advise(&self, caller: &impl Caller, start: u64, bytes: u64, change: Change) -> Result<(), Error> {
        let check = |entry: Entry| allow(entry, change, Marks::LOCKED);
        self.rewrite_around_holes(caller, checked(start, bytes)?, Rewrite::Edit(change), check)
    }

    /// Like [`advise`](Self::advise) with [`Change::DISCARD`], but locked pages go too.
    pub fn discard_locked(&self, caller: &impl Caller, start: u64, bytes: u64) -> Result<(), Error> {
        let check = |entry: Entry| allow(entry, Change::DISCARD, Marks::empty());
        self.rewrite_around_holes(caller, checked(start, bytes)?, Rewrite::Edit(Change::DISCARD), check)
    }

    /// Sets and clears marks of what is mapped in a range, and then reports if some is not. [`Marks::SHARED`]
    /// cannot change. If memory runs out, the start of the range may have its new marks.
    pub fn mark(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        set: Marks,
        clear: Marks,
    ) -> Result<(), Error> {
        if (set | clear).contains(Marks::SHARED) {
            return Err(Error::Denied);
        }
        self.rewrite_around_holes(caller, checked(start, bytes)?, Rewrite::Mark(set, clear), |_| Ok(()))
    }

    #[inline(always)]
    fn rewrite_around_holes(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        how: Rewrite,
        check: impl Fn(Entry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut has_holes = false;
        let check = |entry: Entry| {
            has_holes |= entry.leaf == Leaf::EMPTY;
            check(entry)
        };
        self.rewrite(caller, range, how, Some(check))?;
        if has_holes { Err(Error::Unmapped) } else { Ok(()) }
    }

    /// Rewrites a range of any length, if every entry passes the check. A plain reservation need not be asked.
    #[inline(always)]
    pub(crate) fn rewrite(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        how: Rewrite,
        mut check: Option<impl FnMut(Entry) -> Result<(), Error>>,
    ) -> Result<(), Error> {
        if range.end - range.start == PAGE && !how.needs_notes() {
            let mut locked = self.lock_page(caller, range.start);
            if let Some(entry) = locked.small_page() {
                if let Some(mut check) = check {
                    check(entry)?;
                }
                locked.rewrite_run(entry.table, entry.indices(), how);
                locked.unlock_after(how, &range);
                return Ok(());
            }
        }
        self.rewrite_range(caller, range, how, check.as_mut().map(|check| check as AnyCheck))
    }

    #[inline(never)]
    fn rewrite_range(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        how: Rewrite,
        check: Option<AnyCheck>,
    ) -> Result<(), Error> {
        let mut locked = self.lock_step(caller, range.clone());
        if locked.range.end < range.end {
            drop(locked);
            return self.rewrite_long(caller, range, how, check);
        }
        if let Some(check) = check {
            locked.check(range.clone(), check)?;
        }
        if let Err(error) = locked.rewrite(range.clone(), how) {
            drop(locked);
            self.fold_ends(caller, &range);
            return Err(error);
        }
        locked.unlock_after(how, &range);
        Ok(())
    }

    fn rewrite_long(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        how: Rewrite,
        mut check: Option<AnyCheck>,
    ) -> Result<(), Error> {
        if let Some(check) = &mut check {
            self.for_each_step(caller, range.clone(), |locked| {
                locked.check(locked.range.clone(), &mut *check)
            })?;
        }
        let last = range.end - PAGE;
        let cut = self.lock_page(caller, last).cut(last, &range, how);
        let result = cut.and_then(|()| self.rewrite_in_steps(caller, range.clone(), how, check));
        if result.is_err() {
            self.fold_ends(caller, &range);
        }
        result
    }

    fn rewrite_in_steps(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        how: Rewrite,
        mut check: Option<AnyCheck>,
    ) -> Result<(), Error> {
        let mut address = range.start;
        while address < range.end {
            let mut locked = self.lock_step(caller, address..range.end);
            address = locked.range.end;
            // Another thread may have changed this part since the whole was checked.
            if let Some(check) = &mut check {
                locked.check(locked.range.clone(), check)?;
            }
            locked.rewrite(locked.range.clone(), how)?;
            // Folding what is still to come would have a later step cut it again.
            locked.unlock_after(how, &(range.start..address));
            caller.breathe();
        }
        Ok(())
    }

    /// Frees the empty tables that a failed call has left at the ends of its range.
    #[cold]
    pub(crate) fn fold_ends(&self, caller: &impl Caller, range: &Range<u64>) {
        self.fold_upwards(caller, range.start, &(0..0));
        self.fold_upwards(caller, range.end - PAGE, &(0..0));
    }

    /// Shows `look` every entry that a range touches, a table at a time, until it fails.
    pub(crate) fn try_for_each<E>(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        mut look: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<(), E> {
        self.for_each_step(caller, range, |locked| locked.try_for_each(locked.range.clone(), &mut look))
    }

    #[inline(always)]
    pub(crate) fn for_each_step<C: Caller, E>(
        &self,
        caller: &C,
        range: Range<u64>,
        mut look: impl FnMut(&Locked<A, C>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut address = range.start;
        while address < range.end {
            let locked = self.lock_step(caller, address..range.end);
            address = locked.range.end;
            look(&locked)?;
            drop(locked);
            caller.breathe();
        }
        Ok(())
    }

    /// The whole page or reservation around `address`.
    pub fn resolve(&self, caller: &impl Caller, address: u64) -> Result<Extent, Error> {
        if !USER.contains(&address) {
            return Err(Error::Unmapped);
        }
        let locked = self.lock_page(caller, address);
        let entry = locked.entry(address);
        entry.leaf.attributes().ok_or(Error::Unmapped)?;
        Ok(entry.extent_within(&entry.range()))
    }

    /// Shows `look` the extents of a range, all of which must be mapped. It must not use the address space.
    pub fn survey(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        mut look: impl FnMut(Extent),
    ) -> Result<(), Error> {
        self.regions(caller, start, bytes, |region| {
            region.extent.leaf.attributes().ok_or(Error::Unmapped)?;
            look(region.extent);
            Ok(())
        })
    }

    /// Shows `look` all of a range, holes too, until it fails. A region's frames stay while `look` has it, which
    /// must not use the address space.
    pub fn regions(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        mut look: impl FnMut(Region) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let range = checked(start, bytes)?;
        self.try_for_each(caller, range.clone(), |entry| look(Region::of(entry, &range)))
    }
}

/// Refuses to discard what has one of the `protected` marks, or borrowed frames that nothing would bring back,
/// and to make an object writable that is not.
#[inline(always)]
fn allow(entry: Entry, change: Change, protected: Marks) -> Result<(), Error> {
    if entry.note.window().is_some() && forbids_writing(entry, change) {
        return Err(Error::Denied);
    }
    let is_borrowed = entry.leaf.attributes().is_some_and(|attributes| attributes.is_borrowed());
    let must_stay = entry.note.marks().intersects(protected) || is_borrowed && entry.note.window().is_none();
    if change == Change::DISCARD && must_stay { Err(Error::Denied) } else { Ok(()) }
}

#[cold]
fn forbids_writing(entry: Entry, change: Change) -> bool {
    let writable = entry.leaf.attributes().is_some_and(|now| now.with(change).rights().allow(Access::Write));
    writable && entry.window().is_some_and(|window| window.object().is_read_only())
}
