//! Mounting a tmpfs. Its root takes the name of the folder that it covers, so a walk needs to know nothing of mounts.

use crate::folder::drop_link;
use crate::inode::{Content, FileSystem, Inode, Location};
use crate::names::{changeable, lock_if_empty_folder};
use crate::report;
use crate::volume::Volume;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::{EBUSY, EINVAL, ENOENT, ENOSPC, ENOTDIR};
use linux_raw_sys::general::{IN_UNMOUNT, MS_RDONLY, S_IFDIR};
use tutti_arch::{Lock, calls};
use tutti_memory::fallible::{TryGrow, try_with_capacity};
use tutti_memory::names::position_of;
use tutti_memory::rcu::{self, Guard};
use tutti_memory::{Errno, Shared};

const MOST_MOUNTS: usize = 4096;

/// From the oldest. It is locked before any folder.
static MOUNTS: Lock<Vec<Mount>> = Lock::new(Vec::new());

struct Mount {
    root: Shared<Inode>,
    covered: Shared<Inode>,
}

/// What `mount` is told.
pub struct Options {
    /// The `MS` flags.
    pub flags: u32,
    /// The size, which is 0 for no limit.
    pub pages: Option<u64>,
    /// The root's permissions.
    pub mode: u32,
    /// Its user and its group.
    pub owner: [u32; 2],
}

/// Gives a folder's name to another folder.
fn replace(old: &Shared<Inode>, new: &Shared<Inode>, guard: &Guard) -> Result<(), Errno> {
    // The root has no name.
    let Location { parent, name } = old.location.get(guard).ok_or(EBUSY)?;
    let location = Location::new(parent, name)?;
    let mut names = changeable(parent).or(Err(EBUSY))?.names.lock();
    if !names.get(name, guard).is_some_and(|now| Shared::ptr_eq(now, old)) {
        return Err(ENOENT);
    }
    new.location.set(Some(location));
    names.insert(name, new.clone())
}

/// Covers a folder with an empty tmpfs.
pub fn mount(covered: &Shared<Inode>, options: &Options) -> Result<(), Errno> {
    /// The numbers below it are those of the kernel's own file systems.
    static NEXT_NUMBER: AtomicU32 = AtomicU32::new(16);
    if !covered.is_folder() {
        return Err(ENOTDIR);
    }
    let mut root = Inode::new(FileSystem::Memory, S_IFDIR | options.mode, Content::of_kind(S_IFDIR)?);
    let (flags, most_pages) = (options.flags.into(), options.pages.unwrap_or(0).into());
    root.put_on(
        NEXT_NUMBER.fetch_add(1, Relaxed),
        Shared::new(Volume { flags, most_pages, ..Volume::default() })?,
    );
    root.set_owner(options.owner[0], options.owner[1]);
    let (root, mut mounts) = (Shared::new(root)?, MOUNTS.lock());
    if mounts.len() == MOST_MOUNTS {
        return Err(ENOSPC);
    }
    // Nothing may be added to a tmpfs that is being emptied.
    if covered.volume.is_some() && !mounts.iter().any(|mount| mount.root.is_beside(covered)) {
        return Err(EINVAL);
    }
    mounts.try_make_room(1)?;
    replace(covered, &root, &rcu::read())?;
    mounts.push(Mount { root, covered: covered.clone() });
    Ok(())
}

/// Changes the flags and the size of one.
pub fn remount(root: &Shared<Inode>, options: &Options) -> Result<(), Errno> {
    let mounts = MOUNTS.lock();
    let volume = root.volume.as_ref().filter(|_| position(&mounts, root).is_ok()).ok_or(EINVAL)?;
    if options.pages.is_some_and(|pages| pages != 0 && pages < volume.pages.load(SeqCst)) {
        return Err(EINVAL);
    }
    // A writer counts itself before it reads the flags, so one of the two sees the other.
    let before = volume.flags.swap(options.flags, SeqCst);
    if options.flags & !before & MS_RDONLY != 0 && volume.writers.load(SeqCst) != 0 {
        volume.flags.store(before, SeqCst);
        return Err(EBUSY);
    }
    if let Some(pages) = options.pages {
        volume.most_pages.store(pages, SeqCst);
    }
    Ok(())
}

fn position(mounts: &[Mount], root: &Shared<Inode>) -> Result<usize, Errno> {
    mounts.iter().position(|mount| Shared::ptr_eq(&mount.root, root)).ok_or(EINVAL)
}

/// Uncovers the folder, and removes all names of the tmpfs. Only with `detach` may some of its files be open.
pub fn unmount(root: &Shared<Inode>, detach: bool) -> Result<(), Errno> {
    let mut mounts = MOUNTS.lock();
    let (index, volume) = (position(&mounts, root)?, root.volume.as_ref().ok_or(EINVAL)?);
    if mounts.iter().any(|mount| mount.covered.is_beside(root)) || !detach && volume.files.load(SeqCst) != 0 {
        return Err(EBUSY);
    }
    replace(root, &mounts[index].covered, &rcu::read())?;
    mounts.remove(index);
    drop(mounts);
    let flags = volume.flags.fetch_or(MS_RDONLY, SeqCst);
    empty(root);
    volume.flags.store(flags, SeqCst);
    Ok(())
}

/// Removes everything in a folder and marks it as removed, without a stack. Calls that were under way when its volume
/// became read-only may still make or move a name meanwhile.
fn empty(top: &Shared<Inode>) {
    let guard = rcu::read();
    let (mut folder, mut from) = (top, 0);
    loop {
        calls::serve();
        let Ok(contents) = changeable(folder) else { return };
        let (mut names, mut first) = (contents.names.lock(), None);
        contents.names.list(from, &guard, |name, inode, position| {
            (first, from) = (Some((name, inode)), position);
            false
        });
        let Some((name, inode)) = first else {
            if names.count() != 0 {
                from = 0;
                continue;
            }
            if Shared::ptr_eq(folder, top) {
                top.links.store(0, SeqCst);
                top.location.set(None);
                return report::ended(top, IN_UNMOUNT);
            }
            let location = folder.location.get(&guard);
            (folder, from) =
                location.map_or((top, 0), |location| (&location.parent, position_of(&location.name)));
            continue;
        };
        let Ok(_inside) = lock_if_empty_folder(inode) else {
            (folder, from) = (inode, 0);
            continue;
        };
        names.remove(name);
        report::ended(inode, IN_UNMOUNT);
        drop_link(folder, inode);
    }
}

/// The root of each, from the oldest, with the folder that it covers.
pub fn all() -> Result<Vec<[Shared<Inode>; 2]>, Errno> {
    let mounts = MOUNTS.lock();
    let mut all = try_with_capacity(mounts.len())?;
    all.extend(mounts.iter().map(|mount| [mount.root.clone(), mount.covered.clone()]));
    Ok(all)
}

/// Forgets them all, at shutdown, and shows `dismantle` the folders that they cover.
pub(crate) fn forget_all(dismantle: impl Fn(&Shared<Inode>)) {
    core::mem::take(&mut *MOUNTS.lock()).iter().for_each(|mount| dismantle(&mount.covered));
}
