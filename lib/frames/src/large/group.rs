//! The metadata of blocks, and of groups of up to 64 blocks.

use crate::bit_tree::Word;
use crate::map::Extent;
use crate::{BLOCK, BLOCK_SHIFT, MAX_GROUP_SHIFT};
use core::ops::Range;

/// The free frames of a split block. All zero while the block is whole, be it free or allocated, so that
/// freeing a piece of a 2 MiB frame is an ordinary free.
pub(super) type Bitmap = [Word; 8];

/// Split blocks with a free frame are filed in classes, and a higher class is used first.
pub(super) const CLASSES: usize = 9;
/// Blocks that a hole or a node boundary cuts. They come last, since low memory is full of them.
pub(super) const CUT: usize = 0;
/// From this class on, blocks are well over half in use.
pub(super) const DENSE: usize = CLASSES - 3;
pub(super) const FULLEST: usize = CLASSES - 1;

/// The class of an uncut block with 1 to 511 free frames.
#[inline]
pub(super) const fn class_for(free: u32) -> usize {
    FULLEST - (free as usize - 1) / 64
}

/// The part of an aligned [`Grain`](crate::Grain) that lies in one extent. Each mask has a bit for each block of the
/// 128 MiB around it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Group {
    /// The start of those 128 MiB.
    pub base: u64,
    /// Added, wrapping, to a block's position in the group, this gives the index of its bitmap.
    pub block_bias: usize,
    /// Blocks that lie in the extent entirely.
    pub complete: u64,
    /// Blocks that lie in it in part.
    pub cut: u64,
    /// Blocks that are free as a whole.
    pub whole: Word,
    /// Split blocks with a free frame: the union of the classes.
    pub filed: Word,
    /// A free does not refile its block, so a block may be emptier than its class says, but never fuller.
    pub classes: [Word; CLASSES],
}

impl Group {
    /// The groups of an extent, with nothing free.
    pub fn all_of(extent: &Extent) -> impl Iterator<Item = Self> {
        pieces(extent.span.start..extent.span.end(), extent.group_shift).map(|piece| {
            let base = piece.start >> MAX_GROUP_SHIFT << MAX_GROUP_SHIFT;
            let complete = mask(inner_blocks(&piece), BLOCK_SHIFT);
            Self {
                base,
                block_bias: extent.block_bias.wrapping_add((base >> BLOCK_SHIFT) as usize),
                complete,
                cut: mask(piece, BLOCK_SHIFT) & !complete,
                ..Self::default()
            }
        })
    }

    /// Whether nothing in the group would be in use if `whole` were its free blocks. Never, with a cut block.
    #[inline]
    pub fn is_idle(&self, whole: u64) -> bool {
        whole == self.complete && self.cut == 0
    }

    #[inline]
    pub fn address_of(&self, block: u32) -> u64 {
        self.base + (u64::from(block) << BLOCK_SHIFT)
    }

    /// How many blocks are filed as dense.
    pub fn dense_blocks(&self) -> u64 {
        self.classes[DENSE..].iter().map(|class| u64::from(class.get().count_ones())).sum()
    }

    /// The class that `block` is filed in.
    #[inline]
    pub fn class_of(&self, block: u32) -> Option<usize> {
        self.classes.iter().rposition(|class| class.get() >> block & 1 != 0)
    }
}

/// The position of the unit of `1 << shift` bytes at `address` among its 64 neighbours.
#[inline]
pub(super) const fn position(address: u64, shift: u32) -> u32 {
    (address >> shift) as u32 % 64
}

/// A bit for each unit of `1 << shift` bytes that `range` touches. It lies within an aligned 64 of them.
#[inline]
pub(super) fn mask(range: Range<u64>, shift: u32) -> u64 {
    if range.is_empty() {
        return 0;
    }
    (!0 << position(range.start, shift)) & (!0 >> (63 - position(range.end - 1, shift)))
}

/// `range`, cut at every multiple of `1 << shift`.
#[inline]
pub(super) fn pieces(mut range: Range<u64>, shift: u32) -> impl Iterator<Item = Range<u64>> {
    core::iter::from_fn(move || {
        let start = range.start;
        range.start = (((start >> shift) + 1) << shift).min(range.end);
        (start < range.end).then_some(start..range.start)
    })
}

/// The complete blocks in `range`. What lies before and after them is in one block each.
#[inline]
pub(super) fn inner_blocks(range: &Range<u64>) -> Range<u64> {
    let start = range.start.next_multiple_of(BLOCK).min(range.end);
    start..(range.end / BLOCK * BLOCK).max(start)
}
