//! An allocator whose every request succeeds on all replicas or on none.
#![no_std]
