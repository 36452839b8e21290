//! A counter that can be waited for.

use crate::file::OpenFile;
use crate::ops::{FileOps, READABLE, WRITABLE};
use linux_raw_sys::errno::{EAGAIN, EINVAL};
use linux_raw_sys::general::{EFD_SEMAPHORE, O_NONBLOCK, O_RDWR, POLLIN, POLLOUT};
use tutti_arch::Lock;
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, IoBuffer, Shared};
use tutti_sched::WaitQueue;

const LARGEST: u64 = u64::MAX - 1;

/// What `eventfd` opens.
pub struct EventCounter {
    state: Lock<State>,
    /// A read takes 1, and not all.
    is_semaphore: bool,
    queue: WaitQueue,
}

struct State {
    count: u64,
    /// A write has not fitted since the last read. It must not count as writable, or that writer would not sleep.
    is_congested: bool,
}

/// One with the flags of `eventfd2`.
pub fn new_eventfd(count: u64, flags: u32) -> Result<Shared<OpenFile>, Errno> {
    let state = Lock::new(State { count, is_congested: false });
    let counter = EventCounter { state, is_semaphore: flags & EFD_SEMAPHORE != 0, queue: WaitQueue::new()? };
    OpenFile::anonymous("[eventfd]", O_RDWR | flags & O_NONBLOCK, counter)
}

impl EventCounter {
    /// Adds one for the kernel, unless it is full.
    pub fn increment(&self) {
        let mut state = self.state.lock();
        state.count = LARGEST.min(state.count + 1);
        drop(state);
        self.queue.wake(READABLE);
    }
}

impl FileOps for EventCounter {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        if to.remaining() < size_of::<u64>() {
            return Err(EINVAL);
        }
        let mut state = self.state.lock();
        if state.count == 0 {
            return Err(EAGAIN);
        }
        let taken = if self.is_semaphore { 1 } else { state.count };
        let bytes = to.put(&taken.to_ne_bytes())?;
        *state = State { count: state.count - taken, is_congested: false };
        drop(state);
        self.queue.wake(WRITABLE);
        Ok(bytes)
    }

    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        let mut bytes = [0; size_of::<u64>()];
        if from.remaining() != bytes.len() {
            return Err(EINVAL);
        }
        from.take(&mut bytes)?;
        let added = u64::from_ne_bytes(bytes);
        if added > LARGEST {
            return Err(EINVAL);
        }
        let mut state = self.state.lock();
        if added > LARGEST - state.count {
            state.is_congested = true;
            return Err(EAGAIN);
        }
        state.count += added;
        drop(state);
        self.queue.wake(READABLE);
        Ok(bytes.len())
    }

    fn poll(&self) -> u32 {
        let state = self.state.lock();
        let readable = if state.count > 0 { POLLIN } else { 0 };
        readable | if state.count < LARGEST && !state.is_congested { POLLOUT } else { 0 }
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.queue)
    }

    fn describe(&self, out: &mut Text) -> Result<(), Errno> {
        let count = self.state.lock().count;
        writeln!(out, "eventfd-count: {count:16x}\neventfd-semaphore: {}", u8::from(self.is_semaphore))
    }
}
