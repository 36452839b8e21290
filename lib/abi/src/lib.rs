//! Tutti's native system calls: numbers, types and wrappers.
#![no_std]
