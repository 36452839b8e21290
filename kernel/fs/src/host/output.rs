//! Sends run.py what the programs left in `/out`, depth first. lib/runner/host/delivery.py takes it.
//!
//! Memory may be full by now, so the walk allocates nothing of its own.

use crate::credentials::Credentials;
use crate::data::Plain;
use crate::inode::{Content, Inode};
use crate::lower::NAME_BYTES;
use crate::path::Path;
use crate::{folder, tree};
use arrayvec::ArrayVec;
use linux_raw_sys::errno::ENXIO;
use tutti_arch::boot_info::boot;
use tutti_arch::streams::{self, Message};
use tutti_memory::names::position_of;
use tutti_memory::rcu::{self, Guard};
use tutti_memory::{Errno, IoBuffer, Shared};
use zerocopy::{Immutable, IntoBytes};

const PIECE: usize = 32 << 10;
const SECOND: i64 = 1_000_000_000;

#[derive(IntoBytes, Immutable)]
#[repr(C, packed)]
struct Entry {
    mode: u32,
    size: u64,
    modified_seconds: i64,
    modified_nanoseconds: u32,
}

/// Does that, if run.py has asked for it. No program may be running. It says whether all could be read.
#[must_use]
pub fn deliver() -> bool {
    let Some(text) = boot().archive.get("output") else { return true };
    let (guard, credentials) = (&rcu::read(), &Credentials::default());
    let root = tree::root(guard);
    let found = Path { text, start: root, root, credentials, umask: 0, resolve: 0, guard }.resolve(false);
    let Some(top) = found.ok().filter(|top| top.is_folder()) else { return true };

    let (mut folder, mut from, mut is_whole) = (top, 0, true);
    let mut complain = |name: &[u8], errno| {
        log::error!("cannot deliver '{}' of /out: error {errno}", name.escape_ascii());
        is_whole = false;
    };
    loop {
        if from == 0
            && let Err(errno) = folder::complete(folder)
        {
            complain(folder.location.get(guard).map_or(b"", |location| &location.name), errno);
        }
        if let Some((name, position)) = next_name(folder, from, guard) {
            from = position + 1;
            match send(folder, &name, guard) {
                Ok(Some(inner)) => (folder, from) = (inner, 0),
                Ok(None) => {}
                Err(errno) => complain(&name, errno),
            }
            continue;
        }
        let Some(location) = folder.location.get(guard).filter(|_| !Shared::ptr_eq(folder, top)) else {
            return is_whole;
        };
        streams::send(Message::EndOfEntry, &[], &[]);
        (folder, from) = (&location.parent, position_of(&location.name) + 1);
    }
}

fn next_name(inode: &Shared<Inode>, from: u64, guard: &Guard) -> Option<(ArrayVec<u8, NAME_BYTES>, u64)> {
    let Content::Folder(contents) = &inode.content else { return None };
    let mut next = None;
    contents.names.list(from, guard, |name, _, position| {
        next = name.try_into().ok().map(|name| (name, position));
        false
    });
    next
}

/// Sends a whole entry; or only the beginning of a folder, which it returns.
fn send<'g>(
    parent: &Shared<Inode>,
    name: &[u8],
    guard: &'g Guard,
) -> Result<Option<&'g Shared<Inode>>, Errno> {
    let inode = folder::child(parent, name, guard)?;
    let status = inode.status();
    let entry = Entry {
        mode: status.mode,
        size: status.size,
        modified_seconds: status.times[1].div_euclid(SECOND),
        modified_nanoseconds: status.times[1].rem_euclid(SECOND) as u32,
    };
    streams::send(Message::Entry, entry.as_bytes(), name);
    if let Content::Folder(_) = inode.content {
        return Ok(Some(inode));
    }
    if let Content::Link(target) = &inode.content {
        streams::send(Message::Contents, 0u64.as_bytes(), target.get().map_or(&[], |target| target));
    }
    let sent = Plain::of(inode).map_or(Ok(()), send_contents);
    streams::send(Message::EndOfEntry, &[], &[]);
    sent.map(|()| None)
}

/// Leaves out the holes.
fn send_contents(file: Plain) -> Result<(), Errno> {
    let (mut piece, mut offset) = ([0; PIECE], 0);
    loop {
        offset = match file.seek(offset, false) {
            Err(ENXIO) => return Ok(()),
            next => next?,
        };
        let bytes = file.read(&mut IoBuffer::kernel(&mut piece), offset, PIECE)?;
        streams::send(Message::Contents, offset.as_bytes(), &piece[..bytes]);
        offset += bytes as u64;
    }
}
