//! Counters by node and by core.

/// One pool of one node. Amounts are in 4 KiB frames; those parked in a core's cache count as used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolCounters {
    /// Frames in the pool.
    pub free: u64,
    /// Frames that are allocated or parked.
    pub used: u64,
    /// Whole 2 MiB frames among the free ones.
    pub free_large: u64,
    /// Batches handed to cores.
    pub refills: u64,
    /// Frames that came home from cores of other nodes, unused ones from their caches included.
    pub remote_frees: u64,
    /// Times that a core found a lock of the pool taken.
    pub lock_waits: u64,
}

/// One core's cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CoreCounters {
    /// Free memory parked in the cache, in 4 KiB frames.
    pub cached: u64,
    /// Allocations served without going to a pool.
    pub hits: u64,
    /// Batches fetched from a pool.
    pub refills: u64,
    /// Batches sent back because the cache was full.
    pub overflows: u64,
    /// Frees of another node's memory.
    pub remote_frees: u64,
    /// Times that this core found a pool's lock taken.
    pub lock_waits: u64,
}
