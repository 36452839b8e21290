//! The contents of a file: one frame for each page that has any, which mappings share.
//!
//! A core that uses the frames takes no lock and no reference. It names the file in a word of its own, a hazard
//! pointer, for as long as one copy takes. Whoever removes frames waits until no core does.

mod evict;
pub mod mapping;
mod tree;

pub use evict::has_evicted;

use crate::fallible::Errno;
use crate::frames::Frame;
use crate::io_buffer::IoBuffer;
use crate::replicas::release_share;
use arrayvec::ArrayVec;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};
use tree::Root;
use tutti_arch::calls::{self, ServeCalls};
use tutti_arch::layout::{direct, physical};
use tutti_arch::user::Fault;
use tutti_arch::{Core, Lock, cores, per_core};
use tutti_base::Waiter;
use tutti_vm::{Access, PAGE};

per_core! {
    /// The address of the `Pages` that the core is using, or 0.
    static HAZARD: PerCore<AtomicUsize> = AtomicUsize::new(0);
}

/// Pages by number. Those that are absent are holes, or have yet to be fetched.
pub struct Pages {
    root: AtomicUsize,
    size: AtomicU64,
    /// An absent page that begins below this is not a hole: the layer beneath has it.
    lower_size: AtomicU64,
    count: AtomicU64,
    /// A bit for each core that has ever used it, modulo 64. Only their hazard pointers have to be looked at.
    visitors: AtomicU64,
    /// Taken to change the tree. It says whether the pages are all as the layer beneath has them.
    clean: Lock<bool>,
}

/// While this exists, no frame or node that the core has found is freed.
struct Visit<'a>(&'a Pages);

impl Visit<'_> {
    #[inline(always)]
    fn get(&self, page: u64) -> Option<*mut u8> {
        // SAFETY: the visit keeps the nodes.
        unsafe { self.0.tree().get(page) }.map(|frame| frame as *mut u8)
    }
}

impl Drop for Visit<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        HAZARD.local().store(0, Release);
    }
}

impl Pages {
    /// An empty file.
    pub fn new() -> Self {
        let zero = || AtomicU64::new(0);
        let clean = Lock::new(false);
        Self { root: 0.into(), size: zero(), lower_size: zero(), count: zero(), visitors: zero(), clean }
    }

    /// Makes a file that has not been used yet stand for so many bytes of a layer beneath.
    pub fn set_lower(&self, bytes: u64) {
        *self.clean.lock() = true;
        self.lower_size.store(bytes, Release);
        self.size.store(bytes, Release);
    }

    /// The file's size in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.size.load(Acquire)
    }

    /// Changes it, and leaves the pages as they are.
    #[inline]
    pub fn set_size(&self, bytes: u64) {
        self.size.store(bytes, SeqCst);
    }

    /// How much of the file the layer beneath supplies.
    #[inline]
    pub fn lower_size(&self) -> u64 {
        self.lower_size.load(Acquire)
    }

    /// The pages that have a frame.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Keeps the pages from being [evicted](Self::evict) from now on, and lets the layer beneath supply at most so
    /// many bytes.
    pub fn make_dirty(&self, lower_size: u64) {
        let mut clean = self.clean.lock();
        *clean = false;
        self.lower_size.fetch_min(lower_size, Release);
    }

    #[inline(always)]
    fn tree(&self) -> Root {
        Root(self.root.load(Acquire))
    }

    #[inline(always)]
    fn visit(&self) -> Visit<'_> {
        let me = 1 << (cores::current().id.index() % 64);
        if self.visitors.load(Relaxed) & me == 0 {
            self.visitors.fetch_or(me, SeqCst);
        }
        assert!(HAZARD.local().swap(ptr::from_ref(self).addr(), SeqCst) == 0, "visits do not nest");
        Visit(self)
    }

    fn possible_visitors(&self) -> impl Iterator<Item = &'static Core> {
        let visitors = self.visitors.load(SeqCst);
        cores::online().filter(move |core| visitors >> (core.id.index() % 64) & 1 != 0)
    }

    fn is_visited_by(&self, core: &'static Core) -> bool {
        HAZARD.of(core).load(SeqCst) == ptr::from_ref(self).addr()
    }

    /// Waits for the visits that may have seen what the caller has unlinked.
    fn await_visits(&self) {
        core::sync::atomic::fence(SeqCst);
        let mut waiter = Waiter::<ServeCalls>::new();
        for core in self.possible_visitors() {
            while self.is_visited_by(core) {
                waiter.wait();
            }
        }
    }

    /// Whether a page has a frame.
    pub fn has(&self, page: u64) -> bool {
        self.visit().get(page).is_some()
    }

    /// The physical address of the one that it has just now.
    pub fn frame(&self, page: u64) -> Option<u64> {
        self.visit().get(page).map(|frame| address_of(frame.addr()))
    }

    /// The first page from `from` on that has one.
    pub fn next_present(&self, from: u64) -> Option<u64> {
        let _visit = self.visit();
        // SAFETY: the visit keeps the nodes.
        unsafe { self.tree().next(from) }.map(|found| found.0)
    }

    /// Copies some of the `bytes` at `offset` to the buffer if `access` is a write, and otherwise from it. Returns
    /// how many, or `None` if the page is absent.
    #[inline(always)]
    pub fn copy(
        &self,
        offset: u64,
        bytes: usize,
        buffer: &mut IoBuffer,
        access: Access,
    ) -> Result<Option<usize>, Errno> {
        let start = (offset % PAGE) as usize;
        loop {
            let visit = self.visit();
            let Some(frame) = visit.get(offset / PAGE) else { return Ok(None) };
            // SAFETY: the range lies in the frame, which the visit keeps.
            let copied =
                unsafe { buffer.copy_part(frame.add(start), bytes.min(PAGE as usize - start), access) };
            drop(visit);
            match copied {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(Fault) => buffer.handle_fault(access)?,
            }
        }
    }

    /// Zeroes a range, as far as it lies in its first page.
    pub fn zero(&self, range: Range<u64>) {
        let (visit, start) = (self.visit(), range.start % PAGE);
        if let Some(frame) = visit.get(range.start / PAGE) {
            let bytes = range.end.saturating_sub(range.start).min(PAGE - start);
            // SAFETY: the range lies in the frame, which the visit keeps.
            unsafe { frame.add(start as usize).write_bytes(0, bytes as usize) };
        }
    }

    /// Gives a page a small frame, unless it has one or `wanted` says no. Then the frame is handed back.
    pub fn insert(
        &self,
        page: u64,
        frame: Frame,
        wanted: impl FnOnce() -> bool,
    ) -> Result<Option<Frame>, Errno> {
        assert!(frame.size().bytes() == PAGE);
        // As a visitor, the core does not wait for its own lock if it has to evict.
        let (_changing, _visit) = (self.clean.lock(), self.visit());
        if !wanted() || self.store(page, frame.address())?.is_some() {
            return Ok(Some(frame));
        }
        frame.into_raw();
        Ok(None)
    }

    /// Makes sure that [inserting](Self::insert) a page needs no memory, until the file is cleared.
    pub fn reserve(&self, page: u64) -> Result<(), Errno> {
        assert!(page <= u64::MAX / PAGE);
        let (_changing, visit) = (self.clean.lock(), self.visit());
        // SAFETY: the lock keeps other changes out.
        if visit.get(page).is_some() { Ok(()) } else { unsafe { tree::set(&self.root, page, 0) } }
    }

    /// With the lock held: gives a page a frame, or returns the one that it has.
    fn store(&self, page: u64, frame: u64) -> Result<Option<u64>, Errno> {
        assert!(page <= u64::MAX / PAGE);
        // SAFETY: the lock keeps the nodes, and keeps other changes out.
        unsafe {
            if let Some(first) = self.tree().get(page) {
                return Ok(Some(address_of(first)));
            }
            tree::set(&self.root, page, direct(frame).addr().get())?;
        }
        self.count.fetch_add(1, Relaxed);
        Ok(None)
    }

    /// Drops the frames of a range of pages. Those that are mapped stay with their mappings. It never allocates.
    pub fn remove(&self, mut pages: Range<u64>) {
        loop {
            let mut batch = ArrayVec::<usize, 256>::new();
            let changing = self.clean.lock();
            // SAFETY: the lock keeps the nodes, and keeps other changes out.
            unsafe {
                while !batch.is_full()
                    && let Some((page, frame)) =
                        self.tree().next(pages.start).filter(|next| next.0 < pages.end)
                {
                    tree::set(&self.root, page, 0).expect("the page has had a frame");
                    batch.push(frame);
                    pages.start = page + 1;
                }
            }
            self.count.fetch_sub(batch.len() as u64, Relaxed);
            drop(changing);
            if batch.is_empty() {
                return;
            }
            self.await_visits();
            // SAFETY: they have left the tree, and no core has found them.
            batch.into_iter().for_each(|frame| unsafe { release(frame) });
        }
    }

    /// Drops all frames, and the tree's own memory.
    pub fn clear(&self) {
        let changing = self.clean.lock();
        let tree = Root(self.root.swap(0, SeqCst));
        self.count.store(0, Relaxed);
        drop(changing);
        if tree.0 != 0 {
            self.await_visits();
            // SAFETY: nothing leads to the tree, and no core has found it.
            unsafe { tree.destroy(&mut |frame| release(frame)) };
        }
    }
}

impl Default for Pages {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the file.
        unsafe { self.tree().destroy(&mut |frame| release(frame)) };
    }
}

fn address_of(frame: usize) -> u64 {
    physical(NonNull::new(frame as *mut u8).expect("the direct map is not at 0"))
}

/// # Safety
/// A file must have owned the frame until now, and nothing may reach it through that file any more.
unsafe fn release(frame: usize) {
    // SAFETY: the caller promises the same.
    unsafe { release_share(address_of(frame)) };
    calls::serve();
}
