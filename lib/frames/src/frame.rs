//! Owned physical memory.

use core::ops::Range;
use tutti_base::PageSize;

/// One frame, aligned to its size. It cannot be cloned, so a double free does not compile.
#[derive(Debug, PartialEq, Eq)]
#[must_use = "a frame that is dropped is lost"]
pub struct Frame {
    pub(crate) address: u64,
    pub(crate) size: PageSize,
}

impl Frame {
    /// The physical address of the first byte.
    #[inline]
    pub const fn address(&self) -> u64 {
        self.address
    }

    /// The size.
    #[inline]
    pub const fn size(&self) -> PageSize {
        self.size
    }

    /// Gives up ownership for the bare address, as a page table stores it.
    #[inline]
    pub const fn into_raw(self) -> u64 {
        self.address
    }

    /// Takes ownership of the frame at `address`, which may be a piece of a larger frame or of a run.
    ///
    /// # Safety
    /// `address` is aligned to `size`. All of the memory is allocated, from one node and pool of the
    /// allocator that it will be freed to, and nothing else owns it.
    #[inline]
    pub const unsafe fn from_raw(address: u64, size: PageSize) -> Self {
        debug_assert!(address.is_multiple_of(size.bytes()), "a frame is aligned to its size");
        Self { address, size }
    }
}

/// Physically contiguous frames of one node.
#[derive(Debug, PartialEq, Eq)]
#[must_use = "a run that is dropped is lost"]
pub struct Run(pub(crate) Range<u64>);

impl Run {
    /// The physical addresses.
    #[inline]
    pub fn range(&self) -> Range<u64> {
        self.0.clone()
    }

    /// Gives up ownership. [`free_range`](crate::FrameCacheSmall::free_range) takes back any part.
    #[inline]
    pub fn into_raw(self) -> Range<u64> {
        self.0
    }
}
