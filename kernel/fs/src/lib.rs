//! Files: one tree of names in memory, above the host's folders, and all else that a descriptor can stand for.
//! doc/files.md describes the design.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod aio;
mod attributes;
mod cache;
mod caller;
mod capabilities;
mod context;
mod credentials;
mod data;
mod deadlock;
pub mod devices;
mod epoll;
mod eventfd;
mod file;
mod folder;
pub mod handles;
mod hold;
pub mod host;
mod inode;
mod leases;
pub mod locks;
mod lower;
mod mapping;
mod marks;
pub mod mounts;
mod names;
pub mod notify;
mod open;
mod ops;
mod owner;
mod path;
mod pipe;
mod rename;
mod report;
mod restrictions;
pub mod signals;
pub mod streams;
mod table;
mod timer_file;
mod tree;
mod unmap;
mod volume;
mod xattrs;

pub use attributes::{Status, TimeChange};
pub use cache::{bytes as cached_bytes, shrink as shrink_cache};
pub use caller::{Caller, set_identifier};
pub use capabilities::Capabilities;
pub use context::FsContext;
pub use credentials::{Credentials, Ids};
pub use data::APPEND;
pub use deadlock::LockWait;
pub use epoll::{Epoll, EpollEvent};
pub use eventfd::{EventCounter, new_eventfd};
pub use file::OpenFile;
pub use inode::{DirEntry, FileSystem, Inert, Inode, Link, Node};
pub use leases::LEASE_BREAK_SECONDS;
pub use lower::{ListEach, Lower, LowerAttributes, NAME_BYTES};
pub use mapping::{mapped_file, mapping};
pub use names::New;
pub use open::memory_file;
pub use ops::{FileOps, READABLE, WRITABLE};
pub use path::{PATH_BYTES, Path};
pub use pipe::{PipeEnd, largest_pipe, new_pipe, set_largest_pipe};
pub use table::{FileTable, MOST_DESCRIPTORS, Reserved};
pub use timer_file::TimerFile;
pub use tree::{attach, init, mount, replicas_agree, root, shut_down};
pub use unmap::{MappingsInTransit, set_memory_walker, unmap_clean_pages};
