//! The page tables that the kernel starts on.

use crate::{Error, MemoryMap, PAGE};
use core::ops::Range;
use tutti_base::PageSize;
use tutti_bootinfo::KERNEL_BASE;
use tutti_paging::{Flags, Mapper, span};

/// What the processor's page tables can express.
#[derive(Clone, Copy, Debug)]
pub struct Features {
    pub largest: PageSize,
    pub no_execute: bool,
}

/// Physical pages that are not to be written.
#[derive(Clone, Debug)]
pub struct ReadOnly {
    pub pages: Range<u64>,
    pub executable: bool,
}

pub struct Tables {
    mapper: Mapper,
    pool: Range<u64>,
    features: Features,
}

impl Tables {
    /// A size of pool that is enough for `map`, even if the firmware makes dozens more holes in it.
    pub fn pool_bytes(map: &MemoryMap, features: Features) -> u64 {
        const SPARE_TABLES: u64 = 192;
        // A stretch needs a table for each 512 of the largest pages, and a few more at its ragged ends.
        let inner = span(features.largest as u32 + 1);
        let tables =
            map.stretches().map(|ram| (ram.end - ram.start) / inner + (ram.end - ram.start) / span(3) + 6);
        (tables.sum::<u64>() + SPARE_TABLES) * PAGE
    }

    /// Empty tables that take their frames from the start of `pool`.
    ///
    /// # Safety
    /// `pool` must be one or more identity-mapped pages that nothing else uses.
    pub unsafe fn new(mut pool: Range<u64>, features: Features) -> Self {
        // SAFETY: the caller gives the pool, and `take` zeroes each frame, the root first.
        let mapper = unsafe { Mapper::new(take(&mut pool).expect("the pool has a page"), 0) };
        Self { mapper, pool, features }
    }

    pub fn root(&self) -> u64 {
        self.mapper.root()
    }

    /// Where the unused part of the pool starts.
    pub fn first_unused(&self) -> u64 {
        self.pool.start
    }

    /// Maps all RAM at `KERNEL_BASE`, as data but for the parts in `read_only`, which is sorted.
    pub fn map_ram(&mut self, map: &MemoryMap, read_only: &[ReadOnly]) -> Result<(), Error> {
        let data = Flags::GLOBAL | Flags::WRITE | Flags::NO_EXECUTE;
        for ram in map.stretches() {
            let mut next = ram.start;
            for part in read_only.iter().filter(|part| ram.contains(&part.pages.start)) {
                let rights = if part.executable { Flags::empty() } else { Flags::NO_EXECUTE };
                self.map(KERNEL_BASE, next..part.pages.start, data)?;
                self.map(KERNEL_BASE, part.pages.clone(), Flags::GLOBAL | rights)?;
                next = part.pages.end;
            }
            self.map(KERNEL_BASE, next..ram.end, data)?;
        }
        Ok(())
    }

    /// Maps `pages` at `offset` plus their physical address.
    pub fn map(&mut self, offset: u64, pages: Range<u64>, mut flags: Flags) -> Result<(), Error> {
        if !self.features.no_execute {
            flags.remove(Flags::NO_EXECUTE);
        }
        // SAFETY: `new`'s caller gave the pool.
        let mut new_table = || unsafe { take(&mut self.pool) };
        self.mapper
            .map(
                offset + pages.start,
                pages.start,
                pages.end - pages.start,
                flags,
                self.features.largest,
                &mut new_table,
            )
            .map_err(|_| Error::Firmware("changed its memory map too much while the loader ran"))
    }
}

/// # Safety
/// As for [`Tables::new`], though the pool may be empty.
unsafe fn take(pool: &mut Range<u64>) -> Option<u64> {
    let frame = (!pool.is_empty()).then_some(pool.start)?;
    pool.start += PAGE;
    // SAFETY: the frame was in the pool, and has now left it.
    unsafe { (frame as *mut u8).write_bytes(0, PAGE as usize) };
    Some(frame)
}
