//! Taking the pages that a file has lost out of its mappings. There is no way from a frame back to those, so every
//! process's memory is looked through.

use crate::inode::Data;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;
use crossbeam_utils::CachePadded;
use spin::Once;
use tutti_memory::pages::Pages;
use tutti_memory::pages::mapping::FileMapping;
use tutti_memory::{UserMemory, View};
use tutti_vm::layout::USER;
use tutti_vm::{Marks, PAGE};

/// Calls a function on every process's memory.
type MemoryWalker = fn(&mut dyn FnMut(&View));
static MEMORY_WALKER: Once<MemoryWalker> = Once::new();

/// The numbers of searches that have begun and that have ended.
static SEARCHES: CachePadded<[AtomicU64; 2]> = CachePadded::new([const { AtomicU64::new(0) }; 2]);

/// Names the function through which a file that shrinks finds its mappings.
pub fn set_memory_walker(walker: MemoryWalker) {
    MEMORY_WALKER.call_once(|| walker);
}

/// A page of a mapping.
pub(crate) struct MappedPage<'a> {
    pages: &'a Pages,
    pub offset: u64,
    frame: u64,
    pub is_shared: bool,
    is_locked: bool,
}

impl MappedPage<'_> {
    /// Whether its frame is the file's, and neither a private copy nor one that the file has lost.
    pub fn is_current(&self) -> bool {
        self.pages.frame(self.offset / PAGE) == Some(self.frame)
    }
}

fn discard(memory: &View, wanted: impl Fn(MappedPage) -> bool) {
    memory.discard_backed(USER, |object, offset, frame, marks| {
        let [is_shared, is_locked] = [Marks::SHARED, Marks::LOCKED].map(|mark| marks.contains(mark));
        FileMapping::file_of(object, offset).is_some_and(|(file, offset)| {
            wanted(MappedPage { pages: file.pages(), offset, frame, is_shared, is_locked })
        })
    });
}

/// Takes the `wanted` pages of a file out of every mapping.
pub(crate) fn unmap(data: &Data, wanted: impl Fn(MappedPage) -> bool) {
    let Some(walk) = MEMORY_WALKER.get().filter(|_| data.mappings.load(SeqCst) != 0) else { return };
    let [begun, ended] = &*SEARCHES;
    begun.fetch_add(1, SeqCst);
    walk(&mut |memory| discard(memory, |page| core::ptr::eq(page.pages, &data.pages) && wanted(page)));
    ended.fetch_add(1, SeqCst);
}

/// Takes the pages that a lower layer can supply again out of every mapping that is not locked, so that they can be
/// [dropped](crate::shrink_cache).
pub fn unmap_clean_pages() {
    let Some(walk) = MEMORY_WALKER.get() else { return };
    walk(&mut |memory| discard(memory, |page| !page.is_locked && page.pages.is_clean() && page.is_current()));
}

/// Mappings that are being copied by a fork, or moved. A search could pass their new place before they are there.
#[must_use]
pub struct MappingsInTransit(u64);

impl MappingsInTransit {
    /// Before the first is read.
    #[inline]
    pub fn begin() -> Self {
        Self(SEARCHES[1].load(SeqCst))
    }

    /// Once a search would find them in `memory`. If one went on meanwhile, this does what it may have missed.
    #[inline]
    pub fn end(self, memory: &UserMemory) {
        if SEARCHES[0].load(SeqCst) != self.0 {
            discard(&memory.view(0), |page| {
                page.offset >= page.pages.size() || page.is_shared && !page.is_current()
            });
        }
    }
}
