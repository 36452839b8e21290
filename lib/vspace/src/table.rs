//! The entries of one table. [`Space`](crate::Space) builds a tree of one copy from these steps, and tutti-vm
//! one whose tables are locked and replicated one by one.

use crate::entry::{self, ACCESSED, Change, Leaf, PRESENT, UNCOUNTED};
use core::sync::atomic::{AtomicU64, Ordering};
use tutti_paging::{Table, span};

/// A change to some entries that hold no table, or that are to stop holding one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// Each becomes this leaf.
    Put(Leaf),
    /// Each is changed.
    Edit(Change),
}

/// What writing did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effect {
    /// By how many the entries in use grew.
    pub grown: i16,
    /// It removed or restricted something that a processor could have used.
    pub disturbed: bool,
    /// A processor has used that, and may have cached it.
    pub stale: bool,
}

impl Effect {
    /// Writes an entry that holds `old`.
    ///
    /// A processor sets an entry's accessed bit before it caches the entry or anything under it. So after an
    /// atomic swap, a clear bit proves that no TLB and no paging-structure cache holds the old value.
    #[inline(always)]
    pub(crate) fn replace(&mut self, entry: &AtomicU64, old: u64, new: u64) {
        if old & PRESENT == 0 {
            entry.store(new, Ordering::Release);
        } else if entry::only_grants(old, new) {
            // Nothing is flushed, so the entry must go on saying that it may be cached.
            if entry.swap(new, Ordering::SeqCst) & ACCESSED != 0 {
                entry.fetch_or(ACCESSED, Ordering::Relaxed);
            }
        } else {
            self.disturbed = true;
            self.stale |= entry.swap(new, Ordering::SeqCst) & ACCESSED != 0;
        }
        self.grown += i16::from(new != 0) - i16::from(old != 0);
    }
}

/// The leaf in an entry that holds no table.
#[inline]
pub fn read(entry: &AtomicU64) -> Leaf {
    Leaf::decode(entry.load(Ordering::Relaxed))
}

/// The frame of that leaf, and whether it is counted. It takes less than [`read`], for walks over many.
#[inline]
pub fn frame(entry: &AtomicU64) -> Option<(u64, bool)> {
    entry::frame(entry.load(Ordering::Relaxed))
}

/// Whether that leaf has a frame which is not counted.
#[inline]
pub fn has_uncounted_frame(entry: &AtomicU64) -> bool {
    entry::has_uncounted_frame(entry.load(Ordering::Relaxed))
}

/// Changes entries of a table at `level`.
#[inline(always)]
pub fn write(entries: &[AtomicU64], level: u32, how: Write) -> Effect {
    let mut effect = Effect::default();
    match how {
        Write::Put(leaf) => {
            let new = leaf.encode(level);
            for entry in entries {
                effect.replace(entry, entry.load(Ordering::Relaxed), new);
            }
        }
        Write::Edit(change) => {
            for entry in entries {
                let old = entry.load(Ordering::Relaxed);
                effect.replace(entry, old, Leaf::decode(old).with(change).encode(level));
            }
        }
    }
    effect
}

/// Points an entry at a table whose population the caller counts.
pub fn link(entry: &AtomicU64, table: u64) -> Effect {
    let mut effect = Effect::default();
    effect.replace(entry, entry.load(Ordering::Relaxed), entry::table_entry(table, UNCOUNTED));
    effect
}

/// Makes a new table at `level` mean the same as one `leaf` a level above it.
pub fn fill(table: &Table, leaf: Leaf, level: u32) {
    let first = leaf.encode(level);
    if leaf.frame().is_none() {
        // A loop over single entries would spend most of its instructions on itself.
        for entries in table.0.as_chunks::<64>().0 {
            entries.iter().for_each(|entry| entry.store(first, Ordering::Relaxed));
        }
        return;
    }
    for (index, entry) in table.0.iter().enumerate() {
        entry.store(first + index as u64 * span(level), Ordering::Relaxed);
    }
}

/// Makes a new table of 4 KiB pages equal to another, but that no processor has used it.
pub fn copy(from: &Table, to: &Table) {
    for (from, to) in from.0.iter().zip(&to.0) {
        to.store(from.load(Ordering::Relaxed) & !ACCESSED, Ordering::Relaxed);
    }
}

/// Whether an entry at `level` shows the processor what its leaf says.
pub fn is_valid_leaf(entry: &AtomicU64, level: u32) -> bool {
    let value = entry.load(Ordering::Relaxed);
    value & !(ACCESSED | tutti_paging::Flags::DIRTY.bits()) == Leaf::decode(value).encode(level)
}
