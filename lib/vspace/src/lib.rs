//! One address space as a plain sequential structure.
#![no_std]
