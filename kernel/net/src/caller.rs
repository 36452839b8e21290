//! Who is making the call. Processes are a layer above, which names a function that knows.

use spin::Once;
use tutti_fs::Capabilities;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's `struct ucred`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[expect(missing_docs, reason = "they are Linux's")]
pub struct Credentials {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

/// The running thread's process, with each kind of id.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    /// What its messages carry.
    pub real: Credentials,
    /// What its peers are told.
    pub effective: Credentials,
    /// Its capabilities.
    pub capabilities: Capabilities,
}

static IDENTIFY: Once<fn() -> Caller> = Once::new();

/// Names the function that identifies the running thread.
pub fn set_identifier(identify: fn() -> Caller) {
    IDENTIFY.call_once(|| identify);
}

pub fn caller() -> Caller {
    IDENTIFY.get().map(|identify| identify()).unwrap_or_default()
}
