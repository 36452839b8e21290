//! Making and removing names. All that can fail comes before the one entry in the log.
//!
//! A core that holds a folder's lock may wait only for that of a folder inside it.

use crate::folder::{self, drop_link};
use crate::hold::{hold, release};
use crate::inode::{Content, FileSystem, Folder, Inode, Location, Node};
use crate::marks::anybody_listens;
use crate::path::{Last, Path};
use crate::report;
use crate::restrictions::INHERITED;
use alloc::boxed::Box;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use spin::Once;
use tutti_memory::fallible::try_copy;
use tutti_memory::names::LockedNames;
use tutti_memory::{Errno, Shared};

pub(crate) type Locked<'a> = LockedNames<'a, Shared<Inode>>;

/// The most names that a file may have.
const MOST_LINKS: u32 = 65_000;

/// A file to make.
pub enum New<'a> {
    /// An empty plain file or folder, as the mode says.
    Empty,
    /// A symbolic link with this target.
    Link(&'a [u8]),
    /// A FIFO, a device or a socket.
    Special(Box<dyn Node>),
}

/// The names of a folder that can change.
pub(crate) fn changeable(inode: &Inode) -> Result<&Folder, Errno> {
    if let Content::Folder(folder) = &inode.content { Ok(folder) } else { Err(EPERM) }
}

impl<'g> Path<'g> {
    /// Makes a file with this kind and these permissions, less the umask, and returns it.
    pub fn make(&self, mode: u32, new: New) -> Result<Shared<Inode>, Errno> {
        let last = self.vacant(mode & S_IFMT == S_IFDIR)?;
        let inode = self.new_inode(last.folder, mode, new)?;
        self.add_name(last, &inode, true)?;
        Ok(inode)
    }

    /// The last name, which must not exist yet and must be one that the caller may make.
    fn vacant(&self, for_folder: bool) -> Result<Last<'g>, Errno> {
        let last = self.last()?;
        match self.step(last.folder, last.name) {
            Ok(_) => Err(EEXIST),
            Err(ENOENT) if for_folder || !last.slash => self.may_add_to(last.folder).and(Ok(last)),
            Err(errno) => Err(errno),
        }
    }

    pub(crate) fn may_add_to(&self, folder: &Inode) -> Result<(), Errno> {
        if folder.is_deleted() || folder.system == FileSystem::Proc {
            return Err(ENOENT);
        }
        folder.check(self.credentials, W_OK | X_OK)
    }

    /// An inode that is to be in a folder, with its owner and group.
    pub(crate) fn new_inode(&self, folder: &Inode, mut mode: u32, new: New) -> Result<Shared<Inode>, Errno> {
        let mut group = self.credentials.group.files;
        if folder.mode() & S_ISGID != 0 {
            group = folder.group.load(Relaxed);
            if mode & S_IFMT == S_IFDIR {
                mode |= S_ISGID;
            } else if mode & S_IXGRP != 0
                && !self.credentials.has(CAP_FSETID)
                && !self.credentials.is_in_group(group)
            {
                mode &= !S_ISGID;
            }
        }
        let (mode, content) = match new {
            New::Empty => (mode & !self.umask, Content::of_kind(mode)?),
            New::Link(target) => (mode, Content::Link(Once::initialized(try_copy(target)?))),
            New::Special(node) => (mode & !self.umask, Content::Node(node)),
        };
        let mut inode = Inode::new(folder.system, mode, content);
        if folder.is_restricted() {
            *inode.flags.get_mut() = folder.flags() & INHERITED;
            if let Some(volume) = &folder.volume {
                inode.put_on(folder.system_number, volume.clone());
            }
        }
        inode.set_owner(self.credentials.user.files, group);
        Shared::new(inode)
    }

    /// Enters a name that its inode counts already. Unless the file `is_new`, its count of names has changed.
    pub(crate) fn add_name(&self, last: Last, inode: &Shared<Inode>, is_new: bool) -> Result<(), Errno> {
        let location = Location::new(last.folder, last.name)?;
        let mut names = changeable(last.folder)?.names.lock();
        if last.folder.is_deleted() {
            return Err(ENOENT);
        }
        if names.get(last.name, self.guard).is_some() {
            return Err(EEXIST);
        }
        if inode.is_folder() {
            // It has to know its parent before a walk can reach it.
            inode.location.set(Some(location));
            names.insert(last.name, inode.clone())?;
            last.folder.links.fetch_add(1, Relaxed);
        } else {
            names.insert(last.name, inode.clone())?;
            inode.location.set(Some(location));
        }
        last.folder.touch_modified();
        if !is_new {
            report::own(inode, IN_ATTRIB);
        }
        report::entry((last.folder, last.name), inode, IN_CREATE);
        Ok(())
    }

    /// Makes this one more name of a file. One that has none may get one only if `O_TMPFILE` made it so.
    pub fn link(&self, inode: &Shared<Inode>) -> Result<(), Errno> {
        let last = self.vacant(false)?;
        if !inode.is_beside(last.folder) {
            return Err(EXDEV);
        }
        if inode.is_folder() {
            return Err(EPERM);
        }
        inode.check_unprotected()?;
        // This hold becomes the one for having a name, if it has none.
        if !hold(inode) {
            return Err(ENOENT);
        }
        let linkable = inode.data().is_some_and(|data| data.linkable.load(Relaxed));
        let add = |links| (links < MOST_LINKS && (links != 0 || linkable)).then_some(links + 1);
        let counted = inode.links.fetch_update(AcqRel, Acquire, add);
        if counted != Ok(0) {
            release(inode);
        }
        counted.map_err(|links| if links == 0 { ENOENT } else { EMLINK })?;
        let added = self.add_name(last, inode, false);
        if added.is_err() {
            drop_link(last.folder, inode);
        } else if let Some(data) = inode.data() {
            data.linkable.store(false, Relaxed);
        }
        inode.touch_changed();
        added
    }

    /// Whether the caller may take this file's name out of this folder.
    pub(crate) fn may_remove(&self, folder: &Inode, inode: &Inode) -> Result<(), Errno> {
        folder.check(self.credentials, W_OK | X_OK)?;
        if folder.mode() & S_ISVTX != 0 && folder.check_owner(self.credentials).is_err() {
            inode.check_owner(self.credentials)?;
        }
        if !inode.is_beside(folder) {
            return Err(EBUSY);
        }
        folder.check_unprotected().and(inode.check_unprotected())
    }

    /// Removes the name of an empty folder if `is_folder`, and otherwise that of any other file. Unless the folder
    /// has yet to be read from a lower layer, it never allocates.
    pub fn remove(&self, is_folder: bool) -> Result<(), Errno> {
        let last = self.last()?;
        match last.name {
            _ if last.is_entry() => {}
            _ if !is_folder => return Err(EISDIR),
            b"." => return Err(EINVAL),
            b".." => return Err(ENOTEMPTY),
            _ => return Err(EBUSY),
        }
        last.folder.check_mount_writable()?;
        loop {
            let inode = folder::child(last.folder, last.name, self.guard)?;
            if last.slash && !inode.is_folder() {
                return Err(ENOTDIR);
            }
            self.may_remove(last.folder, inode)?;
            if inode.is_folder() != is_folder {
                return Err(if is_folder { ENOTDIR } else { EISDIR });
            }
            folder::complete(last.folder)?;
            folder::complete(inode)?;
            let mut names = changeable(last.folder)?.names.lock();
            if !names.get(last.name, self.guard).is_some_and(|now| Shared::ptr_eq(now, inode)) {
                continue;
            }
            let inside = lock_if_empty_folder(inode)?;
            names.remove(last.name);
            last.folder.touch_modified();
            // Freeing a large file takes a while, but a folder's events must keep their order.
            let names = anybody_listens().then_some(names);
            if !is_folder {
                report::own(inode, IN_ATTRIB);
            }
            drop_link(last.folder, inode);
            report::entry((last.folder, last.name), inode, IN_DELETE);
            drop((inside, names));
            return Ok(());
        }
    }
}

/// Keeps a folder that is about to go from getting a name. Other files need no lock.
pub(crate) fn lock_if_empty_folder(inode: &Inode) -> Result<Option<Locked<'_>>, Errno> {
    if !inode.is_folder() {
        return Ok(None);
    }
    let names = changeable(inode)?.names.lock();
    if names.count() == 0 { Ok(Some(names)) } else { Err(ENOTEMPTY) }
}
