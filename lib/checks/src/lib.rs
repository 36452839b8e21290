//! Replicated-state tests, written once for the host and the kernel.
#![no_std]
