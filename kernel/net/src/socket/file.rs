//! A socket as a file.

use super::{Destination, Role, Socket};
use crate::address::Kind;
use crate::events::{READABLE, WRITABLE, when};
use crate::ioctl;
use linux_raw_sys::errno::{EINVAL, ENOTTY};
use linux_raw_sys::general::{O_RDWR, POLLHUP, POLLIN, S_IFSOCK};
use linux_raw_sys::ioctl::{FIONREAD, SIOCATMARK, TIOCOUTQ};
use tutti_arch::UserAddr;
use tutti_fs::{FileOps, FileSystem, Inert, Inode, OpenFile};
use tutti_memory::{Errno, IoBuffer, Shared, copy};
use tutti_sched::WaitQueue;

impl Socket {
    /// Makes it an open file, with or without `O_NONBLOCK`.
    pub fn into_file(self, flags: u32) -> Result<Shared<OpenFile>, Errno> {
        let inode = Inode::special(FileSystem::Sockets, S_IFSOCK | 0o777, Inert([0; 2]))?;
        OpenFile::with_ops(inode, O_RDWR | flags, self)
    }

    /// Where it tells of its events.
    #[inline]
    pub fn queue(&self) -> &WaitQueue {
        &self.queue
    }

    /// The bytes that wait to be read, and those that it has sent which do.
    fn unread(&self) -> Result<[usize; 2], Errno> {
        match (&self.mailbox, &self.state.lock().role) {
            (Some(mailbox), _) => Ok([mailbox.next_message().unwrap_or(0), 0]),
            (_, Role::Listening(_)) => Err(EINVAL),
            (_, role) => Ok(role.end().map(|end| end.unread()).unwrap_or_default()),
        }
    }
}

impl FileOps for Socket {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        // A call that went on would join two messages, or take an error that it cannot report.
        if to.remaining() == 0 || to.done() > 0 { Ok(0) } else { Ok(self.receive(to, 0)?.bytes) }
    }

    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        self.send(from, 0, &Destination::Peer, &mut None)
    }

    fn poll(&self) -> u32 {
        match (&self.mailbox, &self.state.lock().role) {
            (_, Role::Connecting(end) | Role::Connected(end)) => end.poll(),
            (_, Role::Listening(listener)) => when(listener.has_pending(), READABLE),
            (Some(own), Role::Paired(peer)) => own.poll() | when(peer.has_room(), WRITABLE),
            (Some(own), _) => own.poll() | WRITABLE,
            (None, _) => WRITABLE | POLLHUP,
        }
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.queue)
    }

    fn timeout(&self, events: u32) -> Option<u64> {
        let options = &self.state.lock().options;
        if events & POLLIN != 0 { options.receive_timeout } else { options.send_timeout }
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn raises_sigpipe(&self, written: u64) -> bool {
        self.kind == Kind::Stream && written == 0
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        let answer = match request {
            FIONREAD => self.unread()?[0],
            TIOCOUTQ => self.unread()?[1],
            SIOCATMARK if self.mailbox.is_some() => return Err(ENOTTY),
            SIOCATMARK => self.end().is_some_and(|end| end.is_at_mark()).into(),
            _ => return ioctl::about_interfaces(request, argument).map(|()| 0),
        };
        copy::write(argument, &(answer as i32)).map(|()| 0)
    }
}
