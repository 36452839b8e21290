//! Address spaces in which work on different pages shares nothing, with page tables replicated across nodes.
//!
//! An address space is one radix tree, which is both the mapping database and the processor's page tables. Each
//! table has a fair lock, and a call locks only the lowest table that covers its range. A table may have a copy
//! on several nodes. It then changes only through the writer's [log](Logs), and its copies come from the
//! deterministic allocator, so a change succeeds on all of them or on none.
//!
//! Each core runs on upper tables of its own, which link its node's copies of the leaf tables that it has used.
//! Those links say whose TLB a change has to flush. doc/replication.md has the protocol and its reasons.
//!
//! A change that only grants access reaches the other copies when they are next used. One that takes access away
//! is applied to every copy, and flushed, before the call returns.
#![no_std]

extern crate alloc;

mod audit;
mod backed;
mod backing;
mod caller;
mod change;
mod clear;
mod core_tables;
mod cores;
mod counts;
mod edit;
mod error;
mod fault;
mod fork;
mod garbage;
mod grace;
mod groups;
pub mod layout;
mod link;
mod locked;
mod logs;
mod map;
mod migrate;
mod note;
mod remap;
mod replicate;
mod shared_memory;
mod shootdown;
mod space;
mod sparse;
mod table;
mod ticket;
mod tidy;
mod usage;

pub use backing::Backing;
pub use caller::Caller;
pub use change::Region;
pub use error::Error;
pub use logs::{Foreign, Logs};
pub use map::{Fill, Place};
pub use migrate::{Mover, Unmoved};
pub use note::Marks;
pub use remap::Destination;
pub use shared_memory::SharedMemory;
pub use space::{AddressSpace, Replicas, Settings};
pub use tutti_base::PageSize;
pub use tutti_detalloc::NodeAllocator;
pub use tutti_vspace::{Access, Attributes, CacheType, Change, Extent, Leaf, PAGE, Rights};
pub use usage::Usage;
