//! Ownership and lists for threads and processes. `Arc` cannot be allocated fallibly on stable Rust, and a
//! queue that grows could fail where a thread has to be woken.

mod list;
mod shared;

pub use list::{Link, Linked, List};
pub use shared::{Cached, Shared};
