//! /proc and /sys: what the kernel tells programs of the machine and of each other. doc/proc.md lists the files.
//!
//! Nothing is stored. The tree is a constant table of functions, an inode is made on each look-up, and a file's text
//! when it is read.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod entry;
mod file;
pub mod machine;
mod netlink;
mod node;
mod process;
mod sets;
mod sys;

pub use node::process_of;
pub use process::count_areas;

use entry::{Entry, Subject};
use tutti_fs::FileSystem;
use tutti_memory::Errno;

static PROC: Entry = Entry::folder("proc", &[machine::FILES, process::FILES]);
static SYS: Entry = Entry::folder("sys", &[sys::FILES]);

/// Puts both into the tree, before the first program starts.
pub fn mount() -> Result<(), Errno> {
    tutti_net::netlink::set_services(netlink::SERVICES);
    tutti_fs::mount(b"/proc", node::inode(FileSystem::Proc, 1, &PROC, Subject::default())?)?;
    tutti_fs::mount(b"/sys", node::inode(FileSystem::Sys, 1, &SYS, Subject::default())?)
}
