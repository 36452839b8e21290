//! The end of a plain file's contents: they go when it has no name and is not open.

use crate::inode::Inode;
use crate::report;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use linux_raw_sys::general::IN_DELETE_SELF;
use tutti_memory::Shared;

/// Keeps a file's contents, unless they are gone already.
#[inline]
pub fn hold(inode: &Inode) -> bool {
    // Only a plain file has contents to lose, so opening anything else writes nothing here.
    let add = |holds: u32| holds.checked_add(1).filter(|_| holds != 0);
    inode.data().is_none() || inode.holds.fetch_update(AcqRel, Acquire, add).is_ok()
}

#[inline]
pub fn release(inode: &Shared<Inode>) {
    if let Some(data) = inode.data()
        && inode.holds.fetch_sub(1, AcqRel) == 1
    {
        data.pages.clear();
        inode.count_pages();
        report::ended(inode, IN_DELETE_SELF);
    }
}

/// A file that can still be opened, whatever becomes of its names. Dropping it may be an event.
pub struct Held(pub Shared<Inode>);

impl Held {
    pub fn new(inode: &Shared<Inode>) -> Option<Self> {
        hold(inode).then(|| Self(inode.clone()))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        release(&self.0);
    }
}
