//! A file of any kind, apart from its names.
//!
//! An inode's memory may outlive it by a grace period, so its contents are freed by a count of their own: when it
//! has no name and is not open.

use crate::credentials::Credentials;
use crate::leases::Leases;
use crate::locks::Locks;
use crate::lower::Origin;
use crate::marks::Marks;
use crate::ops::FileOps;
use crate::volume::Volume;
use crate::xattrs::Xattrs;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::any::Any;
use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU8, AtomicU32, AtomicU64};
use linux_raw_sys::errno::{EACCES, EINVAL, ENOTDIR, ENXIO};
use linux_raw_sys::general::*;
use spin::Once;
use tutti_arch::{Lock, clock, per_core};
use tutti_memory::fallible::{TryGrow, try_box, try_copy};
use tutti_memory::names::Names;
use tutti_memory::pages::Pages;
use tutti_memory::rcu::{self, RcuBox, RcuCell};
use tutti_memory::{Errno, Shared};
use tutti_sched::WaitQueue;

/// What a file is part of, as far as programs can tell.
#[derive(Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum FileSystem {
    /// The tree itself, with the host's files in it.
    Memory = 1,
    Proc,
    Sys,
    Devices,
    Terminals,
    Pipes,
    Sockets,
    Anonymous,
}

/// What an inode does that is not a plain file, folder or link. The inode's mode says which methods apply.
pub trait Node: Any + Send + Sync {
    /// Opens it, unless it is a folder.
    fn open(&self, _flags: u32) -> Result<Box<dyn FileOps>, Errno> {
        Err(ENXIO)
    }

    /// A name in a folder. It may make a new inode each time.
    fn lookup(&self, _name: &[u8]) -> Result<Shared<Inode>, Errno> {
        Err(ENOTDIR)
    }

    /// Shows `emit` a folder's entries but for the two dots, from a position on, for as long as it returns `true`.
    fn list(&self, _from: u64, _emit: &mut dyn FnMut(DirEntry) -> bool) -> Result<(), Errno> {
        Err(ENOTDIR)
    }

    /// Where a link leads.
    fn link(&self) -> Result<Link, Errno> {
        Err(EINVAL)
    }

    /// A device's major and minor number.
    fn device(&self) -> [u32; 2] {
        [0, 0]
    }

    /// The size that `stat` gives.
    fn size(&self) -> u64 {
        0
    }

    /// What stands for its path if it has none, such as `[eventfd]`.
    fn label(&self) -> &'static str {
        ""
    }
}

/// A special file that cannot be opened, with its device number.
pub struct Inert(pub [u32; 2]);

impl Node for Inert {
    fn device(&self) -> [u32; 2] {
        self.0
    }
}

/// Where a generated link leads.
pub enum Link {
    /// To a path.
    Text(Vec<u8>),
    /// Straight to a file, whatever has become of its names.
    Inode(Shared<Inode>),
}

/// A name in a folder's listing.
pub struct DirEntry<'a> {
    /// The name.
    pub name: &'a [u8],
    /// Its inode's number.
    pub number: u64,
    /// Its `S_IFMT` bits.
    pub kind: u32,
    /// The position from which the listing goes on after it, at most 2^62.
    pub next: u64,
}

/// A file. Most of it is only read, so it shares no line with a neighbour that is written.
#[repr(align(64))]
pub struct Inode {
    pub(crate) content: Content,
    pub(crate) mode: AtomicU32,
    /// What has yet to be read from its origin: [`ATTRIBUTES`] and [`LISTING`].
    pub(crate) pending: AtomicU8,
    /// What it is part of.
    pub system: FileSystem,
    /// The minor number of that part's device. Each mount has its own.
    pub system_number: u32,
    /// Its `FS_*_FL` flags, and [`ON_VOLUME`].
    pub(crate) flags: AtomicU32,
    /// The mount that a program has made, if it is on one.
    pub volume: Option<Shared<Volume>>,
    /// Its number.
    pub number: u64,
    pub(crate) user: AtomicU32,
    pub(crate) group: AtomicU32,
    pub(crate) links: AtomicU32,
    /// Its open files, and one for having a name.
    pub(crate) holds: AtomicU32,
    /// Of its last access, modification and change, and of its birth, in nanoseconds since 1970.
    pub(crate) times: [AtomicI64; 4],
    /// Its latest name.
    pub(crate) location: RcuCell<Location>,
    pub(crate) origin: Once<Box<Origin>>,
    /// Taken to write to it, and to change its attributes. No page fault takes it.
    pub(crate) changing: Lock<()>,
    extras: Once<Box<Extras>>,
}

pub(crate) const ATTRIBUTES: u8 = 1;
pub(crate) const LISTING: u8 = 2;
/// With it among the flags, one look shows whether a file has any restrictions.
pub(crate) const ON_VOLUME: u32 = 1 << 31;

pub(crate) enum Content {
    File(Data),
    Folder(Folder),
    Link(Once<Box<[u8]>>),
    Node(Box<dyn Node>),
}

#[derive(Default)]
pub(crate) struct Data {
    pub pages: Pages,
    /// The `F_SEAL` bits.
    pub seals: AtomicU32,
    pub mappings: AtomicU32,
    /// Those through which it can be written.
    pub writable_mappings: AtomicU32,
    /// The open files that can write to it, or minus those that it runs from. It never has both.
    pub writers: AtomicI32,
    /// Whether it is among the files whose pages may be evicted.
    pub cached: AtomicBool,
    /// Whether it may get a name though it has none.
    pub linkable: AtomicBool,
    /// The pages that its volume knows it to have.
    pub counted: AtomicU64,
}

pub(crate) struct Folder {
    pub names: Names<Shared<Inode>>,
    /// The names that have been asked of its origin one by one.
    pub asked: AtomicU32,
}

pub(crate) struct Location {
    pub parent: Shared<Inode>,
    pub name: Box<[u8]>,
}

/// What few files have.
pub struct Extras {
    /// Its advisory locks.
    pub locks: Lock<Locks>,
    pub(crate) leases: Lock<Leases>,
    /// Those who wait for a lock or a lease to go.
    pub unlocked: WaitQueue,
    /// Its extended attributes.
    pub xattrs: Lock<Xattrs>,
    pub(crate) marks: Marks,
}

/// Each core numbers inodes from a range of its own.
fn next_number() -> u64 {
    const BATCH: u64 = 4096;
    static UNUSED: AtomicU64 = AtomicU64::new(1);
    per_core! {
        static NUMBERS: CoreLocal<Range<u64>> = 0..0;
    }
    let mut numbers = NUMBERS.borrow_mut();
    if numbers.is_empty() {
        let first = UNUSED.fetch_add(BATCH, Relaxed);
        *numbers = first..first + BATCH;
    }
    numbers.start += 1;
    numbers.start - 1
}

impl Content {
    /// An empty one for the `S_IFMT` bits of a mode.
    pub fn of_kind(mode: u32) -> Result<Self, Errno> {
        Ok(match mode & S_IFMT {
            S_IFREG => Self::File(Data { seals: F_SEAL_SEAL.into(), ..Data::default() }),
            S_IFDIR => Self::Folder(Folder { names: Names::new()?, asked: 0.into() }),
            S_IFLNK => Self::Link(Once::new()),
            _ => Self::Node(try_box(Inert([0, 0]))?),
        })
    }
}

impl Location {
    pub fn new(parent: &Shared<Inode>, name: &[u8]) -> Result<RcuBox<Self>, Errno> {
        RcuBox::new(Self { name: try_copy(name)?, parent: parent.clone() })
    }
}

impl Inode {
    /// One that is root's, and counts as having a name.
    #[inline]
    pub(crate) fn new(system: FileSystem, mode: u32, content: Content) -> Self {
        let now = clock::realtime() as i64;
        Self {
            content,
            mode: mode.into(),
            pending: 0.into(),
            system,
            system_number: system as u32,
            flags: 0.into(),
            volume: None,
            number: next_number(),
            user: 0.into(),
            group: 0.into(),
            links: if mode & S_IFMT == S_IFDIR { 2 } else { 1 }.into(),
            holds: 1.into(),
            times: [now; 4].map(AtomicI64::new),
            location: RcuCell::empty(),
            origin: Once::new(),
            changing: Lock::new(()),
            extras: Once::new(),
        }
    }

    pub(crate) fn put_on(&mut self, system_number: u32, volume: Shared<Volume>) {
        (self.system_number, self.volume) = (system_number, Some(volume));
        *self.flags.get_mut() |= ON_VOLUME;
    }

    /// Whether both are on one file system.
    #[inline]
    pub fn is_beside(&self, other: &Self) -> bool {
        self.system_number == other.system_number
    }

    /// Whether it is a folder with nothing of its file system above it.
    pub fn is_mount_root(&self) -> bool {
        self.is_folder()
            && self.location.get(&rcu::read()).is_none_or(|location| !location.parent.is_beside(self))
    }

    /// Tells its volume how many pages it has now.
    #[inline]
    pub(crate) fn count_pages(&self) {
        if let (Some(volume), Some(data)) = (&self.volume, self.data()) {
            let pages = data.pages.count();
            volume.pages.fetch_add(pages.wrapping_sub(data.counted.swap(pages, Relaxed)), Relaxed);
        }
    }

    /// One whose behaviour is a node's.
    pub fn special(system: FileSystem, mode: u32, node: impl Node) -> Result<Shared<Self>, Errno> {
        Shared::new(Self::new(system, mode, Content::Node(try_box(node)?)))
    }

    /// The same with a chosen number, for a file that is made anew on each look-up.
    pub fn numbered(
        system: FileSystem,
        number: u64,
        mode: u32,
        node: impl Node,
    ) -> Result<Shared<Self>, Errno> {
        let mut inode = Self::new(system, mode, Content::Node(try_box(node)?));
        inode.number = number;
        Shared::new(inode)
    }

    /// Its kind and permissions.
    #[inline]
    pub fn mode(&self) -> u32 {
        self.mode.load(Relaxed)
    }

    /// Its `S_IFMT` bits.
    #[inline]
    pub fn kind(&self) -> u32 {
        self.mode() & S_IFMT
    }

    /// Whether it is a folder.
    #[inline]
    pub fn is_folder(&self) -> bool {
        self.kind() == S_IFDIR
    }

    /// Whether it has lost its last name.
    #[inline]
    pub fn is_deleted(&self) -> bool {
        self.links.load(Acquire) == 0
    }

    /// Its node, if it has one of this type.
    pub fn node<T: Node>(&self) -> Option<&T> {
        let Content::Node(node) = &self.content else { return None };
        (&**node as &dyn Any).downcast_ref()
    }

    #[inline]
    pub(crate) fn data(&self) -> Option<&Data> {
        if let Content::File(data) = &self.content { Some(data) } else { None }
    }

    /// Whether it is a file whose contents are in memory, or can be brought there.
    #[inline]
    pub fn is_plain_file(&self) -> bool {
        self.data().is_some()
    }

    /// Gives it an owner and a group, whoever asks.
    pub fn set_owner(&self, user: u32, group: u32) {
        self.user.store(user, Relaxed);
        self.group.store(group, Relaxed);
    }

    /// Fails with `EACCES` unless its mode allows all of `wanted`, which is made of `R_OK`, `W_OK` and `X_OK`.
    #[inline]
    pub fn check(&self, credentials: &Credentials, wanted: u32) -> Result<(), Errno> {
        if self.is_restricted() {
            self.check_restrictions(wanted)?;
        }
        let (user, group) = (self.user.load(Relaxed), self.group.load(Relaxed));
        if credentials.may(wanted, self.mode(), user, group) { Ok(()) } else { Err(EACCES) }
    }

    #[inline]
    pub(crate) fn is_restricted(&self) -> bool {
        self.flags.load(Relaxed) != 0
    }

    /// Notes a change to its attributes.
    pub fn touch_changed(&self) {
        self.times[2].store(clock::realtime() as i64, Relaxed);
    }

    /// Notes a change to its contents.
    #[inline]
    pub fn touch_modified(&self) {
        let now = clock::realtime() as i64;
        self.times[1].store(now, Relaxed);
        self.times[2].store(now, Relaxed);
    }

    /// Notes a read, but only the first after a change, so that readers share no line.
    #[inline]
    pub(crate) fn touch_accessed(&self) {
        if self.times[0].load(Relaxed) <= self.times[2].load(Relaxed) && !self.keeps_access_time() {
            self.times[0].store(clock::realtime() as i64, Relaxed);
        }
    }

    /// What few files have, if it has ever had any.
    #[inline]
    pub fn extras(&self) -> Option<&Extras> {
        self.extras.get().map(|extras| &**extras)
    }

    /// The same, made if need be.
    pub fn make_extras(&self) -> Result<&Extras, Errno> {
        if let Some(extras) = self.extras() {
            return Ok(extras);
        }
        let (locks, xattrs) = (Lock::new(Locks::default()), Lock::new(Xattrs::default()));
        let (leases, marks) = (Lock::new(Leases::default()), Marks::new());
        let extras = try_box(Extras { locks, leases, xattrs, marks, unlocked: WaitQueue::new()? })?;
        Ok(self.extras.call_once(|| extras))
    }

    /// The path of its latest name, or what /proc shows for a file that has none.
    pub fn path(&self) -> Result<Vec<u8>, Errno> {
        let mut text = tutti_memory::fallible::Text::default();
        match (self.system, &self.content) {
            (FileSystem::Pipes, _) => write!(text, "pipe:[{}]", self.number)?,
            (FileSystem::Sockets, _) => write!(text, "socket:[{}]", self.number)?,
            (FileSystem::Anonymous, Content::Node(node)) => write!(text, "anon_inode:{}", node.label())?,
            _ => text.0 = self.path_below(None)?,
        }
        if self.is_deleted() {
            text.push(b" (deleted)")?;
        }
        Ok(text.0)
    }

    /// Its path as seen from a root, or from the real one.
    pub fn path_below(&self, root: Option<&Self>) -> Result<Vec<u8>, Errno> {
        let (guard, mut backwards, mut inode) = (rcu::read(), Vec::new(), self);
        while root.is_none_or(|root| !core::ptr::eq(root, inode))
            && let Some(Location { parent, name }) = inode.location.get(&guard)
        {
            if backwards.len() + name.len() >= PATH_MAX as usize {
                return Err(linux_raw_sys::errno::ENAMETOOLONG);
            }
            backwards.try_make_room(name.len() + 1)?;
            backwards.extend(name.iter().rev().chain(b"/"));
            inode = parent;
        }
        if backwards.is_empty() {
            backwards.try_push(b'/')?;
        }
        backwards.reverse();
        Ok(backwards)
    }
}
