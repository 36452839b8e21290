//! The kernel's memory: the frame caches, the heap, the logs and the address spaces of `lib/`, wired to cores.
//!
//! After boot every allocation is fallible. `Arc` cannot be allocated that way on stable Rust, and a queue that
//! grows could fail where a thread has to be woken, so [`Shared`] and [`List`] stand in for them.
#![no_std]

extern crate alloc;

mod active;
mod any_box;
pub mod boot;
mod contents;
pub mod copy;
mod core_memory;
pub mod fallible;
mod frame_list;
pub mod frames;
pub mod heap;
mod held;
pub mod inject;
mod io_buffer;
mod list;
mod migrate;
pub mod names;
pub mod numastat;
pub mod pages;
pub mod paging;
pub mod policy;
pub mod rcu;
pub mod replicas;
pub mod sabotage;
mod shared;
mod shared_pages;
mod tree;
mod user;
pub mod vdso;
mod vectors;
mod view;

pub use active::{Anchor, activate};
pub use any_box::AnyBox;
pub use core_memory::start_cores;
pub use fallible::Errno;
pub use frame_list::FrameList;
pub use io_buffer::{IoBuffer, IoVector};
pub use list::{Link, List};
pub use migrate::Reach;
pub use replicas::frames_in_use;
pub use shared::{ObjectCache, Shared, Weak};
pub use shared_pages::{Mappings, SharedPages, Spaces};
pub use tree::{Tree, TreeLink};
pub use user::UserMemory;
pub use vectors::VectorRegisters;
pub use view::{GROWTH_LIMIT, PAGE_FAULTS, SHOOTDOWN_INTERRUPTS, View};
