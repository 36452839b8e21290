//! Address spaces that are replicated on every node.
//!
//! Each node with cores has its own [`tutti_vspace`] tree of every address space, and its cores run on that.
//! A change goes through a log, and its tables come from the deterministic allocator, so it succeeds on all
//! replicas or on none. A data frame is allocated once, before the change enters the log.
//!
//! The unit of concurrency is a *slot*, the 512 GiB under one root entry. It has a lock and belongs to one of
//! the [`Logs`]. Each core picks addresses in a slot of its own, so threads that share no addresses share
//! neither a log nor a lock.
//!
//! A change that only grants access reaches the other replicas when they next fault or are advanced. One
//! that takes access away is applied on every replica, and flushed, before the call returns.
#![no_std]

extern crate alloc;

mod fault;
pub mod layout;
mod locked;
mod logs;
mod map;
mod remap;
mod space;

pub use logs::Logs;
pub use map::{Fill, Place};
pub use remap::Destination;
pub use space::AddressSpace;
pub use tutti_base::PageSize;
pub use tutti_detalloc::NodeAllocator;
pub use tutti_vspace::{Access, Attributes, CacheType, Change, Extent, Leaf, PAGE, Rights};

use core::ops::Range;

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// There was no frame for a page or a table, or no room among the addresses.
    OutOfMemory,
    /// The range is empty, not aligned, or not within [`layout::USER`].
    BadRange,
    /// Part of the range is not mapped.
    Unmapped,
    /// Part of the range is mapped already.
    Occupied,
    /// The region does not allow this.
    Denied,
}

/// The core that makes a call, and the frames and TLBs as it sees them.
pub trait Caller {
    /// The core's number, from 0.
    fn core(&self) -> usize;

    /// The replica that the core runs on.
    fn replica(&self) -> usize;

    /// The physical address of a zeroed frame for the page at `address`, in a region with this
    /// [policy](Attributes::policy).
    fn allocate(&self, size: PageSize, policy: u8, address: u64) -> Option<u64>;

    /// Takes back frames, or parts of large ones, that no core can reach any more through this mapping.
    fn release(&self, frames: Range<u64>, borrowed: bool);

    /// Flushes `range` on every core that runs this address space on one of `replicas` (a bit for each), and
    /// waits until they have. While it waits it must serve other cores' requests.
    fn shoot_down(&self, replicas: u64, range: Range<u64>);

    /// Called between the steps of a long operation, to serve other cores' requests.
    fn breathe(&self) {}
}
