//! Opening files.

use crate::credentials::Credentials;
use crate::file::OpenFile;
use crate::hold::release;
use crate::inode::{Content, FileSystem, Inode, Location};
use crate::names::{New, changeable};
use crate::path::{Last, Path, Target};
use core::sync::atomic::Ordering::{Relaxed, Release};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, Shared};

impl<'g> Path<'g> {
    /// What `open` does. The mode is for a new file.
    pub fn open(&self, flags: u32, mode: u32) -> Result<Shared<OpenFile>, Errno> {
        if flags & __O_TMPFILE != 0 {
            return self.open_unnamed(flags, mode);
        }
        loop {
            let opened = if flags & O_CREAT != 0 {
                self.open_or_create(flags, mode)
            } else {
                OpenFile::open(self.resolve(flags & O_NOFOLLOW == 0)?, self.credentials, flags)
            };
            // Another file may have the name by now.
            if !matches!(opened, Err(ESTALE)) {
                return opened;
            }
            tutti_arch::calls::serve();
        }
    }

    fn open_or_create(&self, flags: u32, mode: u32) -> Result<Shared<OpenFile>, Errno> {
        let (mut last, mut links) = (self.last()?, 0);
        loop {
            if last.slash && last.is_entry() {
                return Err(EISDIR);
            }
            let mut inode = match self.step(last.folder, last.name) {
                Err(ENOENT) => return self.create(last, flags, mode),
                Ok(_) if flags & O_EXCL != 0 => return Err(EEXIST),
                inode => inode?,
            };
            if inode.kind() == S_IFLNK && flags & O_NOFOLLOW == 0 {
                match self.target(inode, &mut links)? {
                    Target::Text(text) => {
                        last = self.last_from(last.folder, text, &mut links)?;
                        continue;
                    }
                    Target::Inode(target) => inode = target,
                }
            }
            return if inode.is_folder() {
                Err(EISDIR)
            } else {
                OpenFile::open(inode, self.credentials, flags)
            };
        }
    }

    fn create(&self, last: Last, flags: u32, mode: u32) -> Result<Shared<OpenFile>, Errno> {
        self.may_add_to(last.folder)?;
        changeable(last.folder).or(Err(EACCES))?;
        let file = OpenFile::new(self.new_inode(last.folder, S_IFREG | mode, New::Empty)?, flags, None)?;
        if file.allows(W_OK) {
            file.deny_running()?;
        }
        match self.add_name(last, &file.inode, true) {
            Err(EEXIST) if flags & O_EXCL == 0 => return Err(ESTALE),
            added => added?,
        }
        file.announce();
        Ok(file)
    }

    fn open_unnamed(&self, flags: u32, mode: u32) -> Result<Shared<OpenFile>, Errno> {
        if flags & (O_TMPFILE | O_CREAT) != O_TMPFILE || flags & O_ACCMODE == O_RDONLY {
            return Err(EINVAL);
        }
        let folder = self.resolve(flags & O_NOFOLLOW == 0)?;
        if !folder.is_folder() {
            return Err(ENOTDIR);
        }
        changeable(folder).or(Err(EOPNOTSUPP))?;
        self.may_add_to(folder)?;
        let (inode, mut name) = (self.new_inode(folder, S_IFREG | mode, New::Empty)?, Text::default());
        write!(name, "#{}", inode.number)?;
        if let Some(data) = inode.data() {
            data.linkable.store(flags & O_EXCL == 0, Relaxed);
        }
        open_without_name(inode, folder, &name.0, flags)
    }
}

/// The place is only for /proc to show.
fn open_without_name(
    inode: Shared<Inode>,
    folder: &Shared<Inode>,
    name: &[u8],
    flags: u32,
) -> Result<Shared<OpenFile>, Errno> {
    inode.location.set(Some(Location::new(folder, name)?));
    let file = OpenFile::new(inode, flags, None)?;
    file.inode.links.store(0, Release);
    release(&file.inode);
    file.announce();
    Ok(file)
}

/// A plain file that has no name, open for reading and writing. /proc shows it as `name` in `folder`.
pub fn memory_file(
    folder: &Shared<Inode>,
    name: &[u8],
    credentials: &Credentials,
    sealable: bool,
) -> Result<Shared<OpenFile>, Errno> {
    /// As on Linux, these files are on a file system of their own.
    const SYSTEM_NUMBER: u32 = FileSystem::Anonymous as u32 + 1;
    let mut inode = Inode::new(FileSystem::Memory, S_IFREG | 0o777, Content::of_kind(S_IFREG)?);
    inode.system_number = SYSTEM_NUMBER;
    inode.set_owner(credentials.user.files, credentials.group.files);
    if let Some(data) = inode.data().filter(|_| sealable) {
        data.seals.store(0, Relaxed);
    }
    open_without_name(Shared::new(inode)?, folder, name, O_RDWR | O_LARGEFILE)
}

impl OpenFile {
    /// Opens an inode that exists, with the flags of `open`. `ESTALE` means that it has just lost its last name. The
    /// file may still [await a lease](Self::awaits_lease).
    #[inline]
    pub fn open(inode: &Shared<Inode>, credentials: &Credentials, flags: u32) -> Result<Shared<Self>, Errno> {
        let file = Self::open_quietly(inode, credentials, flags)?;
        if flags & O_PATH == 0 && file.break_leases(flags).is_none() {
            file.finish_opening(flags)?;
        }
        Ok(file)
    }

    /// Reports the opening, and does what `O_TRUNC` asks for.
    #[inline]
    pub fn finish_opening(&self, flags: u32) -> Result<(), Errno> {
        self.announce();
        if flags & O_TRUNC != 0 && self.inode.is_plain_file() { self.resize(0) } else { Ok(()) }
    }

    /// The part of [`open`](Self::open) that neither the file's listeners nor the holders of leases notice.
    #[inline(always)]
    pub fn open_quietly(
        inode: &Shared<Inode>,
        credentials: &Credentials,
        flags: u32,
    ) -> Result<Shared<Self>, Errno> {
        if flags & O_DIRECTORY != 0 && !inode.is_folder() {
            return Err(ENOTDIR);
        }
        if flags & O_PATH != 0 {
            return Self::new(inode.clone(), flags, None);
        }
        let truncates = if flags & O_TRUNC != 0 { W_OK } else { 0 };
        let wanted = [R_OK, W_OK, R_OK | W_OK, R_OK | W_OK][(flags & O_ACCMODE) as usize] | truncates;
        match inode.kind() {
            S_IFLNK => return Err(ELOOP),
            S_IFDIR if wanted & W_OK != 0 => return Err(EISDIR),
            _ => inode.check(credentials, wanted)?,
        }
        if inode.is_restricted() {
            inode.check_opening(flags)?;
        }
        if flags & O_NOATIME != 0 {
            inode.check_owner(credentials)?;
        }
        let ops = match &inode.content {
            Content::Node(node) if !inode.is_folder() => Some(node.open(flags)?),
            _ => None,
        };
        let file = Self::new(inode.clone(), flags, ops)?;
        if wanted & W_OK != 0 {
            file.deny_running()?;
        }
        Ok(file)
    }
}
