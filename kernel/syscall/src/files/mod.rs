//! The calls on files, names and descriptors.

pub mod aio;
pub mod attributes;
pub mod control;
pub mod copy;
pub mod flags;
pub mod folders;
pub mod handles;
pub mod io;
pub mod leases;
pub mod locks;
pub mod mounts;
pub mod names;
pub mod notify;
pub mod open;
pub mod owner;
pub mod path;
pub mod size;
pub mod status;
pub mod xattrs;
