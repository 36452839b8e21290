//! The primitives of `core`, or loom's models of them under `--cfg tutti_loom`.
//!
//! The flag is not plain `loom` because node-replication reacts to that one and then fails to build.

#[cfg(not(tutti_loom))]
pub use core::{hint::spin_loop, sync::atomic};
#[cfg(tutti_loom)]
pub use loom::{hint::spin_loop, sync::atomic};
