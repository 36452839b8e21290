//! A process's root, current folder and umask.

use crate::credentials::Credentials;
use crate::inode::Inode;
use crate::path::Path;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::ENOTDIR;
use linux_raw_sys::general::{CAP_SYS_CHROOT, X_OK};
use tutti_memory::rcu::{self, Guard, RcuBox, RcuCell};
use tutti_memory::{Errno, Shared};

/// Where a process's paths begin. Following one writes nothing here.
#[repr(align(64))]
pub struct FsContext {
    root: RcuCell<Shared<Inode>>,
    folder: RcuCell<Shared<Inode>>,
    /// The permissions that its new files do not get.
    pub umask: AtomicU32,
}

impl FsContext {
    /// One whose current folder is its root.
    pub fn new(root: &Shared<Inode>) -> Result<Shared<Self>, Errno> {
        Self::with(root, root, 0o022)
    }

    fn with(root: &Shared<Inode>, folder: &Shared<Inode>, umask: u32) -> Result<Shared<Self>, Errno> {
        let (root, folder) = (RcuCell::new(root.clone())?, RcuCell::new(folder.clone())?);
        Shared::new(Self { root, folder, umask: umask.into() })
    }

    /// A copy.
    pub fn fork(&self) -> Result<Shared<Self>, Errno> {
        let guard = rcu::read();
        Self::with(self.root(&guard), self.current_folder(&guard), self.umask.load(Relaxed))
    }

    /// Its root.
    #[inline(always)]
    pub fn root<'g>(&self, guard: &'g Guard) -> &'g Shared<Inode> {
        self.root.get(guard).expect("it always has one")
    }

    /// Its current folder.
    #[inline(always)]
    pub fn current_folder<'g>(&self, guard: &'g Guard) -> &'g Shared<Inode> {
        self.folder.get(guard).expect("it always has one")
    }

    /// A path that begins at one of the two.
    #[inline(always)]
    pub fn path<'g>(&self, text: &'g [u8], credentials: &'g Credentials, guard: &'g Guard) -> Path<'g> {
        let (start, root) = (self.current_folder(guard), self.root(guard));
        Path { text, start, root, credentials, umask: self.umask.load(Relaxed), resolve: 0, guard }
    }

    /// What `chdir` does.
    pub fn change_folder(&self, folder: &Shared<Inode>, credentials: &Credentials) -> Result<(), Errno> {
        self.folder.set(Some(enterable(folder, credentials)?));
        Ok(())
    }

    /// What `chroot` does.
    pub fn change_root(&self, folder: &Shared<Inode>, credentials: &Credentials) -> Result<(), Errno> {
        let folder = enterable(folder, credentials)?;
        if !credentials.has(CAP_SYS_CHROOT) {
            return Err(linux_raw_sys::errno::EPERM);
        }
        self.root.set(Some(folder));
        Ok(())
    }
}

fn enterable(folder: &Shared<Inode>, credentials: &Credentials) -> Result<RcuBox<Shared<Inode>>, Errno> {
    if !folder.is_folder() {
        return Err(ENOTDIR);
    }
    folder.check(credentials, X_OK)?;
    RcuBox::new(folder.clone())
}
