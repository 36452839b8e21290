//! Which addresses are used for what.

use crate::error::Error;
use core::ops::Range;
use tutti_paging::span;
use tutti_vspace::{PAGE, SLOT, SLOTS};

/// What may be mapped. The low 64 KiB stay empty to catch null pointers. The last page does because a
/// system call at its end would return to a non-canonical address, which `sysret` mishandles.
pub const USER: Range<u64> = 0x1_0000..SLOT * SLOTS as u64 - PAGE;

/// The number of arenas: slots 1 and up, in which cores pick addresses. Beyond this many, cores share.
pub const ARENAS: usize = 128;

/// The lower half, which the tree covers.
pub(crate) const EVERYTHING: Range<u64> = 0..SLOT * SLOTS as u64;

/// All of them, for a core whose own and the commons are full.
pub(crate) const ALL_ARENAS: Range<u64> = SLOT..COMMONS.start;

/// Where a mapping goes that is too large for an arena.
pub(crate) const COMMONS: Range<u64> = (1 + ARENAS as u64) * SLOT..USER.end;

/// The largest mapping that is tried in an arena.
pub(crate) const ARENA_LIMIT: u64 = SLOT / 8;

/// An arena has two zones. Mappings of this size and more, such as the stacks and heaps that a core makes for
/// other threads, go in the upper one, so that they share no table with the core's small mappings.
pub(crate) const UPPER_ZONE_FROM: u64 = 64 << 10;

/// Whether an address is in the lower or the upper zone of its slot.
#[inline]
pub(crate) fn zone_of(address: u64) -> usize {
    (address / (SLOT / 2) % 2) as usize
}

/// A zone of a core's arena.
#[inline]
pub(crate) fn zone(core: usize, zone: usize) -> Range<u64> {
    let start = (1 + core % ARENAS) as u64 * SLOT + zone as u64 * (SLOT / 2);
    start..start + SLOT / 2
}

/// Where the mapping that follows this one goes. A page stays free between them, or the two would be one region, and
/// a program that lists its regions would find none that starts where the second does. What follows a large mapping
/// starts in a table of its own.
#[inline]
pub(crate) fn place_after(mapping: &Range<u64>) -> u64 {
    let next = mapping.end + PAGE;
    if mapping.end - mapping.start < span(1) { next } else { next.next_multiple_of(span(1)) }
}

/// The range of `bytes` at `start`, if a program may map it.
#[inline]
pub(crate) fn checked(start: u64, bytes: u64) -> Result<Range<u64>, Error> {
    let valid = (start | bytes).is_multiple_of(PAGE)
        && USER.contains(&start)
        && bytes.wrapping_sub(1) < USER.end - start;
    if valid { Ok(start..start + bytes) } else { Err(Error::BadRange) }
}

/// The small page around an address.
#[inline]
pub(crate) fn page_of(address: u64) -> Range<u64> {
    let start = address & !(PAGE - 1);
    start..start + PAGE
}
