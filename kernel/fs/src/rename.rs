//! Renaming. It locks both folders, and is one entry in the log.

use crate::devices::special_node;
use crate::folder::{self, drop_link};
use crate::inode::{Folder, Inode, Location};
use crate::marks::anybody_listens;
use crate::names::{Locked, New, changeable, lock_if_empty_folder};
use crate::path::{Last, Path};
use crate::report;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::Lock;
use tutti_memory::rcu::Guard;
use tutti_memory::{Errno, Shared};

/// Moves of folders between folders take turns, so that no two together make a loop. It comes before any folder's
/// lock.
static MOVING_FOLDERS: Lock<()> = Lock::new(());

/// One side of a rename, and what was there before the folders were locked.
struct Side<'g> {
    last: Last<'g>,
    inode: Option<&'g Shared<Inode>>,
}

impl<'g> Side<'g> {
    fn look(last: Last<'g>, guard: &'g Guard) -> Result<Self, Errno> {
        match folder::child(last.folder, last.name, guard) {
            Err(ENOENT) => Ok(Self { last, inode: None }),
            inode => Ok(Self { last, inode: Some(inode?) }),
        }
    }

    fn is_folder(&self) -> bool {
        self.inode.is_some_and(|inode| inode.is_folder())
    }

    fn is_unchanged(&self, names: &Locked, guard: &Guard) -> bool {
        names.get(self.last.name, guard).map(Shared::address) == self.inode.map(Shared::address)
    }

    /// Whether its file is that folder, or has it somewhere inside.
    fn contains(&self, mut folder: &'g Shared<Inode>, guard: &'g Guard) -> bool {
        let Some(inode) = self.inode.filter(|inode| inode.is_folder()) else { return false };
        while !Shared::ptr_eq(folder, inode) {
            let Some(location) = folder.location.get(guard) else { return false };
            folder = &location.parent;
        }
        true
    }
}

/// It never waits for one while it holds the other.
fn lock_both<'a>(first: &'a Folder, second: &'a Folder) -> (Locked<'a>, Option<Locked<'a>>) {
    if core::ptr::eq(first, second) {
        return (first.names.lock(), None);
    }
    loop {
        let held = first.names.lock();
        if let Some(other) = second.names.try_lock() {
            return (held, Some(other));
        }
        drop(held);
        let held = second.names.lock();
        if let Some(other) = first.names.try_lock() {
            return (other, Some(held));
        }
    }
}

impl<'g> Path<'g> {
    /// What `renameat2` does.
    pub fn rename(&self, to: &Self, flags: u32) -> Result<(), Errno> {
        let (old, new) = (self.last()?, to.last()?);
        if !old.folder.is_beside(new.folder) {
            return Err(EXDEV);
        }
        if !old.is_entry() || !new.is_entry() {
            return Err(if old.is_entry() && flags & RENAME_NOREPLACE != 0 { EEXIST } else { EBUSY });
        }
        old.folder.check_mount_writable()?;
        // It starts again whenever a name has changed before its folder was locked.
        while !self.try_rename(Side::look(old, self.guard)?, Side::look(new, self.guard)?, flags)? {}
        Ok(())
    }

    fn try_rename(&self, old: Side<'g>, new: Side<'g>, flags: u32) -> Result<bool, Errno> {
        let (inode, exchange) = (old.inode.ok_or(ENOENT)?, flags & RENAME_EXCHANGE != 0);
        match new.inode {
            Some(_) if flags & RENAME_NOREPLACE != 0 => return Err(EEXIST),
            None if exchange => return Err(ENOENT),
            _ => {}
        }
        let new_is_folder = if exchange { new.is_folder() } else { old.is_folder() };
        if old.last.slash && !old.is_folder() || new.last.slash && !new_is_folder {
            return Err(ENOTDIR);
        }
        let (from, to) = (old.last.folder, new.last.folder);
        for folder in [from, to].into_iter().chain(new.inode.filter(|_| !exchange)) {
            folder::complete(folder)?;
        }
        let moves_folder = !Shared::ptr_eq(from, to) && (old.is_folder() || new.is_folder());
        let _turn = if moves_folder { Some(MOVING_FOLDERS.lock()) } else { None };
        let (mut leaving, mut arriving) = lock_both(changeable(from)?, changeable(to)?);
        if !old.is_unchanged(&leaving, self.guard)
            || !new.is_unchanged(arriving.as_ref().unwrap_or(&leaving), self.guard)
        {
            return Ok(false);
        }
        if moves_folder && old.contains(to, self.guard) {
            return Err(EINVAL);
        }
        if moves_folder && new.contains(from, self.guard) {
            return Err(if exchange { EINVAL } else { ENOTEMPTY });
        }
        if new.inode.is_some_and(|other| Shared::ptr_eq(other, inode)) {
            return Ok(true);
        }
        self.check_rights(&old, &new, exchange)?;

        let (swapped, replaced) = if exchange { (new.inode, None) } else { (None, new.inode) };
        let _inside = replaced.map(|victim| lock_if_empty_folder(victim)).transpose()?;
        let there = Location::new(to, new.last.name)?;
        let whiteout = (flags & RENAME_WHITEOUT != 0).then(|| self.new_whiteout(from)).transpose()?;
        let left = swapped.or(whiteout.as_ref());
        let here = left.map(|_| Location::new(from, old.last.name)).transpose()?;
        leaving.rename((old.last.name, left.cloned()), arriving.as_mut(), (new.last.name, inode.clone()))?;

        inode.location.set(Some(there));
        note_move(inode, from, to);
        if let Some(other) = left {
            other.location.set(here);
            note_move(other, to, from);
        }
        if anybody_listens() {
            let (old, new) = ((from, old.last.name), (to, new.last.name));
            report::moved(inode, old, new, replaced);
            swapped.inspect(|other| report::moved(other, new, old, None));
        }
        if let Some(victim) = replaced {
            drop_link(to, victim);
        }
        from.touch_modified();
        to.touch_modified();
        Ok(true)
    }

    /// The device that a union of file systems takes for a removed name.
    fn new_whiteout(&self, folder: &Inode) -> Result<Shared<Inode>, Errno> {
        self.new_inode(folder, S_IFCHR, New::Special(special_node(S_IFCHR, [0, 0])?))
    }

    fn check_rights(&self, old: &Side, new: &Side, exchange: bool) -> Result<(), Errno> {
        for side in [old, new] {
            match side.inode {
                Some(inode) => self.may_remove(side.last.folder, inode)?,
                None => self.may_add_to(side.last.folder)?,
            }
        }
        if !exchange && new.inode.is_some() && old.is_folder() != new.is_folder() {
            return Err(if old.is_folder() { ENOTDIR } else { EISDIR });
        }
        // A folder that gets another parent has its `..` changed.
        let moved = old.inode.into_iter().chain(new.inode.filter(|_| exchange));
        let mut folders =
            moved.filter(|inode| inode.is_folder() && !Shared::ptr_eq(old.last.folder, new.last.folder));
        folders.try_for_each(|folder| folder.check(self.credentials, W_OK))
    }
}

fn note_move(inode: &Inode, from: &Inode, to: &Inode) {
    if inode.is_folder() {
        to.links.fetch_add(1, Relaxed);
        from.links.fetch_sub(1, Relaxed);
    }
    inode.touch_changed();
}
