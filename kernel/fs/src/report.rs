//! Telling those who listen what has happened to a file. Nothing here fails: a listener that has no memory for an
//! event learns that it has missed some.

use crate::inode::Inode;
use crate::marks::{Listening, anybody_listens};
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32};
use crossbeam_utils::CachePadded;
use linux_raw_sys::errno::EMFILE;
use linux_raw_sys::general::*;
use tutti_arch::Lock;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared, rcu};

/// A file has been opened to be run. Only fanotify tells of it.
pub const OPEN_EXEC: u32 = 0x1000;
/// A name has changed within its folder. Only dnotify tells of it.
pub const RENAMED: u32 = 0x1000_0000;
/// The events that are a folder's, and not those of the file that has the name.
pub const ENTRY_EVENTS: u32 = IN_CREATE | IN_DELETE | IN_MOVE | RENAMED;

/// A folder and a name in it.
pub type Entry<'a> = (&'a Shared<Inode>, &'a [u8]);

pub struct Event<'a> {
    /// One `IN` bit, with `IN_ISDIR` for a folder.
    pub mask: u32,
    pub inode: &'a Shared<Inode>,
    /// Where it is, if that folder is to hear of it.
    pub entry: Option<Entry<'a>>,
}

/// It sees the events of all files, one at a time.
pub trait Observer: Send + Sync {
    fn see(&self, event: &Event);
}

/// The most fanotify groups. Each sees every event.
pub const MOST_OBSERVERS: usize = 128;

/// An observer, with the address of its open file.
type Enrolled = (usize, Box<dyn Observer>, Listening);

static OBSERVERS: Lock<Vec<Enrolled>> = Lock::new(Vec::new());
static HAS_OBSERVERS: CachePadded<AtomicBool> = CachePadded::new(AtomicBool::new(false));

pub fn add_observer(owner: usize, observer: Box<dyn Observer>) -> Result<(), Errno> {
    let mut observers = OBSERVERS.lock();
    if observers.len() == MOST_OBSERVERS {
        return Err(EMFILE);
    }
    observers.try_push((owner, observer, Listening::begin()))?;
    HAS_OBSERVERS.store(true, SeqCst);
    Ok(())
}

/// The caller must keep what the observer refers to until this returns.
pub fn remove_observer(owner: usize) {
    let mut observers = OBSERVERS.lock();
    observers.retain(|observer| observer.0 != owner);
    if observers.is_empty() {
        *observers = Vec::new();
        HAS_OBSERVERS.store(false, SeqCst);
    }
}

#[cold]
fn send(mask: u32, inode: &Shared<Inode>, entry: Option<Entry>, cookie: u32) {
    let tell = |listened: &Inode, mask, name| {
        if let Some(extras) = listened.extras() {
            extras.marks.tell(mask, name, cookie);
        }
    };
    let mask = if inode.is_folder() { mask | IN_ISDIR } else { mask };
    if let Some((folder, name)) = entry {
        tell(folder, mask, name);
    }
    if mask & ENTRY_EVENTS == 0 {
        tell(inode, mask, b"");
    }
    if HAS_OBSERVERS.load(SeqCst) {
        let event = Event { mask: mask & !IN_EXCL_UNLINK, inode, entry };
        OBSERVERS.lock().iter().for_each(|observer| observer.1.see(&event));
    }
}

/// An event of a file, for its own listeners and those of the folder that has its latest name.
#[inline(always)]
pub fn changed(inode: &Shared<Inode>, mask: u32) {
    if anybody_listens() {
        send_with_name(inode, mask);
    }
}

/// The same for what is done through an open file.
#[cold]
pub fn used(inode: &Shared<Inode>, mask: u32) {
    if mask & (IN_ACCESS | IN_MODIFY) != 0 && !inode.is_plain_file() && !inode.is_folder() {
        // Who may list a folder is not to learn when a terminal in it is typed on.
        return send(mask, inode, None, 0);
    }
    send_with_name(inode, if inode.is_deleted() { mask | IN_EXCL_UNLINK } else { mask });
}

#[cold]
fn send_with_name(inode: &Shared<Inode>, mask: u32) {
    let guard = rcu::read();
    let location = inode.location.get(&guard).filter(|location| location.parent.is_beside(inode));
    send(mask, inode, location.map(|location| (&location.parent, &*location.name)), 0);
}

/// An event that no folder hears of.
#[inline(always)]
pub fn own(inode: &Shared<Inode>, mask: u32) {
    if anybody_listens() {
        send(mask, inode, None, 0);
    }
}

/// A name has been made or removed.
#[inline(always)]
pub fn entry(entry: Entry, inode: &Shared<Inode>, mask: u32) {
    if anybody_listens() {
        send(mask, inode, Some(entry), 0);
    }
}

#[cold]
pub fn moved(inode: &Shared<Inode>, from: Entry, to: Entry, replaced: Option<&Shared<Inode>>) {
    static COOKIES: AtomicU32 = AtomicU32::new(0);
    let cookie = COOKIES.fetch_add(1, Relaxed).wrapping_add(1);
    if Shared::ptr_eq(from.0, to.0) {
        send(RENAMED, inode, Some(from), 0);
    }
    send(IN_MOVED_FROM, inode, Some(from), cookie);
    send(IN_MOVED_TO, inode, Some(to), cookie);
    if let Some(replaced) = replaced {
        own(replaced, IN_ATTRIB);
    }
    own(inode, IN_MOVE_SELF);
}

/// A file's last event, `IN_DELETE_SELF` or `IN_UNMOUNT`. Its marks go.
#[inline(always)]
pub fn ended(inode: &Shared<Inode>, mask: u32) {
    if anybody_listens() {
        send(mask, inode, None, 0);
        if let Some(extras) = inode.extras() {
            extras.marks.change(Vec::clear);
        }
    }
}
