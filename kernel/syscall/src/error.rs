//! How a system call ends.

use linux_raw_sys::errno::{EEXIST, EINVAL, ENOMEM};
use tutti_sched::{Restart, Switch};
use tutti_vm::Error;

pub type SyscallResult<T = u64> = Result<T, SyscallError>;

/// Any outcome but a plain result.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyscallError {
    Errno(u32),
    /// The thread gives up the core. If it comes back, the call returns 0.
    Reschedule(Switch),
    /// The thread gives up the core, and makes the call again when it comes back.
    Restart(Switch),
    /// The call would have blocked, but a signal has come. If no handler runs, it is made again.
    Interrupted(Restart),
    /// The call returns 0, and the thread takes this signal of its own on the way.
    Raise(u8),
    /// The thread goes on with the registers that its signal frame has.
    ReturnFromHandler,
    /// `ENOSYS`, and a line in the log.
    Unsupported,
}

impl From<u32> for SyscallError {
    fn from(errno: u32) -> Self {
        Self::Errno(errno)
    }
}

impl From<Error> for SyscallError {
    /// What most calls make of each error.
    fn from(error: Error) -> Self {
        Self::Errno(match error {
            Error::OutOfMemory | Error::BadRange | Error::Unmapped => ENOMEM,
            Error::Occupied => EEXIST,
            Error::Denied => EINVAL,
        })
    }
}

pub fn fail<T>(errno: u32) -> SyscallResult<T> {
    Err(SyscallError::Errno(errno))
}

/// Fails with `errno` unless the condition holds.
#[inline]
pub fn ensure(condition: bool, errno: u32) -> SyscallResult<()> {
    if condition { Ok(()) } else { fail(errno) }
}
