//! What the loader hands the kernel: memory map, boot archive and command line.
#![no_std]
