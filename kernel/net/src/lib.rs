//! Sockets: Unix ones, TCP and UDP on loopback, and the network card. doc/sockets.md describes the design.
//!
//! Nothing here blocks. A call that would have to fails with `EAGAIN`, and the layer above waits.
//!
//! Locks are taken in this order: a socket, the card, a bucket of names or ports, a listener, a connection or a
//! mailbox, the table of files in flight.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod address;
mod ancillary;
mod buckets;
mod caller;
pub mod card;
mod connection;
mod cycles;
mod events;
mod interfaces;
mod ioctl;
mod listener;
mod mailbox;
mod names;
pub mod netlink;
mod options;
mod ports;
mod queue;
mod rights;
mod socket;

pub use ancillary::{Ancillary, Attached};
pub use caller::{Caller, Credentials, set_identifier};
pub use listener::MAX_BACKLOG;
pub use names::Resolve;
pub use options::{DEFAULT_BUFFER, MAX_BUFFER};
pub use ports::EPHEMERAL;
pub use queue::Received;
pub use rights::Right;
pub use socket::{Connecting, Destination, OptionValue, Socket};

/// Frees all that outlives the last descriptor, for the audit.
pub fn shut_down() {
    rights::collect_garbage();
    card::shut_down();
}
