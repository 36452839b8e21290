//! What a file's `chattr` flags and its mount's flags forbid, even to root.

use crate::credentials::Credentials;
use crate::inode::{FileSystem, Inode, ON_VOLUME};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EACCES, ENOTTY, EOPNOTSUPP, EPERM};
use linux_raw_sys::general::*;
use tutti_memory::Errno;

/// The flags that only root may change.
const PROTECTIONS: u32 = FS_IMMUTABLE_FL | FS_APPEND_FL;
/// Those that a new file takes from its folder.
pub(crate) const INHERITED: u32 = FS_NODUMP_FL | FS_NOATIME_FL;

impl Inode {
    /// Its `FS_*_FL` flags.
    #[inline]
    pub fn flags(&self) -> u32 {
        self.flags.load(Relaxed) & !ON_VOLUME
    }

    /// The `MS` flags of its mount.
    #[inline]
    pub fn mount_flags(&self) -> u32 {
        self.volume.as_ref().map_or(0, |volume| volume.flags())
    }

    /// Fails with `ENOTTY` unless it is a file that has flags.
    pub fn check_has_flags(&self) -> Result<(), Errno> {
        let has = self.system == FileSystem::Memory && [S_IFREG, S_IFDIR].contains(&self.kind());
        if has { Ok(()) } else { Err(ENOTTY) }
    }

    /// What `FS_IOC_SETFLAGS` does.
    pub fn change_flags(&self, credentials: &Credentials, flags: u32) -> Result<(), Errno> {
        self.check_mount_writable()?;
        self.check_owner(credentials)?;
        let _changing = self.changing.lock();
        if (flags ^ self.flags()) & PROTECTIONS != 0 && !credentials.has(CAP_LINUX_IMMUTABLE) {
            return Err(EPERM);
        }
        if flags & !(PROTECTIONS | INHERITED) != 0 {
            return Err(EOPNOTSUPP);
        }
        self.flags.store(self.flags.load(Relaxed) & ON_VOLUME | flags, Relaxed);
        self.touch_changed();
        Ok(())
    }

    #[inline]
    pub(crate) fn check_mount_writable(&self) -> Result<(), Errno> {
        self.volume.as_ref().map_or(Ok(()), |volume| volume.check_writable())
    }

    /// Fails unless its attributes, its names and the contents that it has may change.
    #[inline]
    pub fn check_unprotected(&self) -> Result<(), Errno> {
        self.check_mount_writable()?;
        if self.flags() & PROTECTIONS == 0 { Ok(()) } else { Err(EPERM) }
    }

    /// The part of [`check`](Self::check) for a file that has flags or is on a volume.
    #[cold]
    pub(crate) fn check_restrictions(&self, wanted: u32) -> Result<(), Errno> {
        if wanted & X_OK != 0 && self.kind() == S_IFREG && self.mount_flags() & MS_NOEXEC != 0 {
            return Err(EACCES);
        }
        if wanted & W_OK != 0 && [S_IFREG, S_IFDIR, S_IFLNK].contains(&self.kind()) {
            self.check_mount_writable()?;
        }
        if wanted & W_OK != 0 && self.flags() & FS_IMMUTABLE_FL != 0 { Err(EPERM) } else { Ok(()) }
    }

    /// What more there is to check when such a file is opened.
    #[cold]
    pub(crate) fn check_opening(&self, flags: u32) -> Result<(), Errno> {
        if [S_IFCHR, S_IFBLK].contains(&self.kind()) && self.mount_flags() & MS_NODEV != 0 {
            return Err(EACCES);
        }
        let overwrites = flags & O_TRUNC != 0 || flags & O_ACCMODE != O_RDONLY && flags & O_APPEND == 0;
        if overwrites && self.flags() & FS_APPEND_FL != 0 { Err(EPERM) } else { Ok(()) }
    }

    /// Whether reading it leaves its access time alone.
    pub(crate) fn keeps_access_time(&self) -> bool {
        let by_mount = MS_RDONLY | MS_NOATIME | if self.is_folder() { MS_NODIRATIME } else { 0 };
        self.flags() & FS_NOATIME_FL != 0 || self.mount_flags() & by_mount != 0
    }
}
