//! The demo, test and benchmark programs.
#![no_std]
