//! A terminal's two ends as open files. Programs use the slave, and the master is its keyboard and screen.

use super::flow::TENTH;
use super::numbers;
use super::requests::{self, End};
use super::state::{State, Terminal};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use linux_raw_sys::errno::{EAGAIN, EBUSY, EIO};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::{Credentials, FileOps, READABLE};
use tutti_memory::{Errno, IoBuffer, Shared};
use tutti_sched::WaitQueue;

/// The most that one read gives, and that a write passes before others may have their turn.
const PIECE: usize = 4096;

/// Has `put` take a buffer's bytes one by one, for as long as there is room.
fn feed(
    state: &mut State,
    from: &mut IoBuffer,
    room: impl Fn(&State) -> usize,
    put: impl Fn(&mut State, u8),
) -> Result<usize, Errno> {
    let (mut bytes, mut done) = ([0; 256], 0);
    while from.remaining() > 0 && done < PIECE {
        // A byte that has been taken from the buffer cannot be put back.
        let wanted = room(state).min(bytes.len());
        let taken = if wanted == 0 { Err(EAGAIN) } else { from.take(&mut bytes[..wanted]) };
        match taken {
            Ok(count) => {
                bytes[..count].iter().for_each(|&byte| put(state, byte));
                done += count;
            }
            Err(error) if done == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(done)
}

pub struct Slave {
    terminal: Shared<Terminal>,
    may_read: bool,
    may_wait: AtomicBool,
}

impl Slave {
    pub fn open(terminal: &Shared<Terminal>, flags: u32, opener: &Credentials) -> Result<Self, Errno> {
        terminal.change(|state| {
            if state.is_locked || state.is_hung_up {
                return Err(EIO);
            }
            if state.is_exclusive && !opener.is_root() {
                return Err(EBUSY);
            }
            *state.slaves.get_or_insert(0) += 1;
            let (may_read, may_wait) = (flags & O_ACCMODE != O_WRONLY, (flags & O_NONBLOCK == 0).into());
            Ok(Self { terminal: terminal.clone(), may_read, may_wait })
        })
    }
}

impl FileOps for Slave {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        self.terminal.check_foreground(SIGTTIN)?;
        self.terminal.change(|state| {
            if state.is_hung_up || to.remaining() == 0 {
                return Ok(0);
            }
            let wanted = if self.may_wait.load(Relaxed) { to.remaining() } else { 1 };
            if !self.terminal.can_read(state, wanted) {
                let settings = state.discipline.settings();
                let polls = !settings.is_canonical()
                    && [VMIN, VTIME].map(|which| settings.character(which)) == [0, 0];
                state.awaited = to.remaining();
                return if polls { Ok(0) } else { Err(EAGAIN) };
            }
            let mut piece = [0; PIECE];
            let (bytes, keys) = state.discipline.peek(&mut piece[..to.remaining().min(PIECE)]);
            to.put(&piece[..bytes])?;
            state.discipline.consume(keys);
            state.awaited = usize::MAX;
            Ok(bytes)
        })
    }

    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        let stops_background = self.terminal.state.lock().discipline.settings().has_local(TOSTOP);
        if stops_background {
            self.terminal.check_foreground(SIGTTOU)?;
        }
        // The output has space to spare beyond what counts as room.
        let room = |state: &State| if state.takes_output() { usize::MAX } else { 0 };
        self.terminal.change(|state| match state.is_hung_up {
            true => Err(EIO),
            false => feed(state, from, room, |state, byte| state.discipline.write(byte)),
        })
    }

    fn poll(&self) -> u32 {
        self.terminal.slave_events(&self.terminal.state.lock())
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.terminal.slave_queue)
    }

    fn timeout(&self, events: u32) -> Option<u64> {
        let settings = *self.terminal.state.lock().discipline.settings();
        let is_timed = events == READABLE && !settings.is_canonical() && settings.character(VMIN) == 0;
        is_timed.then_some(u64::from(settings.character(VTIME)) * TENTH)
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        requests::handle(&self.terminal, End::Slave { may_read: self.may_read }, request, argument)
    }

    fn set_flags(&self, flags: u32) {
        self.may_wait.store(flags & O_NONBLOCK == 0, Relaxed);
    }
}

impl Drop for Slave {
    fn drop(&mut self) {
        self.terminal.change(|state| state.slaves = state.slaves.map(|open| open - 1));
    }
}

pub struct Master(Shared<Terminal>);

impl Master {
    /// That of a new pseudo-terminal.
    pub fn open(owner: &Credentials) -> Result<Self, Errno> {
        numbers::create(owner).map(Self)
    }
}

impl FileOps for Master {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        if to.remaining() == 0 {
            return Ok(0);
        }
        self.0.change(|state| {
            if let Some(status @ 1..) = state.status {
                to.put(&[status])?;
                state.status = Some(0);
                return Ok(1);
            }
            let shown = &mut state.discipline.output.bytes;
            if shown.is_empty() {
                return Err(if state.slaves == Some(0) { EIO } else { EAGAIN });
            }
            let header = if state.status.is_some() { to.put(&[TIOCPKT_DATA as u8])? } else { 0 };
            let (first, second) = shown.as_slices();
            let bytes = to.put(first)? + to.put(second)?;
            shown.drain(..bytes);
            Ok(header + bytes)
        })
    }

    fn write(&self, from: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        self.0.change(|state| {
            feed(state, from, |state| state.discipline.room(), |state, key| self.0.press(state, key))
        })
    }

    fn poll(&self) -> u32 {
        self.0.state.lock().master_events()
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.0.master_queue)
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        requests::handle(&self.0, End::Master, request, argument)
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        numbers::remove(self.0.device[1]);
        self.0.change(State::hang_up);
    }
}
