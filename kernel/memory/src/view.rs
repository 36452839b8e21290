//! A core's way into a program's address space: the frames and TLBs behind it, and the calls on it.

use crate::contents::Contents;
use crate::frames::{self, Frame};
use crate::held::HeldFrames;
use crate::pages::mapping::{FileMapping, fetch_missing, has_missed};
use crate::policy::Policies;
use crate::replicas::NodeTables;
use crate::vdso::Vdso;
use crate::{inject, numastat};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tutti_arch::calls::ServeCalls;
use tutti_arch::layout::{USER, direct};
use tutti_arch::{Core, Counter, calls, cores, mmu, per_core};
use tutti_base::{CoreId, PageSize, Waiter};
use tutti_frames::Request;
use tutti_vm::{
    Access, AddressSpace, Attributes, Backing, Caller, Change, Destination, Error, Extent, Fill, Marks, PAGE,
    Place, Region, Rights,
};

/// The size to which a region that grows down may grow.
pub const GROWTH_LIMIT: u64 = 8 << 20;

per_core! {
    /// The page faults that the core has handled.
    pub static PAGE_FAULTS: PerCore<Counter> = Counter::new();
    /// The interrupts that it has sent to have TLBs flushed.
    pub static SHOOTDOWN_INTERRUPTS: PerCore<Counter> = Counter::new();
}

/// An address space, and what its frames come from and go back to.
pub struct Pages {
    pub space: AddressSpace<'static, NodeTables>,
    pub policies: Policies,
    pub held: HeldFrames,
    /// Whether it has ever had a region that grows down.
    pub may_grow: AtomicBool,
}

/// The running core's view of a [`UserMemory`](crate::UserMemory).
pub struct View<'a> {
    core: &'static Core,
    pub(crate) pages: &'a Pages,
    /// The number of the policy for regions that have none of their own.
    pub(crate) policy: u8,
}

/// Passes calls on to the address space, with the view as their caller.
macro_rules! delegate {
    ($(fn $name:ident($($parameter:ident: $type:ty),*) -> $result:ty;)*) => {$(
        #[doc = concat!("See [`AddressSpace::", stringify!($name), "`].")]
        #[inline(always)]
        pub fn $name(&self, $($parameter: $type),*) -> Result<$result, Error> {
            self.pages.space.$name(self, $($parameter),*)
        }
    )*};
}

impl<'a> View<'a> {
    #[inline]
    pub(crate) fn new(pages: &'a Pages, policy: u8) -> Self {
        Self { core: cores::current(), pages, policy }
    }

    delegate! {
        fn map(place: Place, bytes: u64, attributes: Attributes, fill: Fill) -> u64;
        fn unmap(start: u64, bytes: u64) -> ();
        fn change(start: u64, bytes: u64, change: Change) -> ();
        fn advise(start: u64, bytes: u64, change: Change) -> ();
        fn discard_locked(start: u64, bytes: u64) -> ();
        fn mark(start: u64, bytes: u64, set: Marks, clear: Marks) -> ();
        fn remap(start: u64, old_bytes: u64, new_bytes: u64, destination: Destination) -> u64;
        fn move_out(place: Place, start: u64, bytes: u64) -> u64;
        fn map_view(place: Place, bytes: u64, model: u64, offset: Option<u64>) -> u64;
        fn populate_pages(start: u64, bytes: u64, size: PageSize) -> ();
        fn resolve(address: u64) -> Extent;
        fn survey(start: u64, bytes: u64, look: impl FnMut(Extent)) -> ();
        fn backed_regions(start: u64, bytes: u64, look: impl FnMut(Region, Option<(&dyn Backing, u64)>) -> Result<(), Error>) -> ();
        fn regions(start: u64, bytes: u64, look: impl FnMut(Region) -> Result<(), Error>) -> ();
    }

    /// See [`AddressSpace::map_marked`].
    pub fn map_marked(
        &self,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        fill: Fill,
        marks: Marks,
    ) -> Result<u64, Error> {
        if marks.contains(Marks::GROWS_DOWN) {
            self.pages.may_grow.store(true, Relaxed);
        }
        self.pages.space.map_marked(self, place, bytes, attributes, fill, marks)
    }

    /// Handles a page fault. If it returns `Ok`, the access should be tried again.
    #[inline(always)]
    pub fn fault(&self, address: u64, access: Access) -> Result<(), Error> {
        PAGE_FAULTS.local().add(1);
        match self.pages.space.fault(self, address, access) {
            Err(Error::Unmapped) => self.grow_down(address & !(PAGE - 1)),
            Err(Error::Occupied) => self.fetch_or_await(address, access),
            result => result,
        }
    }

    /// Fetches the page of a file that a fault has missed, or makes the fault again until no core holds its page.
    #[cold]
    fn fetch_or_await(&self, address: u64, access: Access) -> Result<(), Error> {
        let mut waiter = Waiter::<ServeCalls>::new();
        while !has_missed() {
            waiter.wait();
            match self.pages.space.fault(self, address, access) {
                Err(Error::Occupied) => {}
                result => return result,
            }
        }
        fetch_missing()
    }

    /// See [`AddressSpace::populate`].
    pub fn populate(&self, start: u64, bytes: u64) -> Result<(), Error> {
        loop {
            match self.pages.space.populate(self, start, bytes) {
                Err(Error::Occupied) => fetch_missing()?,
                result => return result,
            }
        }
    }

    /// Makes sure that a page allows an access, fetching it if need be.
    fn touch(&self, address: u64, access: Access) -> Result<(), Error> {
        loop {
            match self.pages.space.fault(self, address, access) {
                Err(Error::Occupied) => fetch_missing()?,
                result => return result,
            }
        }
    }

    /// Extends the region above `page` down to it, if it is one that grows, stays within [`GROWTH_LIMIT`], and
    /// keeps a gap below it.
    #[cold]
    fn grow_down(&self, page: u64) -> Result<(), Error> {
        if !USER.contains(&page) || !self.pages.may_grow.load(Relaxed) {
            return Err(Error::Unmapped);
        }
        if self.resolve(page - PAGE).is_ok() {
            // Another thread may have grown the region past this page since the fault.
            return self.resolve(page).map(drop);
        }
        let (mut lowest, mut ends_in_reach) = (None::<Region>, USER.end - page <= GROWTH_LIMIT);
        // The error only ends the search.
        _ = self.regions(page, (GROWTH_LIMIT + PAGE).min(USER.end - page), |region| {
            if region.marks.contains(Marks::GROWS_DOWN) {
                lowest.get_or_insert(region);
            } else if lowest.is_some() || region.extent.leaf.attributes().is_some() {
                ends_in_reach = true;
                return Err(Error::Occupied);
            }
            Ok(())
        });
        let Region { extent, marks, .. } = lowest.filter(|_| ends_in_reach).ok_or(Error::Unmapped)?;
        let attributes = extent.leaf.attributes().ok_or(Error::Unmapped)?;
        match self.map_marked(Place::Vacant(page), extent.start - page, attributes, Fill::OnTouch, marks) {
            Err(Error::OutOfMemory) => Err(Error::OutOfMemory),
            // If another thread was first, the next try shows what it did.
            _ => Ok(()),
        }
    }

    /// Does what reading each page of a range would do.
    pub fn populate_for_reading(&self, start: u64, bytes: u64) -> Result<(), Error> {
        for page in (start..start + bytes).step_by(PAGE as usize) {
            self.touch(page, Access::Read)?;
            self.breathe();
        }
        Ok(())
    }

    /// Maps a file. Writes reach it if the marks say that the region is shared.
    pub fn map_file(
        &self,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        marks: Marks,
        file: FileMapping,
    ) -> Result<u64, Error> {
        self.pages.space.map_backed(self, place, bytes, attributes, marks, file)
    }

    /// See [`AddressSpace::discard_backed`].
    pub fn discard_backed(&self, range: Range<u64>, wanted: impl Fn(&dyn Backing, u64, u64, Marks) -> bool) {
        self.pages.space.discard_backed(self, range, wanted);
    }

    /// Maps private memory whose pages start as `fill` makes them, from their offset and a page of zeroes.
    pub fn map_contents(
        &self,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        fill: impl Fn(u64, &mut [u8; PAGE as usize]) + Send + Sync + 'static,
    ) -> Result<u64, Error> {
        self.pages.space.map_backed(self, place, bytes, attributes, Marks::empty(), Contents(fill))
    }

    /// Maps the vDSO, which is one page.
    pub fn map_vdso(&self, place: Place) -> Result<u64, Error> {
        let attributes = Attributes::user(Rights::new(true, false, true));
        self.pages.space.map_backed(self, place, PAGE, attributes, Marks::empty(), Vdso)
    }

    /// Maps a frame that the memory [holds](crate::UserMemory::hold_frame).
    pub fn map_held_frame(&self, place: Place, frame: u64, rights: Rights) -> Result<u64, Error> {
        let size = self.pages.held.will_map(frame).ok_or(Error::BadRange)?;
        let mapped =
            self.pages.space.map_frame(self, place, frame, size, Attributes::user(rights).borrowed());
        if mapped.is_err() {
            self.pages.held.unmapped(frame..frame + size.bytes());
        }
        mapped
    }

    /// Writes to a memory that need not be the active one.
    pub fn write(&self, mut address: u64, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min((PAGE - address % PAGE) as usize));
            let mut written = false;
            self.touch(address, Access::Write)?;
            self.survey(address & !(PAGE - 1), PAGE, |page| {
                if let Some(frame) = page.leaf.frame().filter(|_| allows(page, Access::Write)) {
                    // SAFETY: the part lies within the frame, which stays mapped while it is being surveyed.
                    unsafe { direct(frame + address % PAGE).as_ptr().copy_from(part.as_ptr(), part.len()) };
                    written = true;
                }
            })?;
            if written {
                (address, bytes) = (address + part.len() as u64, rest);
            }
        }
        Ok(())
    }

    /// Reads such a memory as its program would.
    pub fn read(&self, mut address: u64, mut out: &mut [u8]) -> Result<(), Error> {
        while !out.is_empty() {
            let (bytes, mut done) = (out.len().min((PAGE - address % PAGE) as usize), 0);
            self.touch(address, Access::Read)?;
            self.survey(address & !(PAGE - 1), PAGE, |page| {
                if let Some(frame) = page.leaf.frame().filter(|_| allows(page, Access::Read)) {
                    // SAFETY: the part lies within the frame, which stays mapped while it is being surveyed.
                    unsafe { direct(frame + address % PAGE).as_ptr().copy_to(out.as_mut_ptr(), bytes) };
                    done = bytes;
                }
            })?;
            (address, out) = (address + done as u64, &mut out[done..]);
        }
        Ok(())
    }

    /// Reads such a memory, whatever its rights. It takes no fault, and leaves alone the part of `out` for which there
    /// is no frame.
    pub fn peek(&self, address: u64, out: &mut [u8]) {
        let (first, end) = (address & !(PAGE - 1), address.saturating_add(out.len() as u64).min(USER.end));
        _ = self.regions(
            first,
            end.next_multiple_of(PAGE).saturating_sub(first),
            |Region { extent, .. }| {
                if let Some(frame) = extent.leaf.frame() {
                    let (start, end) = (extent.start.max(address), extent.end.min(end));
                    let part = &mut out[(start - address) as usize..(end - address) as usize];
                    // SAFETY: the part lies within the entry's frames, which stay while it is being looked at.
                    unsafe {
                        direct(frame + (start - extent.start)).as_ptr().copy_to(part.as_mut_ptr(), part.len())
                    };
                }
                Ok(())
            },
        );
    }

    #[inline(never)]
    fn flush_others_too(&self, cores: &[u16], range: Range<u64>) {
        let targets = cores.iter().filter_map(|&id| cores::get(CoreId(id)));
        let sent = calls::call(|target| targets.for_each(target), &|| mmu::flush(range.clone()));
        SHOOTDOWN_INTERRUPTS.local().add(sent);
    }

    #[inline(always)]
    fn take_frame(&self, request: Request, size: PageSize, policy: u8, address: u64) -> Option<u64> {
        if inject::strikes(Some(self.core.node)) {
            return None;
        }
        let policy = if policy == 0 { self.policy } else { policy };
        if policy == 0 {
            let frame = Frame::allocate(request)?.into_raw();
            numastat::count_default(frame);
            return Some(frame);
        }
        let (policy, page) = (self.pages.policies.get(policy), address / size.bytes());
        let frame = policy.allocate(request, page)?.into_raw();
        numastat::count(frame, policy, policy.first_choice(page));
        Some(frame)
    }
}

/// Whether an access to a page would take no fault. Another thread may have replaced it since it was touched.
fn allows(page: Extent, access: Access) -> bool {
    let has_right = page.leaf.attributes().is_some_and(|attributes| attributes.rights().allow(access));
    has_right && !(access == Access::Write && page.leaf.is_copy_on_write())
}

impl Caller for View<'_> {
    #[inline]
    fn core(&self) -> usize {
        self.core.id.index()
    }

    #[inline]
    fn replica(&self) -> usize {
        self.core.replica
    }

    #[inline]
    fn allocate(&self, size: PageSize, policy: u8, address: u64) -> Option<u64> {
        self.take_frame(Request::program(size).zeroed(), size, policy, address)
    }

    fn allocate_uninit(&self, size: PageSize, policy: u8, address: u64) -> Option<u64> {
        self.take_frame(Request::program(size), size, policy, address)
    }

    #[inline]
    fn release(&self, range: Range<u64>, borrowed: bool) {
        if borrowed {
            self.pages.held.unmapped(range);
        } else {
            // SAFETY: the address space owned them, and no core can reach them any more.
            unsafe { frames::release(range) };
        }
    }

    /// The kernel's address spaces name their cores, so they never ask for this.
    fn shoot_down(&self, _: u64, range: Range<u64>) {
        calls::call_all(&|| mmu::flush(range.clone()));
    }

    #[inline(always)]
    fn flush(&self, cores: &[u16], range: Range<u64>) {
        if cores == [self.core.id.0] { mmu::flush(range) } else { self.flush_others_too(cores, range) }
    }

    fn switch_root(&self, root: u64) {
        // SAFETY: it is another root of the memory that the core is on, which keeps that alive.
        unsafe { mmu::set_root(root) };
    }

    #[inline]
    fn breathe(&self) {
        calls::serve();
    }
}
