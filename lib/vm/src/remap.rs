//! Growing and moving a region without copying its pages.

use crate::caller::Caller;
use crate::edit::Rewrite;
use crate::error::Error;
use crate::layout::{USER, checked};
use crate::locked::{Locked, Run};
use crate::map::Place;
use crate::note::{Marks, Note};
use crate::space::AddressSpace;
use core::ops::Range;
use tutti_base::PageSize;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::table::Write;
use tutti_vspace::{Attributes, Change, Leaf, PAGE, Rights};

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

/// What is left where a region was.
#[derive(Clone, Copy, PartialEq)]
enum Remains {
    Nothing,
    Reservation,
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
        if new_bytes < old_bytes || !new_bytes.is_multiple_of(PAGE) {
            return Err(Error::BadRange);
        }
        let grown = checked(start, new_bytes).ok().filter(|_| !matches!(destination, Destination::Over(_)));
        let mut locked = self.lock(caller, grown.clone().unwrap_or(old.clone()));
        let (attributes, note) = locked.uniform(old.clone())?;
        if new_bytes > old_bytes && attributes.is_borrowed() && note.window().is_none() {
            return Err(Error::Denied);
        }
        if let Some(added) =
            grown.map(|grown| old.end..grown.end).filter(|added| locked.is_vacant(added.clone()))
        {
            if !added.is_empty() {
                let result =
                    locked.rewrite(added.clone(), Rewrite::Replace(Leaf::reserved(attributes), note));
                drop(locked);
                self.fold_ends(caller, &added);
                result?;
            }
            return Ok(start);
        }
        drop(locked);

        let place = match destination {
            Destination::Over(address) => Place::Over(address),
            Destination::Anywhere if new_bytes <= USER.end => Place::Anywhere,
            Destination::InPlace | Destination::Anywhere => return Err(Error::OutOfMemory),
        };
        self.relocate(caller, old, place, new_bytes, attributes, Remains::Nothing)
    }

    /// Moves the pages of such a range to a new region, and returns its address. The old one stays mapped, but is no
    /// longer locked, and is as if it had never been touched.
    pub fn move_out(&self, caller: &impl Caller, place: Place, start: u64, bytes: u64) -> Result<u64, Error> {
        let old = checked(start, bytes)?;
        let (attributes, _) = self.lock(caller, old.clone()).uniform(old.clone())?;
        self.relocate(caller, old, place, bytes, attributes, Remains::Reservation)
    }

    fn relocate(
        &self,
        caller: &impl Caller,
        old: Range<u64>,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        remains: Remains,
    ) -> Result<u64, Error> {
        let target = match place {
            Place::Over(address) => address,
            // This holds the place until both ranges are locked.
            Place::Anywhere | Place::Vacant(_) => {
                let placeholder = Leaf::reserved(Attributes::user(Rights::NONE));
                let claim = |range| self.claim(caller, range, place, placeholder, Note::NONE);
                self.with_place(caller, place, bytes, PAGE, claim)?
            }
        };
        let new = checked(target, bytes)?;
        if new.start < old.end && old.start < new.end {
            return Err(Error::BadRange);
        }
        let mut locked = self.lock_ranges(caller, old.clone(), new.clone(), 0);
        let moved = locked.move_region(&old, &new, attributes, remains);
        if moved.is_err() && !matches!(place, Place::Over(_)) {
            // Its ends were cut when it was claimed.
            _ = locked.rewrite(new.clone(), Rewrite::UNMAP);
        }
        drop(locked);
        self.fold_ends(caller, if moved.is_ok() { &old } else { &new });
        moved?;
        Ok(target)
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, A, C> {
    /// The attributes and the note of a range that has the same ones throughout.
    fn uniform(&self, range: Range<u64>) -> Result<(Attributes, Note), Error> {
        let first = self.entry(range.start);
        let (attributes, note) = (first.leaf.attributes().ok_or(Error::Unmapped)?, first.note);
        self.try_for_each(range, |entry| {
            let is_continued =
                || entry.window().zip(first.window()).is_some_and(|(its, first)| its.agrees_with(first));
            let same_note = entry.note == note || entry.note.marks() == note.marks() && is_continued();
            let same = entry.leaf.attributes() == Some(attributes) && same_note;
            if same { Ok(()) } else { Err(Error::Unmapped) }
        })?;
        Ok((attributes, note))
    }

    fn move_region(
        &mut self,
        old: &Range<u64>,
        new: &Range<u64>,
        expected: Attributes,
        remains: Remains,
    ) -> Result<(), Error> {
        // Another thread may have changed the range while it was not locked.
        let (attributes, note) = self.uniform(old.clone())?;
        if attributes != expected {
            return Err(Error::Unmapped);
        }
        // Nothing would bring such frames back.
        if remains == Remains::Reservation && attributes.is_borrowed() && note.window().is_none() {
            return Err(Error::Denied);
        }
        self.cut(old.start, old, Rewrite::Forget)?;
        self.cut(old.end - PAGE, old, Rewrite::Forget)?;
        let mut moved_window = None;
        if let Some(window) = note.window() {
            // SAFETY: the old entries hold references to it, and are locked.
            let window = unsafe { window.as_ref() };
            let moved = window.duplicate()?;
            // SAFETY: it was just made.
            unsafe { moved.as_ref() }.aim(new.start, window.offset_of(old.start));
            moved_window = Some(moved);
        }
        let reserve = Rewrite::Replace(Leaf::reserved(attributes), Note::new(note.marks(), moved_window));
        let reserved = self.rewrite(new.clone(), reserve);
        if let Some(window) = moved_window {
            // SAFETY: this is the reference that it was made with.
            unsafe { self.space.release_window(self.caller, window, 1) };
        }
        reserved?;
        let mapped = self.map_again(old, new.start);
        // Both ranges have had their ends cut, so forgetting either needs no memory.
        match (mapped, remains) {
            (Ok(()), Remains::Nothing) => self.rewrite(old.clone(), Rewrite::Forget),
            (Ok(()), Remains::Reservation) => self.forget_frames(old),
            (Err(error), _) => self.rewrite(new.clone(), Rewrite::Forget).and(Err(error)),
        }
    }

    /// Makes a range, whose ends have been cut, a reservation with no lock. Its frames are mapped elsewhere too.
    fn forget_frames(&mut self, range: &Range<u64>) -> Result<(), Error> {
        let mut address = range.start;
        while address < range.end {
            let Run { table, indices, end } = self.run(address..range.end);
            self.write(table, indices, Write::Edit(Change::DISCARD));
            address = end;
        }
        self.rewrite(range.clone(), Rewrite::Mark(Marks::empty(), Marks::ANY_LOCK))
    }

    /// Maps the frames of `old` a second time from `target` on, with large pages where they stay aligned.
    fn map_again(&mut self, old: &Range<u64>, target: u64) -> Result<(), Error> {
        let mut address = old.start;
        while address < old.end {
            let extent = self.entry(address).extent_within(&(address..old.end));
            let Some(frame) = extent.leaf.frame() else {
                address = extent.end;
                continue;
            };
            let to = target + (address - old.start);
            let fits = |bytes: &u64| *bytes <= extent.bytes() && (to | frame).is_multiple_of(*bytes);
            let bytes = PageSize::ALL.map(PageSize::bytes).into_iter().rfind(fits).unwrap_or(PAGE);
            self.cut(to, &(to..to + bytes), Rewrite::Forget)?;
            let entry = self.entry(to);
            self.write(entry.table, entry.indices(), Write::Put(extent.leaf));
            self.caller.breathe();
            address += entry.table.span();
        }
        Ok(())
    }
}
