//! The Tutti kernel.
#![no_std]
