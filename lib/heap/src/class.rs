//! Size classes: steps of 16 bytes up to 128, then four to each doubling.
//!
//! A size that is a multiple of a power of two gets a class that is one as well. Slabs are aligned to
//! their length, so rounding a size up to its alignment is all that alignment takes.

use crate::slab::Shape;
use core::alloc::Layout;

pub const CLASS_COUNT: usize = 36;
/// Anything larger takes whole pages.
pub const MAX_SMALL: usize = 16 << 10;
const GRAIN: usize = 16;
/// The classes on 4 KiB slabs have this many depots on each node, so that cores which allocate in bulk need
/// not share a lock. The others have one: each would pin 64 KiB.
pub const LANES: usize = 4;
const CLASSES_WITH_LANES: usize = 12;
/// The depots of a node.
pub const DEPOT_COUNT: usize = CLASS_COUNT + (LANES - 1) * CLASSES_WITH_LANES;

#[inline]
pub const fn lanes(class: usize) -> u8 {
    if class < CLASSES_WITH_LANES { LANES as u8 } else { 1 }
}

/// The position of a lane of a class among a node's depots.
#[inline]
pub const fn depot_number(class: usize, lane: u8) -> usize {
    if lane == 0 { class } else { CLASS_COUNT + (lane as usize - 1) * CLASSES_WITH_LANES + class }
}

#[derive(Clone, Copy)]
pub struct Class {
    pub shape: Shape,
    /// Where this class's magazine starts among a core's slots.
    pub first_slot: u16,
    /// How many objects the magazine holds.
    pub slots: u16,
}

const fn size(class: usize) -> usize {
    if class < 8 { (class + 1) * GRAIN } else { (5 + class % 4) << (3 + class / 4) }
}

/// Chosen so that a core with every magazine full stays within its budget, which `magazine` asserts.
const fn slots(size: usize) -> u16 {
    match size {
        0..=128 => 64,
        129..=512 => 12,
        513..=2048 => 8,
        2049..=4096 => 7,
        _ => 0,
    }
}

pub const CLASSES: [Class; CLASS_COUNT] = {
    let mut classes = [Class { shape: Shape::new(GRAIN), first_slot: 0, slots: 0 }; CLASS_COUNT];
    let (mut class, mut first_slot) = (0, 0);
    while class < CLASS_COUNT {
        classes[class] = Class { shape: Shape::new(size(class)), first_slot, slots: slots(size(class)) };
        first_slot += classes[class].slots;
        class += 1;
    }
    classes
};

const BY_GRAIN: [u8; MAX_SMALL / GRAIN] = {
    let mut table = [0; MAX_SMALL / GRAIN];
    let (mut grain, mut class) = (0, 0);
    while grain < table.len() {
        if size(class) <= grain * GRAIN {
            class += 1;
        }
        table[grain] = class as u8;
        grain += 1;
    }
    table
};

/// The class that serves `layout`, unless it takes whole pages.
#[inline(always)]
pub fn class_of(layout: Layout) -> Option<usize> {
    let last_byte = layout.size().saturating_sub(1) | (layout.align() - 1);
    let class = usize::from(*BY_GRAIN.get(last_byte / GRAIN)?);
    // SAFETY: the table ends at `MAX_SMALL`, the size of the last class.
    unsafe { core::hint::assert_unchecked(class < CLASS_COUNT) };
    Some(class)
}

const _: () = assert!(size(CLASS_COUNT - 1) == MAX_SMALL);
const _: () = assert!(CLASSES[CLASSES_WITH_LANES - 1].shape.slab_bytes() == crate::PAGE);
