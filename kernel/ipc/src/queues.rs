//! POSIX message queues.

use crate::queue_quota::Charge;
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::Lock;
use tutti_fs::{Credentials, FileOps, READABLE, WRITABLE};
use tutti_memory::fallible::{Text, TryGrow, try_copy};
use tutti_memory::{Errno, IoBuffer, Shared};
use tutti_net::netlink::Port;
use tutti_process::signal::{self, SignalInfo};
use tutti_sched::{Id, WaitQueue};

/// Priorities are below this.
pub const PRIORITIES: u32 = 32_768;
/// The messages that a queue holds, and the bytes of each, unless it is made otherwise. Only root may ask for more.
pub const USUAL: Size = Size { messages: 10, bytes: 8192 };
const LARGEST: Size = Size { messages: 65_536, bytes: 16 << 20 };
/// The most queues with names, but for root.
pub static MOST: AtomicUsize = AtomicUsize::new(256);
/// What Linux counts for each message and for each priority, besides the text.
const OVERHEAD: u64 = 48;

type Named = (Box<[u8]>, Shared<Queue>);

static NAMES: Lock<Vec<Named>> = Lock::new(Vec::new());

/// How much a queue holds.
#[derive(Clone, Copy)]
pub struct Size {
    /// The most messages.
    pub messages: u64,
    /// The most bytes of one.
    pub bytes: u64,
}

/// What a new queue is made with.
pub struct New {
    /// Its permissions.
    pub mode: u32,
    /// How much it holds, unless that is the usual.
    pub size: Option<Size>,
    /// The caller's `RLIMIT_MSGQUEUE`.
    pub limit: u64,
}

/// A queue.
pub struct Queue {
    /// How much it holds.
    pub size: Size,
    /// Hears when it can be read or written.
    pub waiters: WaitQueue,
    owner: u32,
    group: u32,
    mode: u32,
    state: Lock<State>,
    _charge: Charge,
}

#[derive(Default)]
struct State {
    /// Each with its priority, the highest first.
    messages: VecDeque<(u32, Box<[u8]>)>,
    /// The threads that wait for a message.
    receivers: usize,
    listener: Option<Listener>,
}

/// A process that wants to hear when a message comes to the empty queue.
pub struct Listener {
    /// Its id.
    pub process: Id,
    /// How it hears.
    pub notice: Notice,
}

/// How a listener hears of a message.
pub enum Notice {
    /// Not at all.
    None,
    /// By a signal, unless that is 0, which carries a value.
    #[expect(missing_docs, reason = "the names say it all")]
    Signal { signal: u32, value: u64 },
    /// A netlink socket gets these [`COOKIE_BYTES`] back. The C library starts a thread then.
    Cookie(Port, Vec<u8>),
}

/// The length of a cookie.
pub const COOKIE_BYTES: usize = 32;
const COOKIE_WOKEN: u8 = 1;
const COOKIE_REMOVED: u8 = 2;

impl Listener {
    fn notify(self, sender: crate::Caller) {
        match self.notice {
            Notice::None | Notice::Signal { signal: 0, .. } => {}
            Notice::Signal { signal, value } => {
                if let Some(process) = tutti_process::find(self.process) {
                    let sender = [sender.process, sender.credentials.user.real];
                    _ = signal::send(&process, SignalInfo::message(signal, sender, value));
                }
            }
            Notice::Cookie(port, cookie) => post(&port, cookie, COOKIE_WOKEN),
        }
    }
}

/// An open queue.
pub struct QueueFile {
    /// The queue.
    pub queue: Shared<Queue>,
    /// The process that opened it.
    opener: Id,
}

fn check_name(name: &[u8]) -> Result<(), Errno> {
    match name {
        [] => Err(ENOENT),
        b"." | b".." => Err(EACCES),
        _ if name.contains(&b'/') => Err(EACCES),
        _ => Ok(()),
    }
}

fn create(credentials: &Credentials, New { mode, size, limit }: New) -> Result<Shared<Queue>, Errno> {
    let (size, most) =
        (size.unwrap_or(USUAL), if credentials.has(CAP_SYS_RESOURCE) { LARGEST } else { USUAL });
    if !(1..=most.messages).contains(&size.messages) || !(1..=most.bytes).contains(&size.bytes) {
        return Err(EINVAL);
    }
    let bytes = size.messages * (size.bytes + OVERHEAD) + size.messages.min(PRIORITIES.into()) * OVERHEAD;
    let _charge = Charge::new(credentials.user.real, bytes, limit)?;
    let (owner, group, state) =
        (credentials.user.files, credentials.group.files, Lock::new(State::default()));
    Shared::new(Queue { size, waiters: WaitQueue::new()?, owner, group, mode, state, _charge })
}

/// What `mq_open` does.
pub fn open(caller: crate::Caller, name: &[u8], flags: u32, new: New) -> Result<QueueFile, Errno> {
    check_name(name)?;
    let (mut names, credentials) = (NAMES.lock(), caller.credentials);
    let queue = match names.iter().find(|named| *named.0 == *name) {
        Some(_) if flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL => return Err(EEXIST),
        Some((_, queue)) => {
            let wanted = *[R_OK, W_OK, R_OK | W_OK].get((flags & O_ACCMODE) as usize).ok_or(EINVAL)?;
            if !credentials.may(wanted, S_IFREG | queue.mode, queue.owner, queue.group) {
                return Err(EACCES);
            }
            queue.clone()
        }
        None if flags & O_CREAT == 0 => return Err(ENOENT),
        None if names.len() >= MOST.load(Relaxed) && !credentials.has(CAP_SYS_RESOURCE) => {
            return Err(ENOSPC);
        }
        None => {
            let queue = create(credentials, new)?;
            names.try_push((try_copy(name)?, queue.clone()))?;
            queue
        }
    };
    Ok(QueueFile { queue, opener: caller.process })
}

/// What `mq_unlink` does.
pub fn unlink(credentials: &Credentials, name: &[u8]) -> Result<(), Errno> {
    check_name(name)?;
    let mut names = NAMES.lock();
    let place = names.iter().position(|named| *named.0 == *name).ok_or(ENOENT)?;
    if !credentials.owns(names[place].1.owner) {
        return Err(EACCES);
    }
    names.swap_remove(place);
    Ok(())
}

pub(crate) fn clear() {
    drop(core::mem::take(&mut *NAMES.lock()));
}

/// Counts a thread as waiting for a message, for as long as it exists.
pub struct Receiver(Shared<Queue>);

impl Receiver {
    /// One more for a queue.
    pub fn new(queue: &Shared<Queue>) -> Self {
        queue.state.lock().receivers += 1;
        Self(queue.clone())
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.0.state.lock().receivers -= 1;
    }
}

impl Queue {
    /// How many messages it has.
    pub fn length(&self) -> u64 {
        self.state.lock().messages.len() as u64
    }

    /// Adds a message behind those of its priority, if there is room.
    pub fn send(&self, caller: crate::Caller, priority: u32, text: Box<[u8]>) -> Result<(), Errno> {
        let mut state = self.state.lock();
        if state.messages.len() as u64 == self.size.messages {
            return Err(EAGAIN);
        }
        state.messages.try_reserve(1).or(Err(ENOMEM))?;
        let place = state.messages.partition_point(|message| message.0 >= priority);
        state.messages.insert(place, (priority, text));
        // A message that a thread waits for is that thread's, and nobody else hears of it.
        let listener = if state.messages.len() == state.receivers + 1 { state.listener.take() } else { None };
        drop(state);
        if let Some(listener) = listener {
            listener.notify(caller);
        }
        self.waiters.wake(READABLE);
        Ok(())
    }

    /// Takes the first message, with its priority.
    pub fn receive(&self) -> Result<(u32, Box<[u8]>), Errno> {
        let message = self.state.lock().messages.pop_front().ok_or(EAGAIN)?;
        self.waiters.wake(WRITABLE);
        Ok(message)
    }

    /// Registers the one listener that it can have.
    pub fn listen(&self, listener: Listener) -> Result<(), Errno> {
        let is_alive = |id| tutti_process::find(id).is_some_and(|process| process.thread_count() != 0);
        let mut state = self.state.lock();
        if state.listener.as_ref().is_some_and(|other| is_alive(other.process)) {
            return Err(EBUSY);
        }
        state.listener = Some(listener);
        Ok(())
    }

    /// Takes a process's registration back.
    pub fn stop_listening(&self, process: Id) {
        let listener = self.state.lock().listener.take_if(|listener| listener.process == process);
        if let Some(Listener { notice: Notice::Cookie(port, cookie), .. }) = listener {
            post(&port, cookie, COOKIE_REMOVED);
        }
    }

    /// The `POLL` bits that hold now.
    pub fn events(&self) -> u32 {
        let length = self.length();
        (if length > 0 { READABLE } else { 0 }) | if length < self.size.messages { WRITABLE } else { 0 }
    }
}

/// Sends a cookie back, with what has happened in its last byte.
fn post(port: &Port, mut cookie: Vec<u8>, news: u8) {
    cookie[COOKIE_BYTES - 1] = news;
    port.post(cookie);
}

impl FileOps for QueueFile {
    /// A line that describes the queue.
    fn read(&self, to: &mut IoBuffer, offset: u64) -> Result<usize, Errno> {
        let state = self.queue.state.lock();
        let bytes: usize = state.messages.iter().map(|message| message.1.len()).sum();
        let [kind, signal, process] =
            state.listener.as_ref().map_or([0; 3], |listener| match listener.notice {
                Notice::Signal { signal, .. } => [SIGEV_SIGNAL, signal, listener.process],
                Notice::None => [SIGEV_NONE, 0, listener.process],
                Notice::Cookie(..) => [SIGEV_THREAD, 0, listener.process],
            });
        drop(state);
        let mut line = Text::default();
        writeln!(line, "QSIZE:{bytes:<10} NOTIFY:{kind:<5} SIGNO:{signal:<5} NOTIFY_PID:{process:<6}")?;
        to.put(line.0.get(offset as usize..).unwrap_or_default())
    }

    fn is_seekable(&self) -> bool {
        true
    }

    fn poll(&self) -> u32 {
        self.queue.events()
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.queue.waiters)
    }
}

impl Drop for QueueFile {
    fn drop(&mut self) {
        self.queue.stop_listening(self.opener);
    }
}
