//! Pipes and FIFOs.

mod ring;
#[cfg(test)]
mod tests;
mod transfer;

use crate::credentials::Credentials;
use crate::file::OpenFile;
use crate::inode::{FileSystem, Inode, Node};
use crate::ops::{FileOps, READABLE, WRITABLE};
use alloc::boxed::Box;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::FIONREAD;
pub(crate) use ring::{PAGE, Ring};
use tutti_arch::{Lock, UserAddr};
use tutti_memory::fallible::try_box;
use tutti_memory::frames::Frame;
use tutti_memory::{Errno, IoBuffer, Shared, copy};
use tutti_sched::WaitQueue;

const DEFAULT_PAGES: usize = 16;
static LARGEST: AtomicU64 = AtomicU64::new(1 << 20);

/// The largest size that a user other than root may give a pipe.
pub fn largest_pipe() -> u64 {
    LARGEST.load(Relaxed)
}

/// Changes that.
pub fn set_largest_pipe(bytes: u32) -> Result<(), Errno> {
    LARGEST.store(round_size(bytes)?, Relaxed);
    Ok(())
}

fn round_size(bytes: u32) -> Result<u64, Errno> {
    Ok(bytes.max(PAGE as u32).checked_next_power_of_two().ok_or(EINVAL)?.into())
}

impl ring::Page for Frame {
    fn allocate() -> Option<Self> {
        Frame::for_data()
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        Frame::bytes(self)
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        Frame::bytes_mut(self)
    }
}

#[repr(align(64))]
struct Pipe {
    ring: Lock<Ring<Frame>>,
    readers: Side,
    writers: Side,
    queue: WaitQueue,
}

/// An end is opened with the ring locked, but closed without. A `splice` from a socket holds that lock while it
/// drops the descriptors that came with the bytes, and they may be this pipe's.
#[derive(Default)]
struct Side {
    /// Its files that are open now.
    open: AtomicUsize,
    /// Those that ever were.
    arrivals: AtomicU64,
}

impl Side {
    #[inline]
    fn is_closed(&self) -> bool {
        self.open.load(SeqCst) == 0
    }

    /// Counts a file out, and says whether it was the last.
    fn leave(&self) -> bool {
        self.open.fetch_sub(1, SeqCst) == 1
    }
}

/// A pipe's inode.
pub(crate) struct Fifo {
    pipe: Shared<Pipe>,
    /// Only then does opening one side wait for the other.
    is_named: bool,
}

impl Fifo {
    pub fn new(is_named: bool) -> Result<Self, Errno> {
        let (ring, queue) = (Lock::new(Ring::new(DEFAULT_PAGES)), WaitQueue::new()?);
        let pipe = Shared::new(Pipe { ring, readers: Side::default(), writers: Side::default(), queue })?;
        Ok(Self { pipe, is_named })
    }
}

impl Node for Fifo {
    fn open(&self, flags: u32) -> Result<Box<dyn FileOps>, Errno> {
        let (reads, writes) = match flags & O_ACCMODE {
            O_RDONLY => (true, false),
            O_WRONLY => (false, true),
            O_RDWR => (true, true),
            _ => return Err(EINVAL),
        };
        // It counts as an end only once nothing can fail.
        let (pipe, packets) = (self.pipe.clone(), (flags & O_DIRECT != 0).into());
        let mut end = try_box(PipeEnd { pipe, reads: false, writes: false, alone_after: None, packets })?;
        let (ring, Pipe { readers, writers, .. }) = (self.pipe.ring.lock(), &*self.pipe);
        let other = if reads { writers } else { readers };
        if self.is_named && reads != writes && other.is_closed() {
            if writes && flags & O_NONBLOCK != 0 {
                return Err(ENXIO);
            }
            end.alone_after = Some(other.arrivals.load(SeqCst));
        }
        for (side, joins) in [(readers, reads), (writers, writes)] {
            if joins {
                side.open.fetch_add(1, SeqCst);
                side.arrivals.fetch_add(1, SeqCst);
            }
        }
        (end.reads, end.writes) = (reads, writes);
        drop(ring);
        self.pipe.queue.wake(PipeEnd::ARRIVAL);
        Ok(end)
    }
}

/// A new pipe's reading end and writing end, with the flags of `pipe2`.
pub fn new_pipe(flags: u32, owner: &Credentials) -> Result<[Shared<OpenFile>; 2], Errno> {
    let (fifo, most) = (Fifo::new(false)?, largest_pipe() as usize / PAGE);
    if most < DEFAULT_PAGES && !owner.has(CAP_SYS_RESOURCE) {
        fifo.pipe.ring.lock().resize(most)?;
    }
    let inode = Inode::special(FileSystem::Pipes, S_IFIFO | 0o600, fifo)?;
    inode.set_owner(owner.user.files, owner.group.files);
    let open = |flags| OpenFile::open(&inode, owner, flags);
    Ok([open(O_RDONLY | flags & !O_DIRECT)?, open(O_WRONLY | flags)?])
}

/// An open pipe.
pub struct PipeEnd {
    pipe: Shared<Pipe>,
    reads: bool,
    writes: bool,
    /// The other side's arrivals, if none of them was still there when this was opened.
    alone_after: Option<u64>,
    packets: AtomicBool,
}

impl PipeEnd {
    /// The event that tells of a new end. It is none of `poll`'s.
    pub const ARRIVAL: u32 = 1 << 24;

    /// Whether the other side of a FIFO has yet to be opened.
    pub fn awaits_partner(&self) -> bool {
        let other = if self.reads { &self.pipe.writers } else { &self.pipe.readers };
        self.alone_after == Some(other.arrivals.load(SeqCst))
    }

    /// The bytes that it can hold.
    pub fn capacity(&self) -> u64 {
        (self.pipe.ring.lock().pages() * PAGE) as u64
    }

    /// Makes it hold at least so many, and returns how many that is.
    pub fn resize(&self, bytes: u32, credentials: &Credentials) -> Result<u64, Errno> {
        let bytes = round_size(bytes)?;
        if bytes > largest_pipe().max(self.capacity()) && !credentials.has(CAP_SYS_RESOURCE) {
            return Err(EPERM);
        }
        self.pipe.ring.lock().resize(bytes as usize / PAGE)?;
        self.pipe.queue.wake(WRITABLE);
        Ok(bytes)
    }

    /// Has `take` take from the ring, unless that is empty.
    #[inline(always)]
    fn drain(&self, take: impl FnOnce(&mut Ring<Frame>) -> Result<usize, Errno>) -> Result<usize, Errno> {
        let mut ring = self.pipe.ring.lock();
        if ring.is_empty() {
            return if self.pipe.writers.is_closed() { Ok(0) } else { Err(EAGAIN) };
        }
        let was_full = ring.is_full();
        let taken = take(&mut ring);
        let made_room = was_full && !ring.is_full();
        drop(ring);
        if made_room {
            self.pipe.queue.wake(WRITABLE);
        }
        taken
    }

    /// Has `put` add to the ring, unless nobody would read that.
    #[inline(always)]
    fn fill(&self, put: impl FnOnce(&mut Ring<Frame>) -> Result<usize, Errno>) -> Result<usize, Errno> {
        let mut ring = self.pipe.ring.lock();
        if self.pipe.readers.is_closed() {
            return Err(EPIPE);
        }
        let bytes = put(&mut ring)?;
        if bytes == 0 && ring.is_full() {
            return Err(EAGAIN);
        }
        drop(ring);
        // Even if it held something already, since an edge-triggered `epoll` tells of each write.
        self.pipe.queue.wake(READABLE);
        Ok(bytes)
    }
}

impl FileOps for PipeEnd {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        if to.remaining() == 0 { Ok(0) } else { self.drain(|ring| ring.read(to)) }
    }

    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        if from.remaining() == 0 {
            Ok(0)
        } else {
            self.fill(|ring| ring.write(from, self.packets.load(Relaxed)))
        }
    }

    fn poll(&self) -> u32 {
        let (ring, mut events) = (self.pipe.ring.lock(), 0);
        if self.reads && !ring.is_empty() {
            events |= READABLE;
        }
        if self.reads && self.pipe.writers.is_closed() && !self.awaits_partner() {
            events |= POLLHUP;
        }
        if self.writes && !ring.is_full() {
            events |= WRITABLE;
        }
        if self.writes && self.pipe.readers.is_closed() {
            events |= POLLERR;
        }
        events
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.pipe.queue)
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        if request != FIONREAD {
            return Err(ENOTTY);
        }
        let bytes = self.pipe.ring.lock().held();
        copy::write(argument, &(bytes as u32))?;
        Ok(0)
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn set_flags(&self, flags: u32) {
        self.packets.store(flags & O_DIRECT != 0, Relaxed);
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        let (Pipe { ring, readers, writers, queue }, mut events) = (&*self.pipe, 0);
        if self.reads && readers.leave() {
            events |= WRITABLE | POLLERR;
        }
        if self.writes && writers.leave() {
            events |= READABLE | POLLHUP;
        }
        let is_unused = || readers.is_closed() && writers.is_closed();
        // A FIFO's inode lives on, but keeps nothing, unless it has just been opened again.
        if let Some(mut ring) = is_unused().then(|| ring.lock()).filter(|_| is_unused()) {
            *ring = Ring::new(DEFAULT_PAGES);
        }
        if events != 0 {
            queue.wake(events);
        }
    }
}
