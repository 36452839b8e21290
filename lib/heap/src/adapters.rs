//! Allocators made of other allocators.

use allocator_api2::alloc::{AllocError, Allocator};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::{alloc::Layout, ptr::NonNull};

/// An allocator that knows its own objects, and so can come first in a [`Chain`].
///
/// # Safety
/// `owns` is true of its live objects, and false of every other allocator's.
pub unsafe trait Owns {
    /// Whether `object`, a live object of some allocator, is this one's.
    fn owns(&self, object: NonNull<u8>) -> bool;
}

// SAFETY: a reference is the same allocator.
unsafe impl<A: Owns> Owns for &A {
    fn owns(&self, object: NonNull<u8>) -> bool {
        A::owns(self, object)
    }
}

/// Allocates from the first allocator, and from the second when that fails.
#[derive(Clone, Copy)]
pub struct Chain<A, B>(pub A, pub B);

// SAFETY: each object goes back to the allocator that made it.
unsafe impl<A: Allocator + Owns, B: Allocator> Allocator for Chain<A, B> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        self.0.allocate(layout).or_else(|_| self.1.allocate(layout))
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: `owns` tells which of the two made the object.
        unsafe {
            if self.0.owns(object) {
                self.0.deallocate(object, layout)
            } else {
                self.1.deallocate(object, layout)
            }
        }
    }
}

/// An allocator that fails on demand, to test what its users do then.
pub struct Failing<A> {
    inner: A,
    /// How many more allocations succeed.
    left: AtomicUsize,
}

impl<A> Failing<A> {
    /// Passes everything on to `inner` until told otherwise.
    pub const fn new(inner: A) -> Self {
        Self { inner, left: AtomicUsize::new(usize::MAX) }
    }

    /// Lets `count` more allocations through and fails all after them. `usize::MAX` ends the failures.
    pub fn fail_after(&self, count: usize) {
        self.left.store(count, Relaxed);
    }
}

// SAFETY: every object is the inner allocator's.
unsafe impl<A: Allocator> Allocator for Failing<A> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).map_err(|_| AllocError)?;
        self.inner.allocate(layout)
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: the inner allocator made the object.
        unsafe { self.inner.deallocate(object, layout) }
    }
}

// SAFETY: every object is the inner allocator's.
unsafe impl<A: Owns> Owns for Failing<A> {
    fn owns(&self, object: NonNull<u8>) -> bool {
        self.inner.owns(object)
    }
}
