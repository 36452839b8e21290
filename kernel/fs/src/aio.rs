//! A context of Linux's asynchronous I/O: a ring of completions in a file that the program has mapped, and that
//! lasts as long as the mapping. The program may take events itself, so nothing that is read from the ring is trusted.

use crate::credentials::Credentials;
use crate::file::OpenFile;
use crate::open::memory_file;
use crate::ops::{FileOps, READABLE};
use crate::tree;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EAGAIN, ENOMEM};
use linux_raw_sys::general::O_RDWR;
use tutti_arch::Lock;
use tutti_memory::{Errno, IoBuffer, Shared, rcu};
use tutti_sched::WaitQueue;
use tutti_vm::PAGE;
use zerocopy::{FromBytes, IntoBytes};

/// The most events that all contexts together may have asked for.
pub const MOST_EVENTS: u32 = 65_536;
static EVENTS: AtomicU32 = AtomicU32::new(0);

/// Those that they have asked for.
pub fn events_in_use() -> u32 {
    EVENTS.load(Relaxed)
}

/// Linux's `struct io_event`: the request's data, its address, and two results.
pub type Completion = [u64; 4];

/// Of a completion, and of the ring's header.
const SLOT_BYTES: u64 = size_of::<Completion>() as u64;
/// Where the header has the first slot to take, and the first to fill.
const HEAD: u64 = 8;
const TAIL: u64 = 12;
const MAGIC: u32 = 0xa10a_10a1;

/// A share of [`MOST_EVENTS`].
struct Share(u32);

impl Drop for Share {
    fn drop(&mut self) {
        EVENTS.fetch_sub(self.0, Relaxed);
    }
}

/// What `io_setup` makes.
pub struct Context {
    ring: Shared<OpenFile>,
    /// One of them always stays empty.
    slots: u32,
    state: Lock<State>,
    /// It tells of completions, and of the context's end.
    pub queue: WaitQueue,
    _share: Share,
}

#[derive(Default)]
struct State {
    tail: u32,
    /// The slots that requests under way will fill.
    reserved: u32,
}

/// Room for one completion.
pub struct Reservation<'a>(&'a Context);

impl Context {
    /// The file to map for a context with room for so many events.
    pub fn open(events: u32, owner: &Credentials) -> Result<Shared<OpenFile>, Errno> {
        let add = |used: u32| used.checked_add(events).filter(|&all| all <= MOST_EVENTS);
        let share = EVENTS.fetch_update(Relaxed, Relaxed, add).map(|_| Share(events)).or(Err(EAGAIN))?;
        let bytes = ((u64::from(events) + 2) * SLOT_BYTES).next_multiple_of(PAGE);
        let ring = memory_file(tree::root(&rcu::read()), b"[aio]", owner, false)?;
        ring.allocate(0..bytes, true).or(Err(ENOMEM))?;
        let (slots, state) = ((bytes / SLOT_BYTES - 1) as u32, Lock::new(State::default()));
        let context = Self { ring, slots, state, queue: WaitQueue::new()?, _share: share };
        context.store(0, [0, slots, 0, 0, MAGIC, 1, 0, SLOT_BYTES as u32]);
        OpenFile::with_ops(context.ring.inode.clone(), O_RDWR, context)
    }

    /// A hole that the program has punched reads as zeroes.
    fn load<T: FromBytes + IntoBytes>(&self, offset: u64) -> T {
        let mut value = T::new_zeroed();
        _ = self.ring.read(&mut IoBuffer::kernel(value.as_mut_bytes()), Some(offset));
        value
    }

    /// Only a write to such a hole can fail.
    fn store(&self, offset: u64, mut value: impl FromBytes + IntoBytes) {
        _ = self.ring.write(&mut IoBuffer::kernel(value.as_mut_bytes()), Some(offset), u64::MAX);
    }

    /// The first slot to take, and how many there are.
    fn filled(&self, state: &State) -> (u32, u32) {
        let head = self.load::<u32>(HEAD) % self.slots;
        (head, (state.tail + self.slots - head) % self.slots)
    }

    /// Whether a completion waits.
    pub fn has_completions(&self) -> bool {
        self.filled(&self.state.lock()).1 != 0
    }

    /// Sets room aside, or fails with `EAGAIN`.
    pub fn reserve(&self) -> Result<Reservation<'_>, Errno> {
        let mut state = self.state.lock();
        if self.filled(&state).1 + state.reserved + 1 >= self.slots {
            return Err(EAGAIN);
        }
        state.reserved += 1;
        Ok(Reservation(self))
    }

    /// Gives `take` the oldest completion, and says whether there was one. It stays if that fails.
    pub fn take(&self, take: impl FnOnce(&Completion) -> Result<(), Errno>) -> Result<bool, Errno> {
        let state = self.state.lock();
        let (head, 1..) = self.filled(&state) else { return Ok(false) };
        take(&self.load(u64::from(head + 1) * SLOT_BYTES))?;
        self.store(HEAD, (head + 1) % self.slots);
        Ok(true)
    }
}

impl FileOps for Context {}

impl Reservation<'_> {
    /// Fills it.
    pub fn complete(self, completion: Completion) {
        let (context, mut state) = (self.0, self.0.state.lock());
        context.store(u64::from(state.tail + 1) * SLOT_BYTES, completion);
        state.tail = (state.tail + 1) % context.slots;
        context.store(TAIL, state.tail);
        state.reserved -= 1;
        core::mem::forget(self);
        drop(state);
        context.queue.wake(READABLE);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.state.lock().reserved -= 1;
    }
}
