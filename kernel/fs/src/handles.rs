//! File handles: a file's number, by which it can be found again for as long as it exists.

use crate::inode::Inode;
use foldhash::fast::FixedState;
use hashbrown::HashMap;
use linux_raw_sys::errno::{ENOMEM, ESTALE};
use tutti_arch::Lock;
use tutti_memory::{Errno, Shared, Weak};
use zerocopy::transmute;

/// The size of a handle.
pub const HANDLE_BYTES: usize = 12;
/// Its `handle_type`.
pub const HANDLE_TYPE: u32 = 1;

/// The file system's number, and the two halves of the inode's. No number is used twice.
pub type Handle = [u8; HANDLE_BYTES];

/// The files whose handles have been given out.
static KNOWN: Lock<Option<HashMap<Handle, Weak<Inode>, FixedState>>> = Lock::new(None);

/// That of a file.
pub fn handle(inode: &Shared<Inode>) -> Result<Handle, Errno> {
    let handle = transmute!([inode.system_number, inode.number as u32, (inode.number >> 32) as u32]);
    let mut known = KNOWN.lock();
    let known = known.get_or_insert_default();
    if known.len() == known.capacity() {
        // Files that have gone make room, and the table grows only if they were few.
        known.retain(|_, inode| inode.upgrade().is_some());
        known.try_reserve(known.len() + 1).or(Err(ENOMEM))?;
    }
    known.try_reserve(1).or(Err(ENOMEM))?;
    known.insert(handle, Shared::downgrade(inode));
    Ok(handle)
}

/// The file of one. Opening a plain file may still show that it has gone.
pub fn find(handle: &Handle) -> Result<Shared<Inode>, Errno> {
    let inode = KNOWN.lock().as_ref().and_then(|known| known.get(handle)?.upgrade());
    inode.filter(|inode| inode.is_plain_file() || !inode.is_deleted()).ok_or(ESTALE)
}

pub(crate) fn forget_all() {
    *KNOWN.lock() = None;
}
