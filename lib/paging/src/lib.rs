//! x86-64 four-level page tables: the entry format, and a [`Mapper`] for tables that have one copy.
//!
//! Levels count from the leaves: an entry at level 0 spans 4 KiB, one at level 3 (the root) 512 GiB.
#![no_std]

mod mapper;

pub use mapper::{MapError, Mapper, Translation};

use core::sync::atomic::AtomicU64;

/// The level of the root table's entries.
pub const ROOT_LEVEL: u32 = 3;
/// Entries in a table.
pub const ENTRIES: usize = 512;
/// The bits of an entry that hold a physical address.
pub const ADDRESS_MASK: u64 = 0x000f_ffff_ffff_f000;

/// The `IA32_PAT` value that gives [`Flags::WRITE_COMBINING`] and [`Flags::WRITE_THROUGH`] their meaning.
/// Write-back and uncached mean the same with the value that a processor starts with.
pub const PAT: u64 = 0x0004_0106_0004_0106;

bitflags::bitflags! {
    /// The bits of an entry that the processor reads. With no cache-type bits a page is write-back.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u64 {
        /// The entry is valid.
        const PRESENT = 1;
        /// Writes are allowed.
        const WRITE = 1 << 1;
        /// Ring 3 may use the page.
        const USER = 1 << 2;
        /// Cache type for framebuffers.
        const WRITE_COMBINING = 1 << 3;
        /// Cache type: reads are cached, writes go to memory at once.
        const WRITE_THROUGH = 1 << 4;
        /// Cache type for device registers.
        const UNCACHED = 3 << 3;
        /// Set by the processor before it caches the entry.
        const ACCESSED = 1 << 5;
        /// Set by the processor before it writes to the page.
        const DIRTY = 1 << 6;
        /// At level 1 or 2: the entry maps a page, not a table.
        const LARGE = 1 << 7;
        /// The translation survives a change of address space.
        const GLOBAL = 1 << 8;
        /// Instruction fetches fault. Reserved, and so not to be set, on a processor without NX.
        const NO_EXECUTE = 1 << 63;
    }
}

/// One table. Entries are atomic because the processor reads and writes them at any time.
#[repr(C, align(4096))]
pub struct Table(pub [AtomicU64; ENTRIES]);

impl Table {
    /// The table whose physical address is in `entry`, where physical memory is mapped at `offset`.
    ///
    /// # Safety
    /// That address must hold a table that is mapped there and stays allocated for `'a`.
    #[inline]
    pub unsafe fn at<'a>(entry: u64, offset: u64) -> &'a Self {
        // SAFETY: the caller vouches for the address, and any bits are a valid table.
        unsafe { &*((entry & ADDRESS_MASK).wrapping_add(offset) as *const Self) }
    }

    /// The entry that covers `address`, if this table's entries are at `level`.
    #[inline]
    pub fn entry(&self, address: u64, level: u32) -> &AtomicU64 {
        &self.0[index(address, level)]
    }
}

/// The bytes that one entry at `level` spans.
#[inline]
pub const fn span(level: u32) -> u64 {
    4096 << (9 * level)
}

/// The position of `address` in a table whose entries are at `level`.
#[inline]
pub const fn index(address: u64, level: u32) -> usize {
    (address >> (12 + 9 * level)) as usize % ENTRIES
}
