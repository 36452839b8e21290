//! A 2 MiB window for short-lived mappings of what the direct map does not cover.

use core::{fmt, ops::Range, sync::atomic::Ordering};
use tutti_paging::{ADDRESS_MASK, ENTRIES, Flags, Table};

const PAGE: u64 = crate::PAGE as u64;
/// Both cache-type bits.
const CACHE_TYPE: u64 = Flags::UNCACHED.bits();

/// The bookkeeping for one page table, whose entries nobody else changes. It allocates nothing.
///
/// A released page stays mapped until its slot is needed, so mapping it again changes no entry.
pub struct Window {
    base: u64,
    slots: [Slot; ENTRIES],
    clock: u64,
}

#[derive(Clone, Copy)]
struct Slot {
    /// What the table holds, without the accessed and dirty bits.
    entry: u64,
    users: u32,
    /// When it was last mapped; 0 if it is empty.
    used_at: u64,
}

const EMPTY: Slot = Slot { entry: 0, users: 0, used_at: 0 };

/// The result of [`Window::map`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Mapping {
    /// Where the first byte now is.
    pub address: u64,
    /// Entries that were valid have changed. Every core that has used the window must flush it, before
    /// the address is used and before anyone else calls [`Window::map`].
    pub needs_flush: bool,
}

/// Why the window refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WindowError {
    /// The range is empty, spans more than 512 pages, or runs past the highest physical address.
    BadRange,
    /// There is no long enough run of free slots.
    Full,
    /// A page is in use with another cache type, which the processor does not allow.
    CacheTypeConflict,
    /// The range to release is not mapped.
    NotMapped,
}

impl fmt::Display for WindowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BadRange => "the range is empty, not physical, or longer than the 2 MiB mapping window",
            Self::Full => "the mapping window is full",
            Self::CacheTypeConflict => "the page is already mapped with another cache type",
            Self::NotMapped => "the range is not mapped in the window",
        })
    }
}

impl core::error::Error for WindowError {}

/// The numbers of the pages that `bytes` bytes from `start` touch.
fn pages(start: u64, bytes: usize) -> Option<Range<usize>> {
    let last = start
        .checked_add((bytes as u64).checked_sub(1)?)
        .filter(|last| last / PAGE <= ADDRESS_MASK / PAGE)?;
    Some((start / PAGE) as usize..(last / PAGE) as usize + 1).filter(|pages| pages.len() <= ENTRIES)
}

impl Window {
    /// An empty window, for an empty table whose first entry maps `base`.
    pub const fn new(base: u64) -> Self {
        Self { base, slots: [EMPTY; ENTRIES], clock: 0 }
    }

    /// Maps `bytes` bytes from `physical`, which need not be aligned. `flags` has the rights and the cache
    /// type; `PRESENT` is implied. Pass the same `table` every time. A failure changes nothing.
    pub fn map(
        &mut self,
        table: &Table,
        physical: u64,
        bytes: usize,
        flags: Flags,
    ) -> Result<Mapping, WindowError> {
        let frames = pages(physical, bytes).ok_or(WindowError::BadRange)?;
        let bits = ((flags | Flags::PRESENT) - Flags::ACCESSED - Flags::DIRTY).bits();
        let wanted = |n: usize| ((frames.start + n) as u64 * PAGE) | bits;
        let clashes = |slot: &Slot| {
            let frame = ((slot.entry & ADDRESS_MASK) / PAGE) as usize;
            slot.entry != 0 && frames.contains(&frame) && (slot.entry ^ bits) & CACHE_TYPE != 0
        };
        if self.slots.iter().any(|slot| slot.users > 0 && clashes(slot)) {
            return Err(WindowError::CacheTypeConflict);
        }

        // Best is a run that is right already, then one that is empty, then the one unused for longest.
        let cost = |run: &[Slot]| {
            let mut wrong = run.iter().enumerate().filter(|&(n, slot)| slot.entry != wanted(n));
            wrong.try_fold(0, |cost, (_, slot)| (slot.users == 0).then_some(cost.max(slot.used_at + 1)))
        };
        let runs = self.slots.windows(frames.len()).enumerate();
        let (_, first) =
            runs.filter_map(|(first, run)| Some((cost(run)?, first))).min().ok_or(WindowError::Full)?;

        self.clock += 1;
        let mut needs_flush = false;
        for (n, (slot, entry)) in self.slots.iter_mut().zip(&table.0).enumerate() {
            let new = match n.checked_sub(first).filter(|&n| n < frames.len()) {
                Some(n) => Slot { entry: wanted(n), users: slot.users + 1, used_at: self.clock },
                None if clashes(slot) => EMPTY,
                None => continue,
            };
            if new.entry != slot.entry {
                needs_flush |= slot.entry != 0;
                entry.store(new.entry, Ordering::Release);
            }
            *slot = new;
        }
        Ok(Mapping { address: self.base + first as u64 * PAGE + physical % PAGE, needs_flush })
    }

    /// Ends one use of what [`map`](Self::map) put at `address`, with the same `bytes`.
    pub fn release(&mut self, address: u64, bytes: usize) -> Result<(), WindowError> {
        let run = address.checked_sub(self.base).and_then(|offset| self.slots.get_mut(pages(offset, bytes)?));
        let run = run.filter(|run| run.iter().all(|slot| slot.users > 0)).ok_or(WindowError::NotMapped)?;
        run.iter_mut().for_each(|slot| slot.users -= 1);
        Ok(())
    }
}
