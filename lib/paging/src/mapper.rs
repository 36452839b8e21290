//! Builds and walks tables as the processor reads them.

use crate::{ADDRESS_MASK, Flags, ROOT_LEVEL, Table, span};
use core::sync::atomic::{AtomicU64, Ordering};
use tutti_base::PageSize;

/// Why a range could not be mapped. The pages before the failing one stay mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapError {
    /// There was no frame for a table.
    OutOfMemory,
    /// Part of the range is mapped already.
    Occupied,
}

/// What the processor would find for an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Translation {
    /// The physical address of that very byte.
    pub address: u64,
    /// The size of the page around it.
    pub size: PageSize,
    /// The flags of the page's entry.
    pub flags: Flags,
}

/// Edits one tree of tables. It never frees a table and never flushes a TLB.
pub struct Mapper {
    root: u64,
    offset: u64,
}

impl Mapper {
    /// A mapper for the tree at physical address `root`, where physical memory is mapped at `offset`.
    ///
    /// # Safety
    /// `root` must be a valid tree (a zeroed frame is one) that outlives the mapper, nothing else may
    /// edit the part that the mapper is used on, and each table that `map` is given must be a zeroed
    /// frame that nothing else uses. All of them must be reachable at `offset`.
    pub const unsafe fn new(root: u64, offset: u64) -> Self {
        Self { root, offset }
    }

    /// The physical address of the root table: the value for CR3.
    pub const fn root(&self) -> u64 {
        self.root
    }

    /// Maps `bytes` at `virt` to `phys`, with the largest pages up to `largest` that fit. All three are
    /// multiples of 4 KiB. `new_table` supplies the physical addresses of zeroed frames.
    pub fn map(
        &mut self,
        virt: u64,
        phys: u64,
        bytes: u64,
        flags: Flags,
        largest: PageSize,
        new_table: &mut dyn FnMut() -> Option<u64>,
    ) -> Result<(), MapError> {
        let mut done = 0;
        while done < bytes {
            let (virt, phys) = (virt + done, phys + done);
            let fits = |level: &u32| (virt | phys) % span(*level) == 0 && span(*level) <= bytes - done;
            let level = (1..=largest as u32).rev().find(fits).unwrap_or(0);
            let entry = self.reach(virt, level, flags, new_table)?;
            if entry.load(Ordering::Relaxed) != 0 {
                return Err(MapError::Occupied);
            }
            let large = if level > 0 { Flags::LARGE } else { Flags::empty() };
            entry.store(phys | (flags | large | Flags::PRESENT).bits(), Ordering::Release);
            done += span(level);
        }
        Ok(())
    }

    /// Makes the tables that a page of `size` at `virt` needs, so that mapping it later cannot fail.
    pub fn prepare(
        &mut self,
        virt: u64,
        size: PageSize,
        new_table: &mut dyn FnMut() -> Option<u64>,
    ) -> Result<(), MapError> {
        self.reach(virt, size as u32, Flags::empty(), new_table).map(drop)
    }

    /// Removes the whole page around `virt`, and returns what `virt` translated to.
    pub fn unmap(&mut self, virt: u64) -> Option<Translation> {
        let (entry, translation) = self.find(virt)?;
        entry.store(0, Ordering::Release);
        Some(translation)
    }

    /// Walks the tables for `virt`.
    pub fn translate(&self, virt: u64) -> Option<Translation> {
        self.find(virt).map(|(_, translation)| translation)
    }

    fn table(&self, entry: u64) -> &Table {
        // SAFETY: only the root and entries that point at tables come here, and `new` vouches for those.
        unsafe { Table::at(entry, self.offset) }
    }

    fn find(&self, virt: u64) -> Option<(&AtomicU64, Translation)> {
        let mut value = self.root;
        for level in (0..=ROOT_LEVEL).rev() {
            let entry = self.table(value).entry(virt, level);
            value = entry.load(Ordering::Acquire);
            let flags = Flags::from_bits_truncate(value);
            if !flags.contains(Flags::PRESENT) {
                break;
            }
            if level == 0 || flags.contains(Flags::LARGE) {
                let address = (value & ADDRESS_MASK) + virt % span(level);
                let size = *PageSize::ALL.get(level as usize)?;
                return Some((entry, Translation { address, size, flags }));
            }
        }
        None
    }

    fn reach(
        &self,
        virt: u64,
        level: u32,
        flags: Flags,
        new_table: &mut dyn FnMut() -> Option<u64>,
    ) -> Result<&AtomicU64, MapError> {
        let mut table = self.table(self.root);
        for above in (level + 1..=ROOT_LEVEL).rev() {
            let entry = table.entry(virt, above);
            let mut value = entry.load(Ordering::Acquire);
            if value == 0 {
                let rights = Flags::PRESENT | Flags::WRITE | (flags & Flags::USER);
                value = new_table().ok_or(MapError::OutOfMemory)? | rights.bits();
                entry.store(value, Ordering::Release);
            } else if value & Flags::LARGE.bits() != 0 {
                return Err(MapError::Occupied);
            }
            table = self.table(value);
        }
        Ok(table.entry(virt, level))
    }
}
