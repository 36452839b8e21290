//! Looking into folders, and reading what they still lack from a lower layer.
//!
//! Such a folder asks for names one by one at first. It reads its whole listing when that has happened often, when it
//! is listed, and before it loses a name. From then on it is a folder like any other, so no removed name needs a
//! marker.

use crate::hold::release;
use crate::inode::{ATTRIBUTES, Content, DirEntry, FileSystem, Folder, Inode, LISTING, Link, Location};
use crate::lower::{LowerAttributes, Origin};
use crate::report;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use linux_raw_sys::errno::{EINVAL, EIO, ENOENT, ENOTDIR};
use linux_raw_sys::general::{IN_DELETE_SELF, PATH_MAX, S_IFDIR, S_IFLNK, S_IFMT};
use tutti_memory::fallible::{TryGrow, try_box, try_copy};
use tutti_memory::rcu::{self, Guard};
use tutti_memory::{Errno, Shared};

/// After so many names that its origin does not have, a folder is read whole.
const MOST_MISSES: u32 = 24;
/// The positions of the two dots.
const DOTS: u64 = 2;

/// The inode of a name in a folder, with its attributes.
#[inline(always)]
pub fn child<'g>(parent: &Shared<Inode>, name: &[u8], guard: &'g Guard) -> Result<&'g Shared<Inode>, Errno> {
    let Content::Folder(folder) = &parent.content else { return generated_child(parent, name, guard) };
    // Read first, or the listing could be completed between a miss and this.
    let unlisted = parent.pending.load(Acquire) & LISTING != 0;
    let child = match folder.names.get(name, guard) {
        Some(child) => child,
        None if unlisted => lower_child(parent, folder, name, guard)?,
        None => return Err(ENOENT),
    };
    if child.pending.load(Acquire) & ATTRIBUTES != 0 {
        load_attributes(parent, folder, name, child)?;
    }
    Ok(child)
}

#[inline(never)]
fn generated_child<'g>(
    parent: &Shared<Inode>,
    name: &[u8],
    guard: &'g Guard,
) -> Result<&'g Shared<Inode>, Errno> {
    let Content::Node(node) = &parent.content else { return Err(ENOTDIR) };
    let child = node.lookup(name)?;
    if child.location.get(guard).is_none() {
        child.location.set(Some(Location::new(parent, name)?));
    }
    guard.keep(child)
}

#[cold]
fn lower_child<'g>(
    parent: &Shared<Inode>,
    folder: &Folder,
    name: &[u8],
    guard: &'g Guard,
) -> Result<&'g Shared<Inode>, Errno> {
    if folder.asked.load(Relaxed) >= MOST_MISSES && complete(parent).is_ok() {
        return folder.names.get(name, guard).ok_or(ENOENT);
    }
    let inode = match from_lower(parent.origin.get().ok_or(EIO)?.child(name)?) {
        Err(ENOENT) => {
            folder.asked.fetch_add(1, Relaxed);
            return Err(ENOENT);
        }
        inode => inode?,
    };
    adopt(parent, folder, name, inode, guard)?;
    folder.names.get(name, guard).ok_or(ENOENT)
}

/// Enters a name from the lower layer, unless the guest has been there first.
fn adopt(
    parent: &Shared<Inode>,
    folder: &Folder,
    name: &[u8],
    inode: Shared<Inode>,
    guard: &Guard,
) -> Result<(), Errno> {
    inode.location.set(Some(Location::new(parent, name)?));
    let mut names = folder.names.lock();
    if parent.pending.load(Acquire) & LISTING != 0 && names.get(name, guard).is_none() {
        let is_folder = inode.is_folder();
        names.insert(name, inode)?;
        parent.links.fetch_add(is_folder.into(), Relaxed);
    }
    Ok(())
}

/// An inode of which only the kind is known.
fn stub(origin: Origin, kind: u32) -> Result<Shared<Inode>, Errno> {
    let inode = Shared::new(Inode::new(FileSystem::Memory, kind, Content::of_kind(kind)?))?;
    let origin = try_box(origin)?;
    inode.origin.call_once(|| origin);
    inode.pending.store(if kind == S_IFDIR { ATTRIBUTES | LISTING } else { ATTRIBUTES }, Release);
    Ok(inode)
}

/// An inode for a file of a lower layer.
pub fn from_lower(origin: Origin) -> Result<Shared<Inode>, Errno> {
    let attributes = origin.layer.attributes(&origin.path)?;
    let inode = stub(origin, attributes.mode & S_IFMT)?;
    take_attributes(&inode, &attributes)?;
    Ok(inode)
}

/// A name that the lower layer has lost since it was listed leaves its folder, so that it can be made again.
#[cold]
fn load_attributes(parent: &Inode, folder: &Folder, name: &[u8], inode: &Shared<Inode>) -> Result<(), Errno> {
    let origin = inode.origin.get().ok_or(EIO)?;
    match origin.layer.attributes(&origin.path).and_then(|attributes| take_attributes(inode, &attributes)) {
        Err(ENOENT) => {}
        outcome => return outcome,
    }
    let (_changing, mut names) = (inode.changing.lock(), folder.names.lock());
    // Another core may have asked a moment earlier.
    if inode.pending.load(Acquire) & ATTRIBUTES == 0 {
        return Ok(());
    }
    if !inode.is_deleted() {
        names.remove(name);
        drop_link(parent, inode);
    }
    Err(ENOENT)
}

fn take_attributes(inode: &Inode, attributes: &LowerAttributes) -> Result<(), Errno> {
    let _changing = inode.changing.lock();
    if inode.pending.load(Acquire) & ATTRIBUTES == 0 {
        return Ok(());
    }
    if inode.is_deleted() {
        return Err(ENOENT);
    }
    match &inode.content {
        Content::File(data) => data.pages.set_lower(attributes.size.min(i64::MAX as u64)),
        Content::Link(target) => {
            let (origin, mut text) = (inode.origin.get().ok_or(EIO)?, [0; PATH_MAX as usize]);
            let length = origin.layer.read_link(&origin.path, &mut text)?;
            let text = try_copy(text.get(..length).ok_or(EIO)?)?;
            target.call_once(|| text);
        }
        Content::Folder(_) | Content::Node(_) => {}
    }
    inode.mode.store(inode.kind() | attributes.mode & 0o7777, Relaxed);
    inode.set_owner(attributes.user, attributes.group);
    let [accessed, modified, changed] = attributes.times;
    for (time, value) in inode.times.iter().zip([accessed, modified, changed, modified]) {
        time.store(value, Relaxed);
    }
    inode.pending.fetch_and(!ATTRIBUTES, Release);
    Ok(())
}

/// Makes sure that a folder has all the names of its origin. It must not be locked.
#[inline]
pub fn complete(inode: &Shared<Inode>) -> Result<(), Errno> {
    if inode.pending.load(Acquire) & LISTING == 0 { Ok(()) } else { read_listing(inode) }
}

#[cold]
fn read_listing(inode: &Shared<Inode>) -> Result<(), Errno> {
    let (Content::Folder(folder), Some(origin)) = (&inode.content, inode.origin.get()) else { return Ok(()) };
    // The layer cannot be asked anything else while it lists.
    let mut listing = Vec::new();
    match origin
        .layer
        .list(&origin.path, &mut |name, kind| listing.try_push((try_copy(name)?, kind & S_IFMT)))
    {
        // One that the layer has lost has no more names.
        Ok(()) | Err(ENOENT) => {}
        Err(errno) => return Err(errno),
    }
    let guard = rcu::read();
    for (name, kind) in listing {
        if folder.names.get(&name, &guard).is_some() {
            continue;
        }
        let origin = origin.child(&name)?;
        match if kind == 0 { from_lower(origin) } else { stub(origin, kind) } {
            Err(ENOENT) => {}
            child => adopt(inode, folder, &name, child?, &guard)?,
        }
        tutti_arch::calls::serve();
    }
    let _names = folder.names.lock();
    inode.pending.fetch_and(!LISTING, Release);
    Ok(())
}

/// The folder that a folder is in. The root is its own.
#[inline]
pub fn parent<'g>(folder: &'g Shared<Inode>, guard: &'g Guard) -> &'g Shared<Inode> {
    folder.location.get(guard).map_or(folder, |location| &location.parent)
}

/// Shows `emit` a folder's entries from a position on, for as long as it returns `true`.
pub fn list(inode: &Shared<Inode>, from: u64, emit: &mut dyn FnMut(DirEntry) -> bool) -> Result<(), Errno> {
    if !inode.is_folder() {
        return Err(ENOTDIR);
    }
    if inode.is_deleted() {
        return Err(ENOENT);
    }
    complete(inode)?;
    let guard = rcu::read();
    let dots = [(b".".as_slice(), inode), (b"..", parent(inode, &guard))];
    for (next, (name, inode)) in (1..).zip(dots).skip(from.min(DOTS) as usize) {
        if !emit(DirEntry { name, number: inode.number, kind: S_IFDIR, next }) {
            return Ok(());
        }
    }
    let from = from.saturating_sub(DOTS);
    match &inode.content {
        Content::Folder(folder) => folder.names.list(from, &guard, |name, child, position| {
            emit(DirEntry { name, number: child.number, kind: child.kind(), next: position + 1 + DOTS })
        }),
        Content::Node(node) => {
            node.list(from, &mut |entry| emit(DirEntry { next: entry.next + DOTS, ..entry }))?
        }
        _ => return Err(ENOTDIR),
    }
    Ok(())
}

impl Inode {
    /// The text of a symbolic link.
    pub fn read_link(&self) -> Result<Vec<u8>, Errno> {
        match &self.content {
            Content::Link(target) => Ok(try_copy(target.get().ok_or(EIO)?)?.into_vec()),
            Content::Node(node) if self.kind() == S_IFLNK => match node.link()? {
                Link::Text(text) => Ok(text),
                Link::Inode(inode) => inode.path(),
            },
            _ => Err(EINVAL),
        }
    }
}

/// Takes one name from a file, or its only one from a folder that is locked and empty.
pub(crate) fn drop_link(parent: &Inode, inode: &Shared<Inode>) {
    if inode.is_folder() {
        inode.links.store(0, Release);
        parent.links.fetch_sub(1, Relaxed);
    } else if inode.links.fetch_sub(1, AcqRel) == 1 {
        release(inode);
    }
    // A plain file lasts until it is closed.
    if !inode.is_plain_file() && inode.is_deleted() {
        report::ended(inode, IN_DELETE_SELF);
    }
    inode.touch_changed();
}
