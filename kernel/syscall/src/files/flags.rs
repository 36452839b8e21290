//! The flags that `chattr` sets.

use crate::error::{SyscallResult, ensure};
use linux_raw_sys::errno::EOPNOTSUPP;
use linux_raw_sys::general::*;
use linux_raw_sys::ioctl::{FS_IOC_FSGETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS};
use tutti_arch::UserAddr;
use tutti_fs::Inode;
use tutti_memory::rcu;
use tutti_process::Current;

/// Each flag, and its value in `struct fsxattr`.
const FLAGS: [[u32; 2]; 4] = [
    [FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE],
    [FS_APPEND_FL, FS_XFLAG_APPEND],
    [FS_NODUMP_FL, FS_XFLAG_NODUMP],
    [FS_NOATIME_FL, FS_XFLAG_NOATIME],
];

fn to_extended(flags: u32) -> u32 {
    FLAGS.iter().filter(|[plain, _]| flags & plain != 0).map(|[_, extended]| extended).sum()
}

/// The four `ioctl`s that read and change them.
pub fn control(current: &Current, inode: &Inode, request: u32, argument: UserAddr) -> SyscallResult<()> {
    inode.check_has_flags()?;
    let flags = match request {
        FS_IOC_GETFLAGS => return Ok(current.write(argument, &inode.flags())?),
        FS_IOC_FSGETXATTR => {
            return Ok(current.write(argument, &[to_extended(inode.flags()), 0, 0, 0, 0, 0, 0])?);
        }
        FS_IOC_SETFLAGS => current.read(argument)?,
        _ => {
            let [wanted, extent, _, project, copy_extent, _, _] = current.read::<[u32; 7]>(argument)?;
            ensure(wanted & !to_extended(u32::MAX) | extent | project | copy_extent == 0, EOPNOTSUPP)?;
            FLAGS.iter().filter(|[_, extended]| wanted & extended != 0).map(|[plain, _]| plain).sum()
        }
    };
    Ok(inode.change_flags(current.credentials(&rcu::read()), flags)?)
}
