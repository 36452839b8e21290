//! How a region's attributes and a table's population are packed beside the processor's bits.
//!
//! | bits | leaf | table |
//! |---|---|---|
//! | 9 | 1 | 0 |
//! | 10 | has a frame | |
//! | 11 | was given the right to read | |
//! | 52 | the frame is borrowed | 52–61: entries in use |
//! | 53 | prefers 2 MiB pages | |
//! | 54 | the frame's owners are counted | |
//! | 55–62 | placement policy | |
//!
//! A counted frame that is not borrowed is copied on a write, so the processor must not see the right to write.
//! Bit 10 keeps it meanwhile: a counted leaf always has a frame.

use tutti_paging::{ADDRESS_MASK, Flags, span};

const LEAF: u64 = 1 << 9;
const FILLED: u64 = 1 << 10;
const READ: u64 = 1 << 11;
const BORROWED: u64 = 1 << 52;
const PREFERS_LARGE: u64 = 1 << 53;
const COUNTED: u64 = 1 << 54;
const POLICY_SHIFT: u32 = 55;
const POLICY: u64 = 0xff << POLICY_SHIFT;
const RIGHTS: u64 = READ | WRITE | NO_EXECUTE;
const ATTRIBUTES: u64 = RIGHTS | USER | GLOBAL | Flags::UNCACHED.bits() | BORROWED | PREFERS_LARGE | POLICY;

pub const PRESENT: u64 = Flags::PRESENT.bits();
pub const ACCESSED: u64 = Flags::ACCESSED.bits();
const WRITE: u64 = Flags::WRITE.bits();
const USER: u64 = Flags::USER.bits();
const GLOBAL: u64 = Flags::GLOBAL.bits();
const NO_EXECUTE: u64 = Flags::NO_EXECUTE.bits();

pub const COUNT_SHIFT: u32 = 52;
/// The count of a table whose owner keeps its population elsewhere.
pub const UNCOUNTED: u64 = 0x3ff;

#[inline]
pub fn is_table(entry: u64) -> bool {
    entry & (LEAF | PRESENT) == PRESENT
}

/// The frame of an entry that is no table, and whether it is counted.
#[inline]
pub fn frame(entry: u64) -> Option<(u64, bool)> {
    (entry & (FILLED | COUNTED) != 0).then_some((entry & ADDRESS_MASK, entry & COUNTED != 0))
}

#[inline]
pub fn has_uncounted_frame(entry: u64) -> bool {
    entry & (FILLED | COUNTED) == FILLED
}

/// The entry for a table with `count` entries in use. Rights are left to the leaves.
pub fn table_entry(table: u64, count: u64) -> u64 {
    table | PRESENT | WRITE | USER | count << COUNT_SHIFT
}

/// The entry for a table that belongs to another tree. The processor follows it, and this crate takes it for a
/// leaf.
pub fn link_entry(table: u64) -> u64 {
    table | PRESENT | WRITE | USER | LEAF
}

#[inline]
pub fn count(table_entry: u64) -> u64 {
    (table_entry >> COUNT_SHIFT) & 0x3ff
}

/// Whether `new` maps the same frame as `old` and allows at least as much. A TLB that still holds `old` then
/// causes at most a spurious fault.
#[inline]
pub fn only_grants(old: u64, new: u64) -> bool {
    let kept = ADDRESS_MASK | LEAF | PRESENT | USER | GLOBAL | Flags::UNCACHED.bits();
    (old ^ new) & kept == 0 && old & !new & WRITE == 0 && new & !old & NO_EXECUTE == 0
}

/// What a program may do with a page. On x86-64 a page that can be written or executed can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(u64);

impl Rights {
    /// No access.
    pub const NONE: Self = Self::new(false, false, false);
    /// Reading only.
    pub const READ: Self = Self::new(true, false, false);
    /// Reading and writing.
    pub const WRITE: Self = Self::new(true, true, false);

    /// The least rights that allow all that is asked for. On a processor without NX, every accessible page
    /// has to be executable.
    #[inline]
    pub const fn new(read: bool, write: bool, execute: bool) -> Self {
        Self((read | write | execute) as u64 * READ + write as u64 * WRITE + !execute as u64 * NO_EXECUTE)
    }

    /// Rights that allow the same, but that show that only writing or executing was asked for.
    #[inline]
    pub const fn without_read(self) -> Self {
        if self.0 == Self::READ.0 { self } else { Self(self.0 & !READ) }
    }

    /// Whether they have reading in their own right, and not only because they allow something else.
    pub const fn name_read(self) -> bool {
        self.0 & READ != 0
    }

    /// Whether they allow `access`.
    #[inline]
    pub const fn allow(self, access: Access) -> bool {
        match access {
            Access::Read => self.0 != Self::NONE.0,
            Access::Write => self.0 & WRITE != 0,
            Access::Execute => self.0 & NO_EXECUTE == 0,
        }
    }
}

/// A kind of memory access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A load.
    Read,
    /// A store.
    Write,
    /// An instruction fetch.
    Execute,
}

/// How the processor caches a page, given [`tutti_paging::PAT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub enum CacheType {
    /// Ordinary memory.
    WriteBack = 0,
    /// For framebuffers.
    WriteCombining = Flags::WRITE_COMBINING.bits(),
    /// Cached reads, immediate writes.
    WriteThrough = Flags::WRITE_THROUGH.bits(),
    /// For device registers.
    Uncached = Flags::UNCACHED.bits(),
}

/// Everything about a region but its frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes(u64);

impl Attributes {
    /// Ordinary memory for ring 3.
    #[inline]
    pub const fn user(rights: Rights) -> Self {
        Self(rights.0 | USER)
    }

    /// Ordinary memory for ring 0 alone.
    pub const fn kernel(rights: Rights) -> Self {
        Self(rights.0)
    }

    /// The same, with translations that survive a change of address space.
    pub const fn global(self) -> Self {
        Self(self.0 | GLOBAL)
    }

    /// The same with another cache type.
    pub const fn cached(self, cache: CacheType) -> Self {
        Self(self.0 & !Flags::UNCACHED.bits() | cache as u64)
    }

    /// The same, for frames that belong to someone else than the mapping.
    pub const fn borrowed(self) -> Self {
        Self(self.0 | BORROWED)
    }

    /// The same after `change`.
    #[inline]
    pub const fn with(self, change: Change) -> Self {
        Self(change.on(self.0) & ATTRIBUTES)
    }

    /// What may be done with the region.
    #[inline]
    pub const fn rights(self) -> Rights {
        Rights(self.0 & RIGHTS)
    }

    /// Whether its frames belong to someone else.
    #[inline]
    pub const fn is_borrowed(self) -> bool {
        self.0 & BORROWED != 0
    }

    /// Whether it should be filled with 2 MiB pages where they fit.
    #[inline]
    pub const fn prefers_large(self) -> bool {
        self.0 & PREFERS_LARGE != 0
    }

    /// The number of its placement policy, which means nothing to this crate. 0 at first.
    #[inline]
    pub const fn policy(self) -> u8 {
        (self.0 >> POLICY_SHIFT) as u8
    }
}

/// A change to the leaves of a range. The masks are rotated so that the bits on both sides of the address
/// fit 32 bits, and an operation fits one cache line of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    clear: u32,
    set: u32,
}

impl Change {
    /// Drops the frames and keeps the reservation.
    pub const DISCARD: Self = Self::new(FILLED, 0);

    /// Marks the frames as counted, other than borrowed ones, which makes them copy-on-write.
    pub const SHARE: Self = Self::new(0, COUNTED);

    const fn new(clear: u64, set: u64) -> Self {
        Self { clear: clear.rotate_left(12) as u32, set: set.rotate_left(12) as u32 }
    }

    /// Sets the rights.
    #[inline]
    pub const fn rights(rights: Rights) -> Self {
        Self::new(RIGHTS, rights.0)
    }

    /// Sets whether later faults use 2 MiB pages.
    pub const fn prefer_large(prefer: bool) -> Self {
        Self::new(PREFERS_LARGE, prefer as u64 * PREFERS_LARGE)
    }

    /// Sets the placement policy of later faults.
    pub const fn policy(policy: u8) -> Self {
        Self::new(POLICY, (policy as u64) << POLICY_SHIFT)
    }

    #[inline]
    const fn on(self, bits: u64) -> u64 {
        bits & !(self.clear as u64).rotate_right(12) | (self.set as u64).rotate_right(12)
    }
}

/// What an entry that is no table holds: nothing, a reservation, or a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf(u64);

impl Leaf {
    /// Nothing is mapped.
    pub const EMPTY: Self = Self(0);

    /// A reservation.
    #[inline]
    pub const fn reserved(attributes: Attributes) -> Self {
        Self(LEAF | attributes.0)
    }

    /// A page on the frame at a physical address.
    #[inline]
    pub const fn filled(attributes: Attributes, frame: u64) -> Self {
        Self(LEAF | FILLED | attributes.0 | frame & ADDRESS_MASK)
    }

    /// Its attributes, unless it is empty.
    #[inline]
    pub const fn attributes(self) -> Option<Attributes> {
        if self.0 == 0 { None } else { Some(Attributes(self.0 & ATTRIBUTES)) }
    }

    /// The physical address of its first byte, if it has a frame.
    #[inline]
    pub const fn frame(self) -> Option<u64> {
        if self.0 & FILLED == 0 { None } else { Some(self.0 & ADDRESS_MASK) }
    }

    /// The part of this leaf that begins `bytes` in.
    #[inline]
    pub const fn skip(self, bytes: u64) -> Self {
        if self.0 & FILLED == 0 { self } else { Self(self.0 + bytes) }
    }

    /// The same after `change`.
    #[inline]
    pub const fn with(self, change: Change) -> Self {
        let bits = if self.0 == 0 { 0 } else { change.on(self.0) };
        if bits & FILLED == 0 {
            Self(bits & !(ADDRESS_MASK | COUNTED))
        } else if self.0 & (BORROWED | COUNTED) == BORROWED {
            Self(bits & !COUNTED)
        } else {
            Self(bits)
        }
    }

    /// A page on a frame that may have other owners. Unless the attributes say that it is borrowed, a write has
    /// to copy it.
    #[inline]
    pub const fn counted(attributes: Attributes, frame: u64) -> Self {
        Self(Self::filled(attributes, frame).0 | COUNTED)
    }

    /// Whether its frame may have other owners.
    #[inline]
    pub const fn is_counted(self) -> bool {
        self.0 & COUNTED != 0
    }

    /// Whether a write faults even if the rights allow it, so that the frame can be copied.
    #[inline]
    pub const fn is_copy_on_write(self) -> bool {
        self.0 & (BORROWED | COUNTED) == COUNTED
    }

    /// Leaves out the bits that are derived, or that the processor sets.
    #[inline]
    pub(crate) const fn decode(entry: u64) -> Self {
        let leaf = Self(entry & (LEAF | FILLED | COUNTED | ATTRIBUTES | ADDRESS_MASK));
        if !leaf.is_copy_on_write() {
            return leaf;
        }
        Self(leaf.0 | FILLED | if entry & FILLED != 0 { WRITE } else { 0 })
    }

    #[inline]
    pub(crate) const fn encode(self, level: u32) -> u64 {
        let mut entry = self.0;
        if self.is_copy_on_write() {
            entry = entry & !(FILLED | WRITE) | if entry & WRITE != 0 { FILLED } else { 0 };
        }
        if self.0 & FILLED == 0 || self.0 & RIGHTS == Rights::NONE.0 {
            return entry;
        }
        debug_assert!((self.0 & ADDRESS_MASK).is_multiple_of(span(level)));
        entry | PRESENT | if level > 0 { Flags::LARGE.bits() } else { 0 }
    }

    /// What a digest covers. Whether the frame is counted makes no difference to a program.
    pub(crate) const fn digested(self) -> u64 {
        self.0 & !COUNTED
    }
}
