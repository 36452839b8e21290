//! Control messages: from a program's buffer to ancillary data, and back.

use crate::error::{SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::{CAP_SETGID, CAP_SETUID, CAP_SYS_ADMIN, RLIMIT_NOFILE};
use linux_raw_sys::net::*;
use tutti_arch::UserAddr;
use tutti_fs::Ids;
use tutti_memory::fallible::{TryGrow, try_filled};
use tutti_memory::{Errno, rcu};
use tutti_net::address::Family;
use tutti_net::{Ancillary, Attached, Credentials, Right, Socket};
use tutti_process::Current;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's limits, on the buffer and on the descriptors of one message.
const LONGEST: u64 = 128 << 10;
const MOST_RIGHTS: usize = 253;

/// Linux's `struct cmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    length: usize,
    level: u32,
    kind: u32,
}

const HEADER: usize = size_of::<Header>();

/// Reads the control messages that a program sends.
pub fn read(current: &Current, socket: &Socket, address: UserAddr, bytes: u64) -> SyscallResult<Attached> {
    ensure(bytes <= LONGEST, ENOBUFS)?;
    let (mut buffer, mut ancillary) = (try_filled(bytes as usize, || 0)?, None);
    current.read_bytes(address, &mut buffer)?;
    let mut rest = &buffer[..];
    while let Ok((header, _)) = Header::read_from_prefix(rest) {
        let data = rest.get(HEADER..header.length).ok_or(EINVAL)?;
        match (header.level, header.kind) {
            (SOL_SOCKET, SCM_RIGHTS | SCM_CREDENTIALS) if socket.family() != Family::Unix => {}
            (SOL_SOCKET, SCM_RIGHTS) => add_rights(current, data, Ancillary::of(&mut ancillary)?)?,
            (SOL_SOCKET, SCM_CREDENTIALS) => {
                Ancillary::of(&mut ancillary)?.credentials = Some(claim(current, data)?)
            }
            (SOL_SOCKET, _) => return fail(EINVAL),
            (level, kind) => socket.take_control(level, kind, data, &mut ancillary)?,
        }
        rest = rest.get(header.length.next_multiple_of(8)..).unwrap_or_default();
    }
    Ok(ancillary)
}

fn add_rights(current: &Current, data: &[u8], ancillary: &mut Ancillary) -> SyscallResult<()> {
    let (descriptors, _) = data.as_chunks();
    ensure(ancillary.rights.len() + descriptors.len() <= MOST_RIGHTS, EINVAL)?;
    for &descriptor in descriptors {
        let file = current.files().get_any(u32::from_ne_bytes(descriptor))?;
        ancillary.rights.try_push(Socket::right_to(file)?)?;
    }
    Ok(())
}

/// Only root may claim to be another.
fn claim(current: &Current, data: &[u8]) -> SyscallResult<Credentials> {
    let (claimed, guard) = (Credentials::read_from_bytes(data).or(Err(EINVAL))?, rcu::read());
    ensure(claimed.uid != u32::MAX && claimed.gid != u32::MAX, EINVAL)?;
    let own = current.credentials(&guard);
    let has = |ids: Ids, id| [ids.real, ids.effective, ids.saved].contains(&id);
    ensure(claimed.pid == current.process().id || own.has(CAP_SYS_ADMIN), EPERM)?;
    ensure(has(own.user, claimed.uid) || own.has(CAP_SETUID), EPERM)?;
    ensure(has(own.group, claimed.gid) || own.has(CAP_SETGID), EPERM)?;
    Ok(claimed)
}

/// A program's buffer for the control messages that it receives.
pub struct Writer<'a> {
    current: &'a Current,
    start: UserAddr,
    room: usize,
    pub used: usize,
    /// Whether something did not fit.
    pub is_truncated: bool,
}

impl<'a> Writer<'a> {
    pub fn new(current: &'a Current, start: UserAddr, room: u64) -> Self {
        Self {
            current,
            start,
            room: if start.is_null() { 0 } else { room as usize },
            used: 0,
            is_truncated: false,
        }
    }

    /// Writes all that came with a message.
    pub fn write(&mut self, socket: &Socket, ancillary: Option<&Ancillary>, close_on_exec: bool) {
        // The message has been taken, so as on Linux a bad buffer cannot fail the call.
        let mut result = socket.give_control(ancillary, |level, kind, data| self.put(level, kind, data));
        if let Some(ancillary) = ancillary.filter(|ancillary| !ancillary.rights.is_empty()) {
            result = result.and(self.put_rights(&ancillary.rights, close_on_exec));
        }
        self.is_truncated |= result.is_err();
    }

    fn data(&self) -> UserAddr {
        self.start.offset((self.used + HEADER) as u64)
    }

    /// The room for the next message's data, if there is room for its header.
    fn data_room(&self) -> Result<usize, Errno> {
        (self.room - self.used).checked_sub(HEADER).ok_or(ENOSPC)
    }

    fn finish(&mut self, level: u32, kind: u32, bytes: usize) -> Result<(), Errno> {
        self.current
            .write(self.start.offset(self.used as u64), &Header { length: HEADER + bytes, level, kind })?;
        self.used = self.room.min(self.used + HEADER + bytes.next_multiple_of(8));
        Ok(())
    }

    fn put(&mut self, level: u32, kind: u32, data: &[u8]) -> Result<(), Errno> {
        let bytes = data.len().min(self.data_room()?);
        self.is_truncated |= bytes < data.len();
        self.current.write_bytes(self.data(), &data[..bytes])?;
        self.finish(level, kind, bytes)
    }

    /// The files that find no room here, or no descriptor, are closed.
    fn put_rights(&mut self, rights: &[Right], close_on_exec: bool) -> Result<(), Errno> {
        let (fitting, mut count) = (self.data_room()? / size_of::<u32>(), 0);
        for file in rights.iter().take(fitting).filter_map(Right::file) {
            let Ok(number) = self.current.files().reserve(0, self.current.process().limit(RLIMIT_NOFILE))
            else {
                break;
            };
            if self.current.write(self.data().offset(4 * count as u64), &number.number()).is_err() {
                break;
            }
            number.install(file, close_on_exec);
            count += 1;
        }
        self.is_truncated |= count < rights.len();
        if count == 0 { Ok(()) } else { self.finish(SOL_SOCKET, SCM_RIGHTS, 4 * count) }
    }
}
