//! What the files of one mounted tmpfs have in common.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU32, AtomicU64};
use linux_raw_sys::errno::{ENOSPC, EROFS};
use linux_raw_sys::general::MS_RDONLY;
use tutti_memory::Errno;

/// A file system that a program has mounted.
#[derive(Default)]
pub struct Volume {
    /// Its `MS` flags.
    pub(crate) flags: AtomicU32,
    /// The pages that its files may have, or 0 for any number.
    pub(crate) most_pages: AtomicU64,
    pub(crate) pages: AtomicU64,
    /// Its open files, and those of them that write.
    pub(crate) files: AtomicU32,
    pub(crate) writers: AtomicU32,
}

impl Volume {
    /// Its `MS` flags.
    pub fn flags(&self) -> u32 {
        self.flags.load(SeqCst)
    }

    /// Its size in pages and how many of them are free, if it has a size.
    pub fn room(&self) -> Option<[u64; 2]> {
        let most = self.most_pages.load(SeqCst);
        (most != 0).then(|| [most, most.saturating_sub(self.pages.load(SeqCst))])
    }

    pub(crate) fn check_room(&self, pages: u64) -> Result<(), Errno> {
        if self.room().is_some_and(|[_, free]| free < pages) { Err(ENOSPC) } else { Ok(()) }
    }

    pub(crate) fn check_writable(&self) -> Result<(), Errno> {
        if self.flags() & MS_RDONLY == 0 { Ok(()) } else { Err(EROFS) }
    }

    /// Counts a file in, unless it writes and the volume has just become read-only.
    #[cold]
    pub(crate) fn admit_file(&self, writes: bool) -> Result<(), Errno> {
        self.count_file(1, writes);
        if writes { self.check_writable().inspect_err(|_| self.count_file(-1, writes)) } else { Ok(()) }
    }

    /// Counts a file in with 1, or out with -1.
    #[cold]
    pub(crate) fn count_file(&self, one: i32, writes: bool) {
        self.files.fetch_add(one as u32, SeqCst);
        self.writers.fetch_add(if writes { one as u32 } else { 0 }, SeqCst);
    }
}
