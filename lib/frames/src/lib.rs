//! NUMA-aware physical frame allocator.
#![no_std]
