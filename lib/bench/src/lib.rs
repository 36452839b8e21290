//! Workloads and result records, written once for the host and the kernel.
#![no_std]
