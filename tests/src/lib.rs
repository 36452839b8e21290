//! Integration tests that boot QEMU through run.py.
#![no_std]
