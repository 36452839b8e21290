//! What an open pipe, socket, device or generated file does.

use core::any::Any;
use linux_raw_sys::errno::{EINVAL, ENOTTY};
use linux_raw_sys::general::{POLLIN, POLLOUT, POLLRDNORM, POLLWRNORM};
use tutti_arch::UserAddr;
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, IoBuffer};
use tutti_sched::WaitQueue;

/// The events of a file that can be read without waiting.
pub const READABLE: u32 = POLLIN | POLLRDNORM;
/// Those of one that can be written.
pub const WRITABLE: u32 = POLLOUT | POLLWRNORM;

/// An open file that is not a plain file or folder. It is dropped when its last descriptor closes.
///
/// No method ever waits. One that would have to fails with `EAGAIN`, and the system call then waits on the
/// [queue](Self::wait_queue), unless the file is non-blocking.
pub trait FileOps: Any + Send + Sync {
    /// Puts some bytes into the buffer, and returns how many. The offset is 0 unless the file is seekable.
    fn read(&self, _to: &mut IoBuffer, _offset: u64) -> Result<usize, Errno> {
        Err(EINVAL)
    }

    /// Takes some from the buffer, likewise. A blocking write calls this until all are taken.
    fn write(&self, _from: &mut IoBuffer, _offset: u64) -> Result<usize, Errno> {
        Err(EINVAL)
    }

    /// The `POLL` bits that hold now.
    fn poll(&self) -> u32 {
        READABLE | WRITABLE
    }

    /// Where it tells of changes to those.
    fn wait_queue(&self) -> Option<&WaitQueue> {
        None
    }

    /// The nanoseconds that a call may wait for these events, if there is a limit.
    fn timeout(&self, _events: u32) -> Option<u64> {
        None
    }

    /// A request of its own kind.
    fn ioctl(&self, _request: u32, _argument: UserAddr) -> Result<u64, Errno> {
        Err(ENOTTY)
    }

    /// Hears of its flags when `F_SETFL` has changed them.
    fn set_flags(&self, _flags: u32) {}

    /// Whether `O_ASYNC` has it send signals as it becomes ready.
    fn signals_readiness(&self) -> bool {
        false
    }

    /// Whether `EPIPE` comes with a signal, in a call that has written so many bytes.
    fn raises_sigpipe(&self, _written: u64) -> bool {
        true
    }

    /// Whether a write keeps the core waiting for a device, so that other threads should run before the next.
    fn is_slow(&self) -> bool {
        false
    }

    /// Adds its own lines to those of /proc's `fdinfo`.
    fn describe(&self, _out: &mut Text) -> Result<(), Errno> {
        Ok(())
    }

    /// Whether it has a position.
    fn is_seekable(&self) -> bool {
        false
    }

    /// Whether mapping it gives anonymous memory.
    fn maps_zeroes(&self) -> bool {
        false
    }
}
