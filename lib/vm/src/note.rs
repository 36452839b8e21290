//! What a region has beyond the attributes that fit a page-table entry.

use crate::backing::Window;
use core::ptr::NonNull;

bitflags::bitflags! {
    /// Properties of a region that the processor need not know.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u8 {
        /// Its pages are not to be discarded.
        const LOCKED = 1 << 1;
        /// A fork leaves it out.
        const DONT_FORK = 1 << 2;
        /// A fork gets it without its contents.
        const WIPE_ON_FORK = 1 << 3;
        /// Writes reach its [`Backing`](crate::Backing) and its forks. It is set when the region is mapped.
        const SHARED = 1 << 4;
        /// Its owner extends it when the page below is touched.
        const GROWS_DOWN = 1 << 5;
        /// It is locked, but its owner does not populate what is added to it.
        const LOCKED_ON_FAULT = 1 << 6;
    }
}

impl Marks {
    /// Both marks of a locked region.
    pub const ANY_LOCK: Self = Self::LOCKED.union(Self::LOCKED_ON_FAULT);
}

/// An entry's marks and window, in one word whose lowest bit is clear. Ordinary memory has 0.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Note(pub u64);

const MARKS: u64 = align_of::<Window>() as u64 - 1;

impl Note {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn new(marks: Marks, window: Option<NonNull<Window>>) -> Self {
        Self(u64::from((marks & Marks::all()).bits()) | window.map_or(0, |window| window.as_ptr() as u64))
    }

    #[inline]
    pub fn marks(self) -> Marks {
        Marks::from_bits_retain((self.0 & MARKS) as u8)
    }

    #[inline]
    pub fn window(self) -> Option<NonNull<Window>> {
        NonNull::new((self.0 & !MARKS) as *mut Window)
    }

    #[inline]
    pub fn with_marks(self, marks: Marks) -> Self {
        Self::new(marks, self.window())
    }
}
