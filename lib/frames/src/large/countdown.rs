//! A block's count of free frames, in a form that one subtraction both updates and tests.

use super::FrameCacheLarge;
use crate::FRAMES_PER_BLOCK;
use core::sync::atomic::{AtomicI16, Ordering::Relaxed};

/// Each group has so many, to fill cache lines of its own. A group of fewer blocks uses every second, or fourth, ….
pub(super) const PER_GROUP: usize = 64;
const MOST: i16 = FRAMES_PER_BLOCK as i16 - 1;

/// How many frames can come back before the block needs more than their bits set. That is none if it has no free
/// frame, since it then has to be filed; and otherwise all but the last, which joins it.
///
/// Only the holder of the lane's lock touches it.
#[derive(Default)]
pub(super) struct Countdown(AtomicI16);

impl Countdown {
    /// The free frames of a block that has some.
    #[inline]
    pub fn free(&self) -> u32 {
        (MOST - self.0.load(Relaxed)) as u32
    }

    /// Whether this is the count of a block whose bitmap has no bit set.
    pub fn is_unused(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    /// `free` is 0 for a whole block.
    #[inline]
    pub fn set_free(&self, free: u32) {
        self.0.store(if free == 0 { 0 } else { MOST - free as i16 }, Relaxed);
    }

    /// Counts frames that have come back, and says whether the block needs attention.
    ///
    /// # Safety
    /// The caller holds the lock of the block's lane.
    #[inline(always)]
    pub unsafe fn count(&self, frames: u32) -> bool {
        // SAFETY: the lock keeps everyone else away. An atomic load and store would not become one instruction.
        let left = unsafe { &mut *self.0.as_ptr() };
        *left -= frames as i16;
        *left < 0
    }

    /// Goes on counting after the first frames have come back.
    #[inline]
    pub fn restart(&self) {
        self.0.store(self.0.load(Relaxed) + MOST, Relaxed);
    }
}

impl FrameCacheLarge<'_> {
    /// The count of a block of a group.
    #[inline]
    pub(super) fn countdown(&self, group: usize, block: u32) -> &Countdown {
        &self.countdowns_from(group, block)[0]
    }

    /// The same, and all that follow.
    #[inline]
    pub(super) fn countdowns_from(&self, group: usize, block: u32) -> &[Countdown] {
        &self.countdowns[group * PER_GROUP + block as usize * self.countdown_stride % PER_GROUP..]
    }
}
