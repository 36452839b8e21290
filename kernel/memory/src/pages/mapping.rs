//! A file as what backs a region of an address space.

use super::evict::FOUND;
use super::{HAZARD, Pages, Visit, address_of};
use crate::fallible::{Errno, try_box};
use crate::shared::Shared;
use alloc::boxed::Box;
use core::any::Any;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use linux_raw_sys::errno::ENOMEM;
use tutti_arch::{calls, per_core};
use tutti_base::NodeId;
use tutti_vm::{Backing, Error, PAGE};

/// What a mapping needs of a file. It is dropped with the mapping's last page.
pub trait MappedFile: Any + Send + Sync {
    /// Its contents, always the same.
    fn pages(&self) -> &Pages;

    /// Brings a page in from the layer beneath. No page table is locked meanwhile.
    fn fetch(&self, page: u64) -> Result<(), Errno>;

    /// A page is about to be mapped.
    fn on_fault(&self) {}
}

type File = Shared<Box<dyn MappedFile>>;

per_core! {
    /// The page that the core's fault could not have.
    static MISSING: CoreLocal<Option<(File, u64)>> = None;
}

/// A file from some offset on.
pub struct FileMapping {
    file: File,
    offset: u64,
    read_only: bool,
}

impl FileMapping {
    /// `offset` is a multiple of 4 KiB. If it is `read_only`, its regions cannot be made writable.
    pub fn new(file: impl MappedFile, offset: u64, read_only: bool) -> Result<Self, Errno> {
        Ok(Self { file: Shared::new(try_box(file)? as Box<dyn MappedFile>)?, offset, read_only })
    }

    /// The same, but its regions cannot be made writable.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// The file that an object shows, if it is one, and the place in that file of an offset in the object.
    pub fn file_of(object: &dyn Backing, offset: u64) -> Option<(&dyn MappedFile, u64)> {
        let mapping = (object as &dyn Any).downcast_ref::<Self>()?;
        Some((&**mapping.file, mapping.offset.saturating_add(offset)))
    }

    /// The file's contents, which the core is visiting, and the number of a page that lies within them.
    fn page(&self, offset: u64) -> Result<(&Pages, u64), Error> {
        let (pages, offset) = (self.file.pages(), self.offset.saturating_add(offset));
        assert!(HAZARD.local().load(Relaxed) == ptr::from_ref(pages).addr(), "the core has entered");
        if offset < pages.size() { Ok((pages, offset / PAGE)) } else { Err(Error::BadRange) }
    }
}

/// The frame of a page in a file that the core is visiting. It stays until the core looks for another.
fn found(pages: &Pages, page: u64) -> Option<u64> {
    // SAFETY: the visit keeps the nodes.
    let frame = unsafe { pages.tree().get(page) };
    FOUND.replace(frame);
    frame.map(address_of)
}

// SAFETY: the frames are the file's, which gives them up only through the counts. During a visit it gives up none but
// those that the visitor itself evicts, and a fault has taken its share of each before it looks for the next.
// Neighbours are taken with no allocation in between, and so with no eviction.
unsafe impl Backing for FileMapping {
    fn enter(&self) {
        self.file.on_fault();
        core::mem::forget::<Visit>(self.file.pages().visit());
    }

    fn leave(&self) {
        HAZARD.local().store(0, Release);
    }

    /// [`Error::Occupied`] asks for [`fetch_missing`].
    fn find(&self, offset: u64) -> Result<Option<u64>, Error> {
        let (pages, page) = self.page(offset)?;
        let frame = found(pages, page);
        if frame.is_none() && page * PAGE < pages.lower_size() {
            MISSING.replace(Some((self.file.clone(), page)));
            return Err(Error::Occupied);
        }
        Ok(frame)
    }

    fn find_nearby(&self, offset: u64, frames: &mut [Option<u64>]) {
        let Ok((pages, first)) = self.page(offset) else { return };
        let count = pages.size().div_ceil(PAGE).saturating_sub(first).min(frames.len() as u64) as usize;
        let mut done = 0;
        while done < count {
            // SAFETY: the visit keeps the nodes.
            let slots = unsafe { pages.tree().slots_from(first + done as u64) };
            for (frame, slot) in frames[done..count].iter_mut().zip(slots) {
                *frame = Some(slot.load(Acquire)).filter(|&word| word != 0).map(address_of);
            }
            done += slots.len().max(1);
        }
    }

    fn fill(
        &self,
        offset: u64,
        frame: u64,
        _: &mut [u8; PAGE as usize],
        _: NodeId,
    ) -> Result<Option<u64>, Error> {
        // The size is read under the lock, so a truncation either sees the frame or is seen.
        let _changing = self.file.pages().clean.lock();
        let (pages, page) = self.page(offset)?;
        Ok(pages.store(page, frame).or(Err(Error::OutOfMemory))?.or(Some(frame)))
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn close(&self, _: &mut dyn FnMut(u64)) {}
}

/// Whether the core's fault has missed a page of a file.
pub(crate) fn has_missed() -> bool {
    MISSING.borrow().is_some()
}

/// Fetches the page that a fault has just missed, so that it can be tried again. If that was no file's, another core is
/// holding it for a moment.
#[cold]
pub(crate) fn fetch_missing() -> Result<(), Error> {
    let Some((file, page)) = MISSING.replace(None) else {
        calls::serve();
        return Ok(());
    };
    file.fetch(page).map_err(|errno| if errno == ENOMEM { Error::OutOfMemory } else { Error::BadRange })
}
