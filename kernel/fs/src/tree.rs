//! The tree as a whole: its start, what is put into it at boot, its audit and its end.

use crate::credentials::Credentials;
use crate::inode::{Content, FileSystem, Inode, LISTING, Location};
use crate::lower::{Lower, Origin};
use crate::names::{New, changeable};
use crate::path::Path;
use crate::{cache, folder, handles, mounts};
use core::sync::atomic::Ordering::{Relaxed, Release};
use linux_raw_sys::errno::{EBUSY, EEXIST};
use linux_raw_sys::general::{S_IFDIR, S_ISVTX};
use tutti_memory::fallible::{try_box, try_copy};
use tutti_memory::names::position_of;
use tutti_memory::rcu::{self, Guard, RcuBox, RcuCell};
use tutti_memory::{Errno, Shared, frames};

static ROOT: RcuCell<Shared<Inode>> = RcuCell::empty();

/// Makes the root, /tmp and /dev/shm. Everything that this allocates goes again in [`shut_down`].
pub fn init() -> Result<(), Errno> {
    let root = Inode::new(FileSystem::Memory, S_IFDIR | 0o755, Content::of_kind(S_IFDIR)?);
    ROOT.set(Some(RcuBox::new(Shared::new(root)?)?));
    frames::set_shrinker(cache::shrink);
    for place in [b"/tmp".as_slice(), b"/dev/shm", b"/var/tmp"] {
        with_parents(place, |path| path.make(S_IFDIR | S_ISVTX | 0o777, New::Empty))?;
    }
    Ok(())
}

/// The root of the tree.
pub fn root(guard: &Guard) -> &Shared<Inode> {
    ROOT.get(guard).expect("the tree exists while programs run")
}

/// Makes the folders on the way to an absolute path, and then calls `work` as root.
pub(crate) fn with_parents<R>(text: &[u8], work: impl FnOnce(Path) -> Result<R, Errno>) -> Result<R, Errno> {
    let (guard, credentials) = (&rcu::read(), &Credentials::default());
    let path = Path { text, start: root(guard), root: root(guard), credentials, umask: 0, resolve: 0, guard };
    for end in (1..text.len().saturating_sub(1)).filter(|&end| text[end] == b'/') {
        match (Path { text: &text[..end], ..path }).make(S_IFDIR | 0o755, New::Empty) {
            Ok(_) | Err(EEXIST) => {}
            Err(errno) => return Err(errno),
        }
    }
    work(path)
}

/// Puts an inode at an absolute path, in place of what is there, and makes the folders on the way. It is for the
/// time before programs run.
pub fn mount(place: &[u8], inode: Shared<Inode>) -> Result<(), Errno> {
    with_parents(place, |path| {
        let last = path.last()?;
        if !last.is_entry() {
            return Err(EBUSY);
        }
        inode.location.set(Some(Location::new(last.folder, last.name)?));
        let mut names = changeable(last.folder)?.names.lock();
        let old = names.get(last.name, path.guard);
        let is_folder = inode.is_folder();
        names.insert(last.name, inode)?;
        last.folder.links.fetch_add(is_folder.into(), Relaxed);
        drop(names);
        if let Some(old) = old {
            last.folder.links.fetch_sub(old.is_folder().into(), Relaxed);
            dismantle(old, path.guard);
        }
        Ok(())
    })
}

/// Shows a file or folder of a lower layer at an absolute path, likewise. A folder of the guest's own that is there
/// already, such as the root or /tmp, keeps its names and gains the others.
pub fn attach(place: &[u8], layer: &'static dyn Lower, path: &[u8]) -> Result<(), Errno> {
    let inode = folder::from_lower(Origin { layer, path: try_copy(path)? })?;
    let merged = with_parents(place, |place| {
        let is_own = |old: &&Shared<Inode>| changeable(old).is_ok() && !old.origin.is_completed();
        let Some(old) = place.resolve(false).ok().filter(is_own).filter(|_| inode.is_folder()) else {
            return Ok(false);
        };
        let origin = try_box(Origin { layer, path: try_copy(path)? })?;
        old.origin.call_once(|| origin);
        old.pending.fetch_or(LISTING, Release);
        Ok(true)
    })?;
    if merged { Ok(()) } else { mount(place, inode) }
}

/// Shows `look` every inode under `top`, each folder after its contents, without a stack. Nothing may change the
/// tree meanwhile.
fn walk<'g>(top: &'g Shared<Inode>, guard: &'g Guard, mut look: impl FnMut(&Inode)) {
    let (mut folder, mut from) = (top, 0);
    loop {
        let mut inner = None;
        if let Content::Folder(contents) = &folder.content {
            contents.names.list(from, guard, |_, child, _| {
                if let Content::Folder(_) = child.content {
                    inner = Some(child)
                } else {
                    look(child)
                }
                inner.is_none()
            });
        }
        if let Some(inner) = inner {
            (folder, from) = (inner, 0);
            continue;
        }
        let location = folder.location.get(guard).filter(|_| !Shared::ptr_eq(folder, top));
        look(folder);
        let Some(Location { parent, name }) = location else { return };
        (folder, from) = (parent, position_of(name) + 1);
    }
}

/// Takes away the references that lead upwards, so that a tree is freed once nothing leads to its top.
fn dismantle(top: &Shared<Inode>, guard: &Guard) {
    walk(top, guard, |inode| inode.location.set(None));
}

/// Whether every folder has the same names on every node. No program may be running.
pub fn replicas_agree() -> bool {
    let (guard, mut agree) = (rcu::read(), true);
    if let Some(root) = ROOT.get(&guard) {
        walk(root, &guard, |inode| {
            agree &= !changeable(inode).is_ok_and(|folder| !folder.names.replicas_agree())
        });
    }
    agree
}

/// Frees the tree, and all else that waits for a grace period.
pub fn shut_down() {
    let guard = rcu::read();
    if let Some(root) = ROOT.get(&guard) {
        dismantle(root, &guard);
    }
    mounts::forget_all(|covered| dismantle(covered, &guard));
    ROOT.set(None);
    drop(guard);
    cache::forget_all();
    handles::forget_all();
    crate::streams::shut_down();
    while rcu::reclaim(u64::MAX) {}
}
