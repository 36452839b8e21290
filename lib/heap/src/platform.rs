//! What the heap needs from the kernel.

use crate::{CoreHeap, Heap};
use core::{fmt, ops::Range, ptr::NonNull};
use tutti_base::{NodeId, PageSize};

/// The heap's surroundings.
///
/// Only [`flush_tlbs`](Self::flush_tlbs) and [`call_back`](Self::call_back) may wait for other cores or
/// use the heap: it calls those two with no lock held and no core borrowed, and only while it allocates
/// or reaps. Any other method may be called under its locks, inside [`with_core`](Self::with_core), and
/// on several cores at once.
///
/// # Safety
/// Frames and mapped pages must be writable, aligned to their size, and the heap's alone until it gives
/// them back. Every method must do what it says.
pub unsafe trait Platform: Sized {
    /// Lends the running core's state.
    fn with_core<R>(&self, f: impl FnOnce(&mut CoreHeap) -> R) -> R;

    /// Every node that has memory, nearest to `node` first.
    fn by_distance(&self, node: NodeId) -> impl Iterator<Item = NodeId>;

    /// A frame of 4 KiB or 2 MiB on `node` and no other, by its address in the direct map.
    fn take_frame(&self, node: NodeId, size: PageSize) -> Option<NonNull<u8>>;

    /// Takes a frame back.
    ///
    /// # Safety
    /// It came from [`take_frame`](Self::take_frame) with this size, and is no longer used.
    unsafe fn return_frame(&self, frame: NonNull<u8>, size: PageSize);

    /// The addresses set aside for large objects. The start is aligned to 2 MiB and the length is a power
    /// of two; an object can take up to a 32nd of it, less one page.
    fn large_range(&self) -> Range<usize>;

    /// Maps a fresh 4 KiB frame of `node` and no other at `page`, or says that memory is short.
    ///
    /// # Safety
    /// `page` lies in [`large_range`](Self::large_range), is unmapped, and is in no core's TLB.
    unsafe fn map_page(&self, page: usize, node: NodeId) -> bool;

    /// Unmaps `page` and frees its frame. Flushes nothing.
    ///
    /// # Safety
    /// [`map_page`](Self::map_page) mapped it, and it is no longer used.
    unsafe fn unmap_page(&self, page: usize);

    /// Returns once every core has dropped its translations for the large range. A core must not answer
    /// in the middle of heap code, other than inside this method and [`call_back`](Self::call_back): the
    /// heap takes the answer as proof that the core has finished its lock-free look-ups.
    fn flush_tlbs(&self);

    /// Returns once every core, this one included, has called [`Heap::drain`] and has then given up the
    /// frames that it caches.
    fn call_back(&self, heap: &Heap<Self>);

    /// Tells of a caller's mistake. If this returns, the heap has refused the call and carries on.
    fn report(&self, misuse: Misuse, address: usize);
}

/// A mistake by one of the heap's callers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misuse {
    /// The address is not the start of an object of this heap.
    NotAnObject,
    /// The object is free already.
    DoubleFree,
    /// The object belongs to another cache or size class than the call says.
    WrongOwner,
    /// The object changed while it was free. Found only with the `poison` feature.
    WriteAfterFree,
}

impl fmt::Display for Misuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotAnObject => "not the address of a heap object",
            Self::DoubleFree => "double free",
            Self::WrongOwner => "freed with the wrong size or to the wrong cache",
            Self::WriteAfterFree => "written to after it was freed",
        })
    }
}
