//! Address spaces that are replicated on every node.
#![no_std]
