//! The events that wait to be read from an inotify or fanotify file.

use crate::ops::READABLE;
use alloc::collections::VecDeque;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOMEM, ENOTTY};
use linux_raw_sys::ioctl::FIONREAD;
use tutti_arch::{Lock, UserAddr, calls};
use tutti_memory::{Errno, IoBuffer, copy};
use tutti_sched::WaitQueue;

/// The most events that wait for one reader.
pub const MOST_EVENTS: usize = 16_384;
/// A read takes no more, so that it ends though events keep coming.
const MOST_IN_A_READ: usize = 4096;

pub trait Record {
    /// The size of the record which says that events were lost.
    const OVERFLOW_BYTES: usize;

    /// What a reader gets of it.
    fn bytes(&self) -> usize;
}

/// `None` stands for events that were lost.
pub type Events<E> = VecDeque<Option<E>>;

pub struct Queue<E> {
    state: Lock<State<E>>,
    limit: usize,
    pub readers: WaitQueue,
}

struct State<E> {
    /// Unless it has a `None`, it has room for one.
    events: Events<E>,
    has_overflowed: bool,
    bytes: usize,
}

fn bytes_of<E: Record>(event: &Option<E>) -> usize {
    event.as_ref().map_or(E::OVERFLOW_BYTES, E::bytes)
}

impl<E: Record> Queue<E> {
    pub fn new(limit: usize) -> Result<Self, Errno> {
        let mut events = VecDeque::new();
        events.try_reserve(1).or(Err(ENOMEM))?;
        let state = Lock::new(State { events, has_overflowed: false, bytes: 0 });
        Ok(Self { state, limit, readers: WaitQueue::new()? })
    }

    /// Adds the event that `make` gives, unless `merge` finds that an earlier one can stand for it.
    pub fn push(&self, merge: impl FnOnce(&mut Events<E>) -> bool, make: impl FnOnce() -> Option<E>) {
        let mut state = self.state.lock();
        if merge(&mut state.events) {
            return;
        }
        let has_room = state.events.len() < self.limit && state.events.try_reserve(2).is_ok();
        let event = if has_room { make() } else { None };
        if event.is_none() && core::mem::replace(&mut state.has_overflowed, true) {
            return;
        }
        state.bytes += bytes_of(&event);
        state.events.push_back(event);
        drop(state);
        self.readers.wake(READABLE);
    }

    fn pop(&self, room: usize) -> Result<Option<E>, Errno> {
        let mut state = self.state.lock();
        let bytes = bytes_of(state.events.front().ok_or(EAGAIN)?);
        if bytes > room {
            return Err(EINVAL);
        }
        let event = state.events.pop_front().flatten();
        state.bytes -= bytes;
        state.has_overflowed &= event.is_some();
        Ok(event)
    }

    /// Has `put` copy as many whole events as fit, with nothing locked. One that it fails with is lost.
    pub fn read(
        &self,
        to: &mut IoBuffer,
        put: impl Fn(Option<E>, &mut IoBuffer) -> Result<(), Errno>,
    ) -> Result<usize, Errno> {
        let (start, mut done) = (to.done(), 0);
        for _ in 0..MOST_IN_A_READ {
            match self.pop(to.remaining()).and_then(|event| put(event, to)) {
                Ok(()) => done = to.done() - start,
                Err(errno) if done == 0 => return Err(errno),
                Err(_) => break,
            }
            calls::serve();
        }
        Ok(done)
    }

    pub fn poll(&self) -> u32 {
        if self.state.lock().events.is_empty() { 0 } else { READABLE }
    }

    pub fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        if request != FIONREAD {
            return Err(ENOTTY);
        }
        let bytes = self.state.lock().bytes;
        copy::write(argument, &(bytes as u32)).and(Ok(0))
    }
}
