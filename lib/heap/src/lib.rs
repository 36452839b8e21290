//! Fallible NUMA-aware kernel heap.
#![no_std]
