//! The heap as a `GlobalAlloc` and as an `Allocator`.

use crate::class::class_of;
use crate::{Heap, PAGE, Platform};
use allocator_api2::alloc::{AllocError, Allocator};
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};
use tutti_base::NodeId;

#[inline]
pub fn block(object: Option<NonNull<u8>>, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
    object.map(|object| NonNull::slice_from_raw_parts(object, layout.size())).ok_or(AllocError)
}

/// Whether an object made for `old` is just what `new` would get. The two have the same alignment.
#[inline]
fn same_room(old: Layout, new: Layout) -> bool {
    let pages = |layout: Layout| layout.size().div_ceil(PAGE);
    class_of(old) == class_of(new) && pages(old) == pages(new)
}

// SAFETY: `take` gives unused memory that fits the layout, and it stays valid until `give`.
unsafe impl<P: Platform> GlobalAlloc for Heap<P> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.take(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller got the object from `alloc` with this layout.
        unsafe { self.give(NonNull::new_unchecked(object), layout) }
    }

    unsafe fn realloc(&self, object: *mut u8, old: Layout, size: usize) -> *mut u8 {
        let Ok(new) = Layout::from_size_align(size, old.align()) else { return ptr::null_mut() };
        if same_room(old, new) {
            return object;
        }
        let Some(moved) = self.take(new) else { return ptr::null_mut() };
        // SAFETY: these are two objects, each at least that long, and the caller gives up the old one.
        unsafe {
            moved.as_ptr().copy_from_nonoverlapping(object, size.min(old.size()));
            self.dealloc(object, old);
        }
        moved.as_ptr()
    }
}

// SAFETY: as for `GlobalAlloc`; no object lies within the `Heap` value, so moving it harms none.
unsafe impl<P: Platform> Allocator for Heap<P> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        block(self.take(layout), layout)
    }

    #[inline]
    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller got the object from this heap with this layout.
        unsafe { self.give(object, layout) }
    }
}

/// An `Allocator` whose memory lies on one node, whichever core asks. It fails when that node is full.
/// Its objects may as well be freed through the heap, or through the handle of another node.
pub struct OnNode<'h, P> {
    heap: &'h Heap<P>,
    node: NodeId,
}

impl<P: Platform> Heap<P> {
    /// An allocator bound to `node`.
    #[inline]
    pub const fn on(&self, node: NodeId) -> OnNode<'_, P> {
        OnNode { heap: self, node }
    }
}

impl<P> Clone for OnNode<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for OnNode<'_, P> {}

// SAFETY: as for the heap, which every copy of the handle shares.
unsafe impl<P: Platform> Allocator for OnNode<'_, P> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        block(self.heap.take_on(self.node, layout), layout)
    }

    #[inline]
    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller got the object from this heap with this layout.
        unsafe { self.heap.give(object, layout) }
    }
}
