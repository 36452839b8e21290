//! Replicate a sequential structure on every NUMA node through a log.
#![no_std]
