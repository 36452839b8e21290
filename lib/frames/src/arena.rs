//! Cuts typed slices out of the memory that the caller gave for metadata.

use core::mem::{self, MaybeUninit};

/// Every slice starts on a pair of cache lines of its own, since processors fetch lines in pairs.
const ALIGN: usize = 128;

pub(crate) struct Arena<'m>(&'m mut [u8]);

impl<'m> Arena<'m> {
    /// What aligning the start may cost.
    pub const SLACK: usize = ALIGN;

    pub fn new(memory: &'m mut [u8]) -> Self {
        Self(memory)
    }

    /// The bytes that `count` values take.
    pub const fn bytes<T>(count: usize) -> usize {
        (count * size_of::<T>()).next_multiple_of(ALIGN)
    }

    /// The first `count` of `values`, or `None` if there are fewer or they do not fit. They are never dropped.
    pub fn collect<T>(&mut self, count: usize, values: impl Iterator<Item = T>) -> Option<&'m mut [T]> {
        const { assert!(align_of::<T>() <= ALIGN) };
        let memory = mem::take(&mut self.0);
        let padding = memory.as_ptr().addr().wrapping_neg() % ALIGN;
        let (bytes, rest) = memory.get_mut(padding..)?.split_at_mut_checked(Self::bytes::<T>(count))?;
        self.0 = rest;
        let first = bytes.as_mut_ptr().cast::<MaybeUninit<T>>();
        // SAFETY: `bytes` is aligned, holds `count` values and is borrowed exclusively for 'm.
        let slots = unsafe { core::slice::from_raw_parts_mut(first, count) };
        let written = slots.iter_mut().zip(values).map(|(slot, value)| slot.write(value)).count();
        // SAFETY: as above, and all `count` values have been written.
        (written == count).then(|| unsafe { core::slice::from_raw_parts_mut(first.cast(), count) })
    }

    /// `count` default values.
    pub fn defaults<T: Default>(&mut self, count: usize) -> Option<&'m [T]> {
        Some(self.collect(count, core::iter::repeat_with(T::default))?)
    }
}
