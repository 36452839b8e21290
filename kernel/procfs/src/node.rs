//! Inodes for entries: looking up names, listing them, and opening.

use crate::entry::{Contents, Entry, Result, Subject};
use crate::file::TextFile;
use alloc::boxed::Box;
use arrayvec::ArrayString;
use core::fmt::Write;
use core::hash::BuildHasher;
use foldhash::quality::FixedState;
use linux_raw_sys::errno::{EACCES, EINVAL, ENOENT, ENOTDIR};
use linux_raw_sys::general::{O_ACCMODE, O_RDONLY, S_IFMT};
use tutti_fs::{DirEntry, FileOps, FileSystem, Inode, Link, Node};
use tutti_memory::Shared;
use tutti_memory::fallible::try_box;

struct Generated {
    system: FileSystem,
    number: u64,
    entry: &'static Entry,
    subject: Subject,
}

/// A new inode for an entry.
pub fn inode(
    system: FileSystem,
    number: u64,
    entry: &'static Entry,
    subject: Subject,
) -> Result<Shared<Inode>> {
    let inode = Inode::numbered(system, number, entry.mode, Generated { system, number, entry, subject })?;
    inode.set_owner(subject.owner[0], subject.owner[1]);
    Ok(inode)
}

/// The id of the process whose folder an inode is.
pub fn process_of(inode: &Inode) -> Option<u32> {
    let Generated { entry, subject, .. } = inode.node()?;
    (entry.name.is_empty() && inode.is_folder() && subject.thread == 0 && subject.process != 0)
        .then_some(subject.process)
}

/// A number as a name has it: without a sign, and without zeroes in front.
fn decimal(digits: &[u8]) -> Option<u32> {
    if !matches!(digits, [b'0'] | [b'1'..=b'9', ..]) {
        return None;
    }
    str::from_utf8(digits).ok()?.parse().ok()
}

impl Generated {
    fn entries(&self) -> Result<impl Iterator<Item = &'static Entry> + use<>> {
        let Contents::Folder(parts) = self.entry.contents else { return Err(ENOTDIR) };
        Ok(parts.iter().copied().flatten())
    }

    /// A path always has the same inode number, which is how programs tell that two files are one.
    fn number_of(&self, name: &[u8]) -> u64 {
        FixedState::with_seed(self.number).hash_one(name) >> 12
    }
}

impl Node for Generated {
    fn open(&self, flags: u32) -> Result<Box<dyn FileOps>> {
        let takes_writes = matches!(self.entry.contents, Contents::Constant(_) | Contents::Text(_, Some(_)));
        if flags & O_ACCMODE != O_RDONLY && !takes_writes {
            return Err(EACCES);
        }
        match self.entry.contents {
            Contents::Own(open) => open(self.subject),
            contents => Ok(try_box(TextFile::new(contents, self.subject))?),
        }
    }

    fn lookup(&self, name: &[u8]) -> Result<Shared<Inode>> {
        for entry in self.entries()? {
            let subject = match (name.strip_prefix(entry.name.as_bytes()), &entry.numbers) {
                (Some([]), None) => Some(self.subject),
                (Some(digits), Some(numbers)) => {
                    decimal(digits).and_then(|n| (numbers.select)(self.subject, n))
                }
                _ => None,
            };
            if let Some(subject) = subject {
                return inode(self.system, self.number_of(name), entry, subject);
            }
        }
        Err(ENOENT)
    }

    /// A position has the entry's index in its upper half, and the number in its lower.
    fn list(&self, from: u64, emit: &mut dyn FnMut(DirEntry) -> bool) -> Result {
        let mut emit = |entry: &Entry, name: &str, next| {
            let (name, kind) = (name.as_bytes(), entry.mode & S_IFMT);
            emit(DirEntry { name, number: self.number_of(name), kind, next })
        };
        for (index, entry) in (0u64..).zip(self.entries()?).skip((from >> 32) as usize) {
            let Some(numbers) = &entry.numbers else {
                if !emit(entry, entry.name, (index + 1) << 32) {
                    return Ok(());
                }
                continue;
            };
            let mut lowest = from.saturating_sub(index << 32) as u32;
            while let batch @ [_, ..] = &(numbers.list)(self.subject, lowest)?[..] {
                for &number in batch {
                    let mut name = ArrayString::<32>::new();
                    write!(name, "{}{number}", entry.name).or(Err(EINVAL))?;
                    lowest = number + 1;
                    if !emit(entry, &name, index << 32 | u64::from(lowest)) {
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    fn link(&self) -> Result<Link> {
        let Contents::Link(target) = self.entry.contents else { return Err(EINVAL) };
        target(self.subject)
    }
}
