//! Mapping plain files.

use crate::cache;
use crate::data::Plain;
use crate::file::OpenFile;
use crate::inode::Data;
use core::any::Any;
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::errno::{EACCES, ENODEV, EPERM};
use linux_raw_sys::general::{F_SEAL_FUTURE_WRITE, F_SEAL_WRITE, FS_APPEND_FL, R_OK, W_OK};
use tutti_memory::pages::Pages;
use tutti_memory::pages::mapping::{FileMapping, MappedFile};
use tutti_memory::{Errno, Shared};
use tutti_vm::Backing;

/// It keeps the file open.
struct Mapped {
    file: Shared<OpenFile>,
    /// Whether writes to the mapping may come to reach the file.
    writable: bool,
}

impl Mapped {
    fn data(&self) -> &Data {
        self.file.inode.data().expect("only plain files are mapped")
    }
}

impl MappedFile for Mapped {
    #[inline]
    fn pages(&self) -> &Pages {
        &self.data().pages
    }

    fn fetch(&self, page: u64) -> Result<(), Errno> {
        cache::fetch(&self.file.inode, self.data(), page)
    }

    /// Writes through a mapping take no fault of their own, so any page that could take one counts.
    fn on_fault(&self) {
        if self.writable {
            self.file.inode.touch_modified();
        }
        self.file.inode.count_pages();
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        self.file.inode.count_pages();
        self.data().mappings.fetch_sub(1, SeqCst);
        if self.writable {
            self.data().writable_mappings.fetch_sub(1, SeqCst);
        }
    }
}

/// What backs a mapping of a file from an offset on. `writes` says whether it starts out writable.
pub fn mapping(
    file: &Shared<OpenFile>,
    offset: u64,
    shared: bool,
    writes: bool,
) -> Result<FileMapping, Errno> {
    if !file.allows(if shared && writes { R_OK | W_OK } else { R_OK }) {
        return Err(EACCES);
    }
    let plain = Plain::of(&file.inode).ok_or(ENODEV)?;
    let mut writable = shared && file.allows(W_OK);
    if writable && file.inode.flags() & FS_APPEND_FL != 0 {
        return Err(EACCES);
    }
    if writable {
        let _changing = file.inode.changing.lock();
        writable = plain.data.seals.load(SeqCst) & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE) == 0;
        if writable {
            plain.make_dirty();
            plain.data.writable_mappings.fetch_add(1, SeqCst);
        } else if writes {
            return Err(EPERM);
        }
    }
    plain.data.mappings.fetch_add(1, SeqCst);
    plain.inode.touch_accessed();
    FileMapping::new(Mapped { file: file.clone(), writable }, offset, shared && !writable)
}

/// The file that backs a region, if one does, and the place in it of an offset in the region's object.
pub fn mapped_file(object: &dyn Backing, offset: u64) -> Option<(&Shared<OpenFile>, u64)> {
    let (file, offset) = FileMapping::file_of(object, offset)?;
    Some((&(file as &dyn Any).downcast_ref::<Mapped>()?.file, offset))
}
