//! The three standard streams, which look like pipes and lead to run.py or to the console.

use crate::credentials::Credentials;
use crate::file::OpenFile;
use crate::inode::{FileSystem, Inode, Node};
use crate::ops::{FileOps, READABLE, WRITABLE};
use crate::pipe::{PAGE, Ring};
use crate::table::FileTable;
use alloc::boxed::Box;
use linux_raw_sys::errno::{EAGAIN, ENOTTY};
use linux_raw_sys::general::{O_RDONLY, O_WRONLY, POLLHUP, S_IFIFO};
use linux_raw_sys::ioctl::FIONREAD;
use tutti_arch::devices::{self, Source};
use tutti_arch::streams::{self, Input, Stream};
use tutti_arch::{Lock, UserAddr};
use tutti_memory::fallible::try_box;
use tutti_memory::frames::Frame;
use tutti_memory::{Errno, IoBuffer, Shared, copy};
use tutti_sched::WaitQueue;

/// Standard input, once a process has been given it.
static INBOUND: Lock<Option<Shared<Inbound>>> = Lock::new(None);

struct Inbound {
    /// What has been taken from the channel, and not yet read. So a read to a bad address loses nothing.
    ring: Lock<Ring<Frame>>,
    queue: WaitQueue,
}

fn inbound() -> Result<Shared<Inbound>, Errno> {
    let mut inbound = INBOUND.lock();
    if let Some(inbound) = &*inbound {
        return Ok(inbound.clone());
    }
    devices::on_interrupt(Source::Input, wake_readers);
    let new = Shared::new(Inbound { ring: Lock::new(Ring::new(16)), queue: WaitQueue::new()? })?;
    Ok(inbound.insert(new).clone())
}

pub(crate) fn shut_down() {
    *INBOUND.lock() = None;
}

fn wake_readers() {
    if let Some(inbound) = &*INBOUND.lock() {
        inbound.queue.wake(READABLE | POLLHUP);
    }
}

/// Both the inode and each file that is open on it.
#[derive(Clone)]
struct StandardInput(Shared<Inbound>);

impl Node for StandardInput {
    fn open(&self, _: u32) -> Result<Box<dyn FileOps>, Errno> {
        Ok(try_box(self.clone())?)
    }
}

fn take_input(room: &mut [u8]) -> Result<usize, Errno> {
    match streams::read(room) {
        Input::Bytes(bytes) => Ok(bytes),
        Input::Empty => Err(EAGAIN),
        Input::End => Ok(0),
    }
}

impl FileOps for StandardInput {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        let mut ring = self.0.ring.lock();
        while ring.held() < to.remaining() && !ring.is_full() {
            match ring.add_page(false, take_input) {
                Err(error) if ring.is_empty() => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(_) => {}
            }
        }
        ring.read(to)
    }

    fn poll(&self) -> u32 {
        let ring = self.0.ring.lock();
        match streams::peek() {
            Input::End => READABLE | POLLHUP,
            Input::Empty if ring.is_empty() => 0,
            _ => READABLE,
        }
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.0.queue)
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        if request != FIONREAD {
            return Err(ENOTTY);
        }
        let ring = self.0.ring.lock();
        let waiting = if let Input::Bytes(bytes) = streams::peek() { bytes } else { 0 };
        copy::write(argument, &((ring.held() + waiting) as u32))?;
        Ok(0)
    }
}

/// Standard output or error, likewise. It is always ready, so its queue is only there for `epoll` to accept it.
#[derive(Clone)]
pub struct StandardOutput(Stream, WaitQueue);

impl StandardOutput {
    /// One that writes to this stream.
    pub fn new(stream: Stream) -> Result<Self, Errno> {
        Ok(Self(stream, WaitQueue::new()?))
    }
}

impl Node for StandardOutput {
    fn open(&self, _: u32) -> Result<Box<dyn FileOps>, Errno> {
        Ok(try_box(self.clone())?)
    }
}

impl FileOps for StandardOutput {
    /// As with a pipe, up to a page reaches the stream in one piece.
    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        let mut piece = [0; PAGE];
        let bytes = from.take(&mut piece)?;
        streams::write(self.0, &piece[..bytes]);
        Ok(bytes)
    }

    fn poll(&self) -> u32 {
        WRITABLE
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.1)
    }

    fn is_slow(&self) -> bool {
        true
    }
}

fn open_stream(node: impl Node, flags: u32) -> Result<Shared<OpenFile>, Errno> {
    OpenFile::open(&Inode::special(FileSystem::Pipes, S_IFIFO | 0o666, node)?, &Credentials::default(), flags)
}

/// A table with the three.
pub fn standard_table() -> Result<Shared<FileTable>, Errno> {
    let table = FileTable::new()?;
    table.replace(0, open_stream(StandardInput(inbound()?), O_RDONLY)?, false)?;
    table.replace(1, open_stream(StandardOutput::new(Stream::Output)?, O_WRONLY)?, false)?;
    table.replace(2, open_stream(StandardOutput::new(Stream::Error)?, O_WRONLY)?, false)?;
    Ok(table)
}
