//! Giving frames to pages: on a first touch, from a backing object, and by copying on a write.
//!
//! A frame is allocated, zeroed and copied into with no lock held. So a fault looks, lets go, gets its frame, and
//! looks again; if the page has changed meanwhile, it gives the frame back.

use crate::backing::{Visit, Window};
use crate::caller::Caller;
use crate::counts::Cursor;
use crate::edit::Rewrite;
use crate::error::Error;
use crate::layout::{USER, checked, page_of};
use crate::locked::{Entry, Locked};
use crate::note::Marks;
use crate::space::AddressSpace;
use core::ops::Range;
use tutti_base::PageSize;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::table::{self as entries, Write};
use tutti_vspace::{Access, Attributes, Leaf, PAGE};

/// Why a page is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Goal {
    /// The caller's processor is to make this access.
    Touch(Access),
    /// It is to need no frame later, whatever its rights. The size, if given, is the only one that will do.
    Populate(Option<PageSize>),
}

/// A frame that a page is waiting for.
#[derive(Clone, Copy, PartialEq)]
struct Need {
    size: PageSize,
    policy: u8,
    /// The small frame that it is to be a copy of, or else it is zeroed. The fault counts as one of that frame's
    /// owners, so nobody can write to it or free it meanwhile.
    original: Option<u64>,
}

/// A frame that is not mapped yet.
struct Fresh {
    frame: u64,
    /// It may be smaller than was asked for.
    size: PageSize,
    made_for: Need,
}

enum Progress {
    /// The page is ready, and ends at this address.
    Done(u64),
    Needs(Need),
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Handles a page fault. If it returns `Ok`, the access should be tried again.
    ///
    /// The processor reads neither the log nor the tree's directories, so all that was missing may be to bring
    /// its copy up to date, or to link it.
    #[inline]
    pub fn fault(&self, caller: &impl Caller, address: u64, access: Access) -> Result<(), Error> {
        if !USER.contains(&address) {
            return Err(Error::Unmapped);
        }
        self.provide(caller, address, Goal::Touch(access))?;
        Ok(())
    }

    /// Gives a frame to every page of a mapped range that has none, and one of its own to every writable page that
    /// would be copied. On failure some pages may have got theirs.
    pub fn populate(&self, caller: &impl Caller, start: u64, bytes: u64) -> Result<(), Error> {
        self.populate_with(caller, checked(start, bytes)?, None)
    }

    /// The same with pages of one size only. The range must be aligned to it, and have no frames yet.
    pub fn populate_pages(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        size: PageSize,
    ) -> Result<(), Error> {
        self.populate_with(caller, checked(start, bytes)?, Some(size))
    }

    /// With a `size`, the range must be aligned to it and have no frames yet.
    #[inline(never)]
    pub(crate) fn populate_with(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        size: Option<PageSize>,
    ) -> Result<(), Error> {
        let mut address = range.start;
        while address < range.end {
            address = self.provide(caller, address, Goal::Populate(size))?;
            caller.breathe();
        }
        Ok(())
    }

    /// Readies the page around an address, and returns its end.
    #[inline(always)]
    fn provide(&self, caller: &impl Caller, address: u64, goal: Goal) -> Result<u64, Error> {
        let (page, mut fresh) = (page_of(address).start, None);
        loop {
            // With a frame in hand it goes the long way, which gives that back.
            let mut locked = match fresh {
                None => self.lock_page_outside_holes(caller, page).ok_or(Error::Unmapped)?,
                Some(_) => self.lock_page(caller, page),
            };
            let offered = fresh.as_ref().and_then(|fresh: &Fresh| fresh.made_for.original);
            let progress = locked.advance(page, goal, &mut fresh);
            if matches!((&progress, goal), (Ok(Progress::Done(_)), Goal::Touch(_))) {
                locked.link(page);
            }
            locked.unlock();
            if let Some(Fresh { frame, size, .. }) = fresh.take() {
                caller.release(frame..frame + size.bytes(), false);
            }
            if let Some(original) = offered {
                self.logs.counts.release(original..original + PAGE, caller);
            }
            match progress? {
                Progress::Done(end) => return Ok(end),
                Progress::Needs(need) => fresh = Some(self.allocate(caller, page, goal, need)?),
            }
        }
    }

    #[inline(always)]
    fn allocate(&self, caller: &impl Caller, page: u64, goal: Goal, need: Need) -> Result<Fresh, Error> {
        if let Some(original) = need.original {
            return self.allocate_copy(caller, page, original, need);
        }
        if need.size != PageSize::Small {
            if let Some(frame) = caller.allocate(need.size, need.policy, page & !(need.size.bytes() - 1)) {
                return Ok(Fresh { frame, size: need.size, made_for: need });
            }
            if matches!(goal, Goal::Populate(Some(_))) {
                return Err(Error::OutOfMemory);
            }
        }
        let frame = caller.allocate(PageSize::Small, need.policy, page).ok_or(Error::OutOfMemory)?;
        Ok(Fresh { frame, size: PageSize::Small, made_for: need })
    }

    #[inline(never)]
    fn allocate_copy(
        &self,
        caller: &impl Caller,
        page: u64,
        original: u64,
        need: Need,
    ) -> Result<Fresh, Error> {
        let Some(frame) = caller.allocate_uninit(PageSize::Small, need.policy, page) else {
            self.logs.counts.release(original..original + PAGE, caller);
            return Err(Error::OutOfMemory);
        };
        // SAFETY: the new frame is the caller's alone, and nobody writes to a frame that is copied on a write
        // while it has several owners.
        unsafe { self.copy_frames(original, frame, PAGE) };
        Ok(Fresh { frame, size: PageSize::Small, made_for: need })
    }

    /// # Safety
    /// Both must be allocated frames of that size. Nothing else may use `to`, or write to `from`.
    pub(crate) unsafe fn copy_frames(&self, from: u64, to: u64, bytes: u64) {
        let [from, to] = [from, to].map(|frame| frame.wrapping_add(self.logs.offset) as *mut u8);
        // SAFETY: physical memory is mapped at the offset, and the caller vouches for the frames.
        unsafe { to.copy_from_nonoverlapping(from, bytes as usize) };
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, A, C> {
    /// Does all for a page that can be done under the lock. It takes `fresh` if it uses it.
    #[inline(always)]
    fn advance(&mut self, page: u64, goal: Goal, fresh: &mut Option<Fresh>) -> Result<Progress, Error> {
        let entry = self.small_page().unwrap_or_else(|| self.entry(page));
        let Some(attributes) = entry.leaf.attributes() else {
            entry.table.holes.insert(entry.index);
            return Err(Error::Unmapped);
        };
        let writes = match goal {
            Goal::Touch(access) if !attributes.rights().allow(access) => return Err(Error::Denied),
            Goal::Touch(access) => access == Access::Write,
            Goal::Populate(_) => attributes.rights().allow(Access::Write),
        };
        let zero_frame = self.space.settings.zero_frame;
        match entry.leaf.frame() {
            Some(_) if !writes || !entry.leaf.is_copy_on_write() => {
                return Ok(Progress::Done(entry.range().end));
            }
            frame @ Some(_) if frame != zero_frame => return self.copy_on_write(page, attributes, fresh),
            None if entry.note.window().is_some() => {
                return self.fill_from_backing(page, attributes, writes, fresh);
            }
            _ => {}
        }
        let fits = |size: PageSize| size.bytes() <= entry.table.span();
        let size = match goal {
            Goal::Populate(Some(size)) if fits(size) => size,
            _ if attributes.prefers_large() && fits(PageSize::Large) => PageSize::Large,
            _ => PageSize::Small,
        };
        let need = Need { size, policy: attributes.policy(), original: None };
        let only_reads = !writes && matches!(goal, Goal::Touch(_)) && !attributes.is_borrowed();
        if let Some(zeroes) = zero_frame.filter(|_| only_reads && size == PageSize::Small) {
            return self.install(page_of(page), Leaf::counted(attributes, zeroes));
        }
        let Some(&Fresh { frame, size, .. }) = fresh.as_ref().filter(|fresh| fresh.made_for == need) else {
            return Ok(Progress::Needs(need));
        };
        let start = page & !(size.bytes() - 1);
        let is_shared = entry.note.marks().contains(Marks::SHARED);
        let leaf = if is_shared { Leaf::counted(attributes, frame) } else { Leaf::filled(attributes, frame) };
        let done = self.install(start..start + size.bytes(), leaf)?;
        *fresh = None;
        Ok(done)
    }

    /// Makes a leaf the entry for a page of any size that lies around the locked one, and releases the old frame.
    #[inline(always)]
    fn install(&mut self, page: Range<u64>, leaf: Leaf) -> Result<Progress, Error> {
        let address = self.range.start;
        let mut table = self.top;
        if table.level > 0 {
            self.cut(address, &page, Rewrite::Forget)?;
            table = self.table_at(address);
        }
        let index = table.index(address);
        self.write_and_release(table, index..index + 1, Write::Put(leaf));
        Ok(Progress::Done(page.end))
    }

    #[inline(never)]
    fn copy_on_write(
        &mut self,
        page: u64,
        attributes: Attributes,
        fresh: &mut Option<Fresh>,
    ) -> Result<Progress, Error> {
        let counts = &self.space.logs.counts;
        loop {
            let entry = self.entry(page);
            let frames = entry.frames().expect("the page has a frame");
            if counts.is_exclusive(frames.clone()) {
                self.write(entry.table, entry.indices(), Write::Put(Leaf::filled(attributes, frames.start)));
                return Ok(Progress::Done(entry.range().end));
            }
            // Of a large page, only the small one that is written to is copied.
            if entry.table.level > 0 {
                self.split(entry)?;
                continue;
            }
            let need =
                Need { size: PageSize::Small, policy: attributes.policy(), original: Some(frames.start) };
            if let Some(copy) = fresh.take_if(|fresh| fresh.made_for == need) {
                return self.install(page_of(page), Leaf::filled(attributes, copy.frame));
            }
            counts.share(frames, self.node())?;
            return Ok(Progress::Needs(need));
        }
    }

    #[inline(never)]
    fn fill_from_backing(
        &mut self,
        page: u64,
        attributes: Attributes,
        writes: bool,
        fresh: &mut Option<Fresh>,
    ) -> Result<Progress, Error> {
        let window = self.entry(page).window().expect("the page is backed");
        let (object, offset) = (window.object(), window.offset_of(page));
        let visit = Visit::begin(object);
        let found = object.find(offset)?;
        // From here on, installing cannot fail.
        self.cut(page, &page_of(page), Rewrite::Forget)?;
        let frame = match found {
            Some(frame) => frame,
            None => {
                let need = Need { size: PageSize::Small, policy: attributes.policy(), original: None };
                let Some(&Fresh { frame, .. }) = fresh.as_ref().filter(|fresh| fresh.made_for == need) else {
                    return Ok(Progress::Needs(need));
                };
                // SAFETY: the frame is fresh, and mapped at the offset.
                let bytes = unsafe { &mut *(frame.wrapping_add(self.space.logs.offset) as *mut [u8; _]) };
                let kept = object.fill(offset, frame, bytes, self.node())?;
                if kept.is_none_or(|kept| kept == frame) {
                    *fresh = None;
                }
                match kept {
                    Some(kept) => kept,
                    None if attributes.is_borrowed() => {
                        return self.install(page_of(page), Leaf::counted(attributes, frame));
                    }
                    None => return self.install(page_of(page), Leaf::filled(attributes, frame)),
                }
            }
        };
        self.space.logs.counts.share(frame..frame + PAGE, self.node())?;
        if !writes && !attributes.is_borrowed() {
            self.map_neighbours(page, attributes, window);
        }
        drop(visit);
        let done = self.install(page_of(page), Leaf::counted(attributes, frame))?;
        if writes && !attributes.is_borrowed() {
            self.copy_on_write(page, attributes, fresh)
        } else {
            Ok(done)
        }
    }

    /// A program that reads one page of its code mostly goes on to those around it, and a fault costs as much as
    /// mapping several. The object is being visited.
    #[inline(never)]
    fn map_neighbours(&mut self, page: u64, attributes: Attributes, window: &Window) {
        const AROUND: usize = 16;
        let Entry { table, index: own, note, .. } = self.entry(page);
        // Through a log, each would cost nearly as much as its fault.
        if !table.has_one_copy() {
            return;
        }
        let (entries, reserved) = (self.entries(table), Leaf::reserved(attributes));
        let is_alike = |&index: &usize| table.note(index) == note;
        let around = own - own % AROUND..own - own % AROUND + AROUND;
        let first = (around.start..own).find(is_alike).unwrap_or(own);
        let mut frames = [None; AROUND];
        let offset = window.offset_of(page - (own - first) as u64 * PAGE);
        window.object().find_nearby(offset, &mut frames[first - around.start..]);
        table.state.filled.insert(&around);
        let mut counts = Cursor::new(&self.space.logs.counts);
        for (index, frame) in around.zip(&frames) {
            if let Some(frame) = *frame
                && entries::frame(&entries[index]).is_none()
                && entries::read(&entries[index]) == reserved
                && is_alike(&index)
                && index != own
                && counts.try_share(frame)
            {
                // No processor can have cached a reservation, and the entry stays in use.
                entries::write(&entries[index..=index], 0, Write::Put(Leaf::counted(attributes, frame)));
            }
        }
    }
}
