//! The heap that is built into a kernel's image, for the time before there are frames.

use crate::Owns;
use crate::handles::block;
use allocator_api2::alloc::{AllocError, Allocator};
use core::sync::atomic::{AtomicUsize, Ordering};
use core::{alloc::Layout, cell::UnsafeCell, mem::MaybeUninit, ptr::NonNull};

/// `BYTES` bytes, handed out in order through `&EarlyHeap`. Freeing regains only the newest object.
pub struct EarlyHeap<const BYTES: usize> {
    bytes: UnsafeCell<[MaybeUninit<u8>; BYTES]>,
    used: AtomicUsize,
}

// SAFETY: `used` gives each byte to one caller at a time.
unsafe impl<const BYTES: usize> Sync for EarlyHeap<BYTES> {}

impl<const BYTES: usize> EarlyHeap<BYTES> {
    /// An empty heap.
    pub const fn new() -> Self {
        Self { bytes: UnsafeCell::new([MaybeUninit::uninit(); BYTES]), used: AtomicUsize::new(0) }
    }

    /// How many bytes are gone.
    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    #[inline]
    fn offset(&self, object: NonNull<u8>) -> usize {
        object.addr().get().wrapping_sub(self.bytes.get().addr())
    }
}

impl<const BYTES: usize> Default for EarlyHeap<BYTES> {
    fn default() -> Self {
        Self::new()
    }
}

// SAFETY: objects do not overlap, and the borrow keeps the bytes in place.
unsafe impl<const BYTES: usize> Allocator for &EarlyHeap<BYTES> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let base = self.bytes.get().cast::<u8>();
        let mut start = 0;
        let advance = |used: usize| {
            start = (base.addr() + used).checked_next_multiple_of(layout.align())? - base.addr();
            // An empty object takes a byte, so that its address is one that `owns` knows.
            start.checked_add(layout.size().max(1)).filter(|&end| end <= BYTES)
        };
        self.used.fetch_update(Ordering::Acquire, Ordering::Relaxed, advance).map_err(|_| AllocError)?;
        block(NonNull::new(base.wrapping_add(start)), layout)
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        let (start, end) = (self.offset(object), self.offset(object) + layout.size().max(1));
        _ = self.used.compare_exchange(end, start, Ordering::Release, Ordering::Relaxed);
    }
}

// SAFETY: its objects are those within its bytes.
unsafe impl<const BYTES: usize> Owns for EarlyHeap<BYTES> {
    #[inline]
    fn owns(&self, object: NonNull<u8>) -> bool {
        self.offset(object) < BYTES
    }
}
