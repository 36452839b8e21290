//! Finding a place for a region, and mapping it.

use crate::backing::{Backing, Window};
use crate::caller::Caller;
use crate::change::NO_CHECK;
use crate::edit::Rewrite;
use crate::error::Error;
use crate::layout::{self, ALL_ARENAS, ARENA_LIMIT, COMMONS, UPPER_ZONE_FROM, checked};
use crate::locked::Locked;
use crate::note::{Marks, Note};
use crate::space::AddressSpace;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use tutti_base::PageSize;
use tutti_detalloc::NodeAllocator;
use tutti_paging::ENTRIES;
use tutti_vspace::table::Write;
use tutti_vspace::{Attributes, Leaf, PAGE};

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
        self.map_noted(caller, place, bytes, attributes, fill, Note::NONE, 0)
    }

    /// The same, for a region with marks. If it is [shared](Marks::SHARED), a fork shares the pages that it has
    /// by then, and they cannot be discarded.
    #[inline]
    pub fn map_marked(
        &self,
        caller: &impl Caller,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        fill: Fill,
        marks: Marks,
    ) -> Result<u64, Error> {
        self.map_noted(caller, place, bytes, attributes, fill, Note::new(marks, None), 0)
    }

    /// The same, for a region that shows an object from its start, in small pages. Each is filled when it is first
    /// touched or [populated](Self::populate), and again after it has been discarded.
    pub fn map_backed(
        &self,
        caller: &impl Caller,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        marks: Marks,
        object: impl Backing + 'static,
    ) -> Result<u64, Error> {
        let window = Window::open(object)?;
        let note = Note::new(marks, Some(window));
        let mapped = self.map_noted(caller, place, bytes, attributes, Fill::OnTouch, note, 0);
        // SAFETY: this is the reference that it was opened with.
        unsafe { self.release_window(caller, window, 1) };
        mapped
    }

    /// Maps the object of the [shared](Marks::SHARED) region at `model` again, with the same attributes and marks. The
    /// new region shows it from `offset` on, or else from where `model` does.
    pub fn map_view(
        &self,
        caller: &impl Caller,
        place: Place,
        bytes: u64,
        model: u64,
        offset: Option<u64>,
    ) -> Result<u64, Error> {
        let locked = self.lock(caller, checked(model, PAGE)?);
        let entry = locked.entry(model);
        let (attributes, marks) = (entry.leaf.attributes().ok_or(Error::Unmapped)?, entry.note.marks());
        let first = entry.window().filter(|_| marks.contains(Marks::SHARED)).ok_or(Error::Denied)?;
        let (offset, window) = (offset.unwrap_or(first.offset_of(model)), first.duplicate()?);
        drop(locked);
        let note = Note::new(marks, Some(window));
        let mapped = self.map_noted(caller, place, bytes, attributes, Fill::OnTouch, note, offset);
        // SAFETY: this is the reference that it was made with.
        unsafe { self.release_window(caller, window, 1) };
        mapped
    }

    /// If the note has a window, the region starts at `offset` in its object.
    #[expect(clippy::too_many_arguments, reason = "it is the sum of the calls above")]
    #[inline(always)]
    fn map_noted(
        &self,
        caller: &impl Caller,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        fill: Fill,
        note: Note,
        offset: u64,
    ) -> Result<u64, Error> {
        // A shared region's frames belong to more than the mapping, and are never copied.
        let attributes =
            if note.marks().contains(Marks::SHARED) { attributes.borrowed() } else { attributes };
        let size = if let Fill::Pages(size) = fill { Some(size) } else { None };
        let unit = size.map_or(PAGE, PageSize::bytes);
        if fill != Fill::OnTouch && bytes == PAGE && note == Note::NONE {
            return self.with_place(caller, place, bytes, unit, |page| {
                self.map_page(caller, page, place, attributes)
            });
        }
        let start = self.with_place(caller, place, bytes, unit, |range| {
            if let Some(window) = note.window() {
                // SAFETY: the caller holds a reference, and no entry points at the window yet.
                unsafe { window.as_ref() }.aim(range.start, offset);
            }
            self.claim(caller, range, place, Leaf::reserved(attributes), note)
        })?;
        if fill != Fill::OnTouch
            && let Err(error) = self.populate_with(caller, start..start + bytes, size)
        {
            // Another thread has unmapped some of it already, and may have put something else there.
            if error == Error::Unmapped {
                return Ok(start);
            }
            // Reserving cut the entries at both ends, so taking the region back needs no memory.
            self.unmap(caller, start, bytes)?;
            return Err(error);
        }
        Ok(start)
    }

    #[inline(always)]
    fn map_page(
        &self,
        caller: &impl Caller,
        page: Range<u64>,
        place: Place,
        attributes: Attributes,
    ) -> Result<(), Error> {
        let Some(frame) = caller.allocate(PageSize::Small, attributes.policy(), page.start) else {
            let occupied = matches!(place, Place::Vacant(_)) && self.resolve(caller, page.start).is_ok();
            return Err(if occupied { Error::Occupied } else { Error::OutOfMemory });
        };
        let claimed = self.claim(caller, page, place, Leaf::filled(attributes, frame), Note::NONE);
        if claimed.is_err() {
            caller.release(frame..frame + PAGE, false);
        }
        claimed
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
        self.with_place(caller, place, size.bytes(), size.bytes(), |page| {
            let mut locked = self.lock(caller, page.clone());
            if !matches!(place, Place::Over(_)) && !locked.is_vacant(page.clone()) {
                return Err(Error::Occupied);
            }
            // This leaves exactly one entry for the page.
            let reserved =
                locked.rewrite(page.clone(), Rewrite::Replace(Leaf::reserved(attributes), Note::NONE));
            if reserved.is_err() {
                drop(locked);
                self.fold_ends(caller, &page);
                return reserved;
            }
            let entry = locked.entry(page.start);
            locked.write(entry.table, entry.indices(), Write::Put(Leaf::filled(attributes, frame)));
            Ok(())
        })
    }

    /// Puts a reservation, or one small page, on a range. Unless the place says otherwise, the range must be
    /// vacant, which is checked and changed under one lock.
    #[inline(always)]
    pub(crate) fn claim(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        place: Place,
        leaf: Leaf,
        note: Note,
    ) -> Result<(), Error> {
        if matches!(place, Place::Over(_)) {
            return self.replace(caller, range, leaf, note);
        }
        let mut locked = self.lock(caller, range.clone());
        if range.end - range.start == PAGE
            && note == Note::NONE
            && let Some(entry) = locked.small_page()
        {
            if entry.leaf != Leaf::EMPTY {
                return Err(Error::Occupied);
            }
            locked.write(entry.table, entry.indices(), Write::Put(leaf));
            return Ok(());
        }
        self.claim_locked(locked, leaf, note)
    }

    #[inline(never)]
    fn claim_locked(&self, mut locked: Locked<A, impl Caller>, leaf: Leaf, note: Note) -> Result<(), Error> {
        let (caller, range) = (locked.caller, locked.range.clone());
        if !locked.is_vacant(range.clone()) {
            return Err(Error::Occupied);
        }
        let result = locked.rewrite(range.clone(), Rewrite::Replace(leaf, note));
        let may_have_folded = locked.top.level > 0;
        drop(locked);
        if result.is_err() {
            self.fold_ends(caller, &range);
        } else if may_have_folded {
            self.collect_garbage(caller);
        }
        result
    }

    #[inline(never)]
    fn replace(&self, caller: &impl Caller, range: Range<u64>, leaf: Leaf, note: Note) -> Result<(), Error> {
        let how = Rewrite::Replace(leaf, note);
        if note == Note::NONE {
            return self.rewrite(caller, range, how, NO_CHECK);
        }
        // Any table on the way may need room for notes, so this cannot go by steps and still fail whole.
        let result = self.lock(caller, range.clone()).rewrite(range.clone(), how);
        self.fold_ends(caller, &range);
        result
    }

    /// Finds or checks the place for a mapping, and has `claim` take it. That fails with [`Error::Occupied`] if
    /// something is in the way.
    #[inline(always)]
    pub(crate) fn with_place(
        &self,
        caller: &impl Caller,
        place: Place,
        bytes: u64,
        unit: u64,
        claim: impl Fn(Range<u64>) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        let wanted = if let Place::Vacant(start) | Place::Over(start) = place { start } else { 0 };
        if bytes == 0 || (wanted | bytes) & (unit - 1) != 0 {
            return Err(Error::BadRange);
        }
        let mut search = Search::new(caller.core(), bytes);
        let cursor = &self.core(caller.core()).private.cursors[search.zone];
        let mut start = match place {
            Place::Anywhere => match search.first_try(cursor.load(Relaxed)) {
                Some(start) => start,
                None => self.next_gap(caller, &mut search)?,
            },
            Place::Vacant(_) | Place::Over(_) => checked(wanted, bytes)?.start,
        };
        loop {
            match claim(start..start + bytes) {
                Ok(()) => break,
                Err(Error::Occupied) if place == Place::Anywhere => {
                    start = self.next_gap(caller, &mut search)?
                }
                Err(error) => return Err(error),
            }
        }
        if place == Place::Anywhere && search.arena.contains(&start) {
            cursor.store(layout::place_after(&(start..start + bytes)) - search.arena.start, Relaxed);
        }
        Ok(start)
    }

    /// Next fit: the search goes on from the core's cursor, through its whole zone, the commons, and last all arenas.
    #[cold]
    fn next_gap(&self, caller: &impl Caller, search: &mut Search) -> Result<u64, Error> {
        loop {
            if let Some(start) = self.find_gap(caller, search.left.clone(), search.bytes) {
                // If another core takes it first, the search goes on behind it.
                search.left.start = start + PAGE;
                return Ok(start);
            }
            search.left = match (search.round, search.bytes <= ARENA_LIMIT) {
                (0, true) => search.arena.clone(),
                (0, false) | (1, true) => COMMONS,
                (2, true) => ALL_ARENAS,
                _ => return Err(Error::OutOfMemory),
            };
            search.round += 1;
        }
    }

    /// The first place for `bytes` within a range that was vacant just now.
    fn find_gap(&self, caller: &impl Caller, within: Range<u64>, bytes: u64) -> Option<u64> {
        let mut gap_start = within.start;
        let found = self.for_each_step(caller, within.clone(), |locked| {
            if locked.top.state.used.get() == ENTRIES as i16 {
                gap_start = locked.range.end;
                return Ok(());
            }
            locked.try_for_each(locked.range.clone(), |entry| {
                let end = entry.range().end.min(within.end);
                if entry.leaf != Leaf::EMPTY {
                    gap_start = end;
                }
                aligned_fit(gap_start..end, bytes).map_or(Ok(()), Err)
            })
        });
        found.err()
    }
}

/// How far the search for a place has come.
struct Search {
    bytes: u64,
    zone: usize,
    /// The zone of the core's arena that suits the size.
    arena: Range<u64>,
    /// What is left of this round's addresses.
    left: Range<u64>,
    round: u8,
}

impl Search {
    #[inline]
    fn new(core: usize, bytes: u64) -> Self {
        let zone = usize::from(bytes >= UPPER_ZONE_FROM);
        Self { bytes, zone, arena: layout::zone(core, zone), left: 0..0, round: 0 }
    }

    /// The place at the cursor, which is nearly always vacant.
    #[inline]
    fn first_try(&mut self, cursor: u64) -> Option<u64> {
        if self.bytes <= ARENA_LIMIT {
            self.left = self.arena.start + cursor..self.arena.end;
        }
        aligned_fit(self.left.clone(), self.bytes)
    }
}

/// A mapping is aligned to the largest page that fits in it.
#[inline]
fn alignment(bytes: u64) -> u64 {
    PageSize::ALL.map(PageSize::bytes).into_iter().rfind(|&size| size <= bytes).unwrap_or(PAGE)
}

#[inline]
fn aligned_fit(gap: Range<u64>, bytes: u64) -> Option<u64> {
    let size = alignment(bytes);
    let start = (gap.start + size - 1) & !(size - 1);
    (bytes <= gap.end.checked_sub(start)?).then_some(start)
}
