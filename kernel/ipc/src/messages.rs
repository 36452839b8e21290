//! System V message queues.

use crate::object::{Caller, Object, Table, now};
use crate::permissions::{Permissions, READ, WRITE};
use alloc::boxed::Box;
use alloc::collections::VecDeque;
use linux_raw_sys::errno::{E2BIG, EAGAIN, EINVAL, ENOMEM, EPERM};
use linux_raw_sys::general::CAP_SYS_RESOURCE;
use tutti_memory::Errno;
use tutti_memory::fallible::Text;
use tutti_sched::Id;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most queues, at first.
const MOST: usize = 32_000;
/// The longest message.
pub const LONGEST: usize = 8192;
/// The bytes that a queue holds, unless root gives it more.
pub const CAPACITY: u64 = 16_384;
/// A flag of `msgrcv`: a message that is too long is cut short.
const TRUNCATE: u32 = 0o10000;
/// Another: any type but the one that is named.
pub const EXCEPT: u32 = 0o20000;
/// Another: the number is a place in the queue, and the message stays there.
pub const COPY: u32 = 0o40000;

/// All queues.
pub static TABLE: Table<Queue> = Table::new(MOST);

/// A queue.
pub struct Queue {
    /// Each with its type.
    messages: VecDeque<(i64, Box<[u8]>)>,
    status: Status,
}

/// Linux's `struct msqid64_ds`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Status {
    permissions: Permissions,
    sent: u64,
    received: u64,
    changed: u64,
    /// Those of all its messages.
    pub bytes: u64,
    /// Their number.
    pub messages: u64,
    capacity: u64,
    last_sender: Id,
    last_receiver: Id,
    _unused: [u64; 2],
}

/// What `msgget` does.
pub fn open(caller: Caller, key: u32, flags: u32) -> Result<u32, Errno> {
    let status = Status { capacity: CAPACITY, ..Status::default() };
    TABLE.open(caller, [key, flags], |_| true, || Ok(Queue { messages: VecDeque::new(), status }))
}

/// What /proc/sysvipc/msg has.
pub fn list(out: &mut Text) -> Result<(), Errno> {
    out.push(b"       key      msqid perms      cbytes       qnum lspid lrpid   uid   gid  cuid  cgid")?;
    out.push(b"      stime      rtime      ctime\n")?;
    TABLE.iter().try_for_each(|queue| {
        let state = queue.state.lock();
        state.permissions.show_name(queue.id, out)?;
        let Status { bytes, messages, last_sender, last_receiver, sent, received, .. } = state.value.status;
        write!(out, "  {bytes:10}  {messages:10} {last_sender:5} {last_receiver:5}")?;
        state.permissions.show_owners(out)?;
        writeln!(out, " {sent:10} {received:10} {:10}", state.changed)
    })
}

/// The place of the message that `msgrcv` takes, among messages of these types.
fn choose(mut types: impl Iterator<Item = i64>, wanted: i64, flags: u32) -> Option<usize> {
    match wanted {
        _ if flags & COPY != 0 => usize::try_from(wanted).ok().filter(|&place| types.nth(place).is_some()),
        0 => types.next().map(|_| 0),
        1.. => types.position(|kind| (kind == wanted) == (flags & EXCEPT == 0)),
        _ => {
            let low_enough =
                types.enumerate().filter(|(_, kind)| kind.unsigned_abs() <= wanted.unsigned_abs());
            low_enough.min_by_key(|&(_, kind)| kind).map(|(place, _)| place)
        }
    }
}

impl Object<Queue> {
    /// Adds a message, if there is room.
    pub fn send(&self, caller: Caller, kind: i64, text: Box<[u8]>) -> Result<(), Errno> {
        self.with(caller, WRITE, |state| {
            let Queue { messages, status } = &mut state.value;
            // Empty messages take memory too.
            if status.bytes + text.len() as u64 > status.capacity || status.messages >= status.capacity {
                return Err(EAGAIN);
            }
            messages.try_reserve(1).or(Err(ENOMEM))?;
            (status.bytes, status.messages) = (status.bytes + text.len() as u64, status.messages + 1);
            (status.sent, status.last_sender) = (now(), caller.process);
            messages.push_back((kind, text));
            Ok(())
        })?;
        self.wake();
        Ok(())
    }

    /// Gives `deliver` the type and up to `room` bytes of a message, and removes that. Returns how many bytes.
    pub fn receive(
        &self,
        caller: Caller,
        (wanted, flags, room): (i64, u32, usize),
        deliver: impl FnOnce(i64, &[u8]) -> Result<(), Errno>,
    ) -> Result<usize, Errno> {
        let delivered = self.with(caller, READ, |state| {
            let Queue { messages, status } = &mut state.value;
            let place = choose(messages.iter().map(|message| message.0), wanted, flags).ok_or(EAGAIN)?;
            let (kind, text) = &messages[place];
            let bytes = text.len();
            if bytes > room && flags & TRUNCATE == 0 {
                return Err(E2BIG);
            }
            if bytes > room && flags & COPY != 0 {
                return Err(EINVAL);
            }
            deliver(*kind, &text[..bytes.min(room)])?;
            if flags & COPY == 0 {
                messages.remove(place);
                (status.bytes, status.messages) = (status.bytes - bytes as u64, status.messages - 1);
                (status.received, status.last_receiver) = (now(), caller.process);
            }
            Ok(bytes.min(room))
        })?;
        self.wake();
        Ok(delivered)
    }

    /// Its status, for a caller that may read it or need not.
    pub fn status(&self, caller: Caller, is_checked: bool) -> Result<Status, Errno> {
        self.with(caller, if is_checked { READ } else { 0 }, |state| {
            Ok(Status { permissions: state.permissions, changed: state.changed, ..state.value.status })
        })
    }

    /// What `IPC_SET` does.
    pub fn set_status(&self, caller: Caller, new: &Status) -> Result<(), Errno> {
        if new.capacity > CAPACITY && !caller.credentials.has(CAP_SYS_RESOURCE) {
            return Err(EPERM);
        }
        self.set_permissions(caller, &new.permissions)?;
        self.state.lock().value.status.capacity = new.capacity;
        self.wake();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_chooses_the_message() {
        let place = |wanted, flags| choose([5, 3, 9, 3].into_iter(), wanted, flags);
        assert_eq!([0, 3, 4].map(|wanted| place(wanted, 0)), [Some(0), Some(1), None]);
        assert_eq!([-2, -5, i64::MIN].map(|wanted| place(wanted, 0)), [None, Some(1), Some(1)]);
        assert_eq!([5, 3].map(|wanted| place(wanted, EXCEPT)), [Some(1), Some(0)]);
        assert_eq!([3, 4, -1].map(|wanted| place(wanted, COPY)), [Some(3), None, None]);
    }
}
