//! Signals, as a thread blocks, takes and handles them. `tutti-signal` has the rules that need no thread.

mod deliver;
mod file;
mod frame;
mod mask;

pub use crate::send::{
    child_info, is_timer_queued, send, send_to_group, send_to_member, send_to_thread, spares_first,
};
pub(crate) use deliver::attend;
pub use file::SignalFile;
pub use tutti_signal::{Action, LAST_SIGNAL, SignalInfo, SignalSet, SignalStack};
