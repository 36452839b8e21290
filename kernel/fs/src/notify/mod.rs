//! The three ways in which a program hears what happens to files.

mod dnotify;
pub mod fanotify;
mod inotify;
mod queue;

pub use crate::report::{MOST_OBSERVERS, changed};
pub use inotify::Inotify;
pub use queue::MOST_EVENTS;
