//! Tutti's loader, for UEFI and Multiboot2.
#![no_std]
