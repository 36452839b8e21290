//! Which addresses are used for what.

use core::ops::Range;
use tutti_vspace::{PAGE, SLOT, SLOTS};

/// What may be mapped. The low 64 KiB stay empty to catch null pointers. The last page does because a
/// system call at its end would return to a non-canonical address, which `sysret` mishandles.
pub const USER: Range<u64> = 0x1_0000..SLOT * SLOTS as u64 - PAGE;

/// The number of arenas: slots 1 and up, in which cores pick addresses. Beyond this many, cores share.
pub const ARENAS: usize = 128;

/// Where a mapping goes that is too large for an arena.
pub(crate) const COMMONS: Range<u64> = (1 + ARENAS as u64) * SLOT..USER.end;

/// The largest mapping that is tried in an arena.
pub(crate) const ARENA_LIMIT: u64 = SLOT / 8;

#[inline]
pub(crate) fn arena_of(core: usize) -> usize {
    1 + core % ARENAS
}

#[inline]
pub(crate) fn slot_of(address: u64) -> usize {
    (address / SLOT) as usize
}

#[inline]
pub(crate) fn slot_range(slot: usize) -> Range<u64> {
    slot as u64 * SLOT..(slot as u64 + 1) * SLOT
}
