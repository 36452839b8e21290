//! A counted reference to an object in a named cache.

use crate::memory::heap::Cache;
use crate::memory::inject;
use core::alloc::Layout;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering, fence};
use tutti_base::NodeId;

/// A type that has a cache of its own.
///
/// # Safety
/// `cache` must always give the same cache, made for [`Shared::LAYOUT`] of this type.
pub unsafe trait Cached: Send + Sync {
    fn cache() -> &'static Cache;
}

pub struct Shared<T: Cached>(NonNull<Inner<T>>);

/// The value comes first, so a pointer to the one is a pointer to the other.
#[repr(C)]
struct Inner<T> {
    value: T,
    references: AtomicUsize,
}

// SAFETY: it hands out only `&T`, and drops the `T` on any core; `Cached` demands `Send + Sync`.
unsafe impl<T: Cached> Send for Shared<T> {}
// SAFETY: as above.
unsafe impl<T: Cached> Sync for Shared<T> {}

impl<T: Cached> Shared<T> {
    pub const LAYOUT: Layout = Layout::new::<Inner<T>>();

    /// Moves `value` to the cache, on `node` if that has room.
    pub fn new(value: T, node: NodeId) -> Option<Self> {
        let inner = (!inject::strikes(None))
            .then(|| T::cache().alloc_on(node).or_else(|| T::cache().alloc()))??
            .cast();
        // SAFETY: the object is fresh and has this layout.
        unsafe { inner.write(Inner { value, references: AtomicUsize::new(1) }) };
        Some(Self(inner))
    }

    pub(super) fn into_raw(self) -> NonNull<T> {
        core::mem::ManuallyDrop::new(self).0.cast()
    }

    /// # Safety
    /// `value` must come from `into_raw`, and each such call be matched once.
    pub(super) unsafe fn from_raw(value: NonNull<T>) -> Self {
        Self(value.cast())
    }

    fn inner(&self) -> &Inner<T> {
        // SAFETY: this reference keeps it alive.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Cached> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.inner().value
    }
}

impl<T: Cached> Clone for Shared<T> {
    fn clone(&self) -> Self {
        self.inner().references.fetch_add(1, Ordering::Relaxed);
        Self(self.0)
    }
}

impl<T: Cached> Drop for Shared<T> {
    fn drop(&mut self) {
        if self.inner().references.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: this was the last reference, and the object came from this cache.
            unsafe {
                self.0.drop_in_place();
                T::cache().free(self.0.cast());
            }
        }
    }
}
