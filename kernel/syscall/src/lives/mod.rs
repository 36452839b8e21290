//! The calls by which threads and processes begin, change and end.

pub mod capabilities;
pub mod clone;
pub mod compare;
pub mod control;
pub mod exec;
pub mod identity;
pub mod jobs;
pub mod limits;
pub mod pidfd;
pub mod wait;
