//! Where the memory comes from.

use core::alloc::Layout;
use core::ptr::NonNull;
use tutti_base::{NodeId, Pause, Wait};

/// Memory from a chosen node. Any core may advance any replica, so the node is always named, and is never
/// taken to be the running core's.
///
/// # Safety
/// `allocate` must return blocks that fit the layout and that nothing else uses until they are passed to
/// `deallocate`, on this value or a clone of it.
pub unsafe trait NodeAllocator: Send + Sync {
    /// What a core does while it waits for one that is inside `allocate` or inside a replica.
    type Wait: Wait;

    /// A block from `node`, or `None`. The size is never 0.
    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>>;

    /// Takes a block back.
    ///
    /// # Safety
    /// It must have come from `allocate` with this layout, and not be used again.
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout);

    /// Runs `build` so that what it takes from the global allocator lies on `node`, if that can be arranged.
    fn place<R>(&self, node: NodeId, build: impl FnOnce() -> R) -> R {
        let _ = node;
        build()
    }
}

/// The global allocator, whichever node is asked for: for trying a structure out on a host.
#[derive(Clone, Copy, Debug)]
pub struct AnyNode;

// SAFETY: it passes on the global allocator's blocks.
unsafe impl NodeAllocator for AnyNode {
    type Wait = Pause;

    fn allocate(&self, _: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the size was just checked not to be 0.
        (layout.size() != 0).then(|| NonNull::new(unsafe { alloc::alloc::alloc(layout) }))?
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller got the block from `allocate` with this layout.
        unsafe { alloc::alloc::dealloc(block.as_ptr(), layout) }
    }
}
