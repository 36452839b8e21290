//! Tutti's native system calls: numbers, types and wrappers.
//!
//! Everything that Linux has keeps Linux's number and meaning, so a program reaches it through its C
//! library. The calls here have no Linux counterpart. They use the same registers and `errno` values, and
//! on Linux each of them fails with `ENOSYS`, which lets one binary serve both kernels.
#![no_std]

mod calls;

pub use calls::*;

/// The numbers of the native calls, far above Linux's and below its x32 bit.
pub mod number {
    /// `(bytes, node)`: see [`frame_allocate`](crate::frame_allocate).
    pub const FRAME_ALLOCATE: u32 = 0x7000;
    /// `(frame)`: see [`frame_release`](crate::frame_release).
    pub const FRAME_RELEASE: u32 = 0x7001;
    /// `(frame, address, protection)`: see [`frame_map`](crate::frame_map).
    pub const FRAME_MAP: u32 = 0x7002;
    /// `(address, out)`: see [`resolve`](crate::resolve).
    pub const RESOLVE: u32 = 0x7003;
    /// `(out, capacity)`: see [`topology`](crate::topology).
    pub const TOPOLOGY: u32 = 0x7004;
    /// `(scope, index, out, bytes)`: see [`counters`](crate::counters). The scopes are 0 for the
    /// machine, 1 for a node and 2 for a core.
    pub const COUNTERS: u32 = 0x7005;
    /// `(out, capacity)`: see [`digests`](crate::digests).
    pub const DIGESTS: u32 = 0x7006;
    /// `(arguments, bytes)`: see [`spawn`](crate::spawn).
    pub const SPAWN: u32 = 0x7007;
}

/// A Linux `errno` value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

/// A frame that the process allocated, named by its physical address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame(pub u64);

/// What an address translates to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "zerocopy", derive(zerocopy::IntoBytes, zerocopy::Immutable))]
#[repr(C)]
pub struct Resolution {
    /// The physical address of that byte.
    pub physical: u64,
    /// The size of the page around it.
    pub page_bytes: u64,
    /// The node whose memory it is.
    pub node: u32,
    /// `PROT_READ`, `PROT_WRITE` and `PROT_EXEC`.
    pub protection: u32,
}

/// One NUMA node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "zerocopy", derive(zerocopy::IntoBytes, zerocopy::Immutable))]
#[repr(C)]
pub struct Node {
    /// Its RAM.
    pub memory_bytes: u64,
    /// The firmware's number for it.
    pub domain: u32,
    /// Its cores are numbered from here on.
    pub first_core: u16,
    /// How many cores it has.
    pub cores: u16,
    /// The distance to each node; 10 is local.
    pub distances: [u8; 64],
}

impl Default for Node {
    fn default() -> Self {
        Self { memory_bytes: 0, domain: 0, first_core: 0, cores: 0, distances: [0; 64] }
    }
}

/// The part of the machine whose counters are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// All of it.
    Machine,
    /// One node and its cores.
    Node(u32),
    /// One core. The byte counts and lock waits, which belong to nodes, are 0.
    Core(u32),
}

/// Totals since boot. Later releases may add fields at the end; the call is told the size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "zerocopy", derive(zerocopy::IntoBytes, zerocopy::Immutable))]
#[repr(C)]
#[non_exhaustive]
pub struct Counters {
    /// Memory that programs could still get, counting frames parked in the cores' caches.
    pub free_bytes: u64,
    /// Memory in use, outside the kernel's reserve.
    pub used_bytes: u64,
    /// The calling process's page tables, over all replicas in scope.
    pub table_bytes: u64,
    /// Frame allocations that a core's cache served.
    pub frame_hits: u64,
    /// Batches that a core's cache fetched from a node.
    pub frame_refills: u64,
    /// Frames freed on a core of another node than their own.
    pub remote_frees: u64,
    /// Times that a core found a node's frame cache locked.
    pub lock_waits: u64,
    /// Page faults handled.
    pub page_faults: u64,
    /// Interrupts sent to flush other cores' TLBs.
    pub shootdown_interrupts: u64,
}
