//! File handles.

use super::open::{open_with, usual_flags};
use super::path::with_inode;
use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_fs::handles::{self, HANDLE_BYTES, HANDLE_TYPE};
use tutti_fs::{FileSystem, OpenFile};
use tutti_memory::rcu;
use tutti_process::Current;

pub const CALLS: Calls =
    &[(__NR_name_to_handle_at, call!(name_to_handle_at)), (__NR_open_by_handle_at, call!(open_by_handle_at))];

/// The most room that `struct file_handle` may offer.
const MOST_BYTES: u32 = 128;
/// Of its size and its type.
const HEADER_BYTES: u64 = 8;

fn name_to_handle_at(
    current: &Current,
    at: i32,
    path: UserAddr,
    out: UserAddr,
    mount: UserAddr,
    flags: u32,
) -> SyscallResult {
    const INVALID_TYPE: u32 = 0xff;
    ensure(flags & !(AT_SYMLINK_FOLLOW | AT_EMPTY_PATH | AT_HANDLE_FID) == 0, EINVAL)?;
    let follow = if flags & AT_SYMLINK_FOLLOW != 0 { 0 } else { AT_SYMLINK_NOFOLLOW };
    with_inode(current, at, path, flags & AT_EMPTY_PATH | follow, |inode, _| {
        // With that flag a handle only has to tell files apart.
        ensure(inode.system == FileSystem::Memory || flags & AT_HANDLE_FID != 0, EOPNOTSUPP)?;
        let [room, _] = current.read::<[u32; 2]>(out)?;
        ensure(room <= MOST_BYTES, EINVAL)?;
        let fits = room as usize >= HANDLE_BYTES;
        current.write(mount, &inode.system_number)?;
        current.write(out, &[HANDLE_BYTES as u32, if fits { HANDLE_TYPE } else { INVALID_TYPE }])?;
        ensure(fits, EOVERFLOW)?;
        current.write(out.offset(HEADER_BYTES), &handles::handle(inode)?)?;
        Ok(0)
    })
}

fn open_by_handle_at(current: &Current, mount: i32, handle: UserAddr, flags: u32) -> SyscallResult {
    let guard = rcu::read();
    let who = current.credentials(&guard);
    let beside = match mount {
        AT_FDCWD => current.fs().current_folder(&guard).clone(),
        _ => current.files().get(mount as u32)?.inode.clone(),
    };
    ensure(who.has(CAP_DAC_READ_SEARCH), EPERM)?;
    let [bytes, kind] = current.read::<[u32; 2]>(handle)?;
    ensure((1..=MOST_BYTES).contains(&bytes), EINVAL)?;
    ensure(bytes as usize >= HANDLE_BYTES && kind == HANDLE_TYPE, ESTALE)?;
    let (inode, flags) = (handles::find(&current.read(handle.offset(HEADER_BYTES))?)?, usual_flags(flags)?);
    ensure(inode.is_beside(&beside) && inode.system == FileSystem::Memory, ESTALE)?;
    ensure(flags & (O_CREAT | O_EXCL) != O_CREAT | O_EXCL, EEXIST)?;
    open_with(current, flags, || OpenFile::open(&inode, who, flags))
}
