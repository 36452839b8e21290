//! Workloads and result records, written once for the host and the kernel.
//!
//! A [`Platform`] supplies cores and a clock. A [`Bench`] runs workloads on it and prints what it measured
//! as [`Record`]s, which `./run.py report` reads back from a console log.
#![no_std]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod harness;
mod platform;
mod record;
mod selection;
#[cfg(feature = "std")]
mod threads;
pub mod workloads;

pub use harness::{Bench, Error, Subject, Worker};
pub use platform::{Clock, Platform};
pub use record::{Fields, Record, Value};
pub use selection::Selection;
#[cfg(feature = "std")]
pub use threads::Threads;
pub use workloads::{PROGRAM_NAMES, Target, names, run};
