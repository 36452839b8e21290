//! Reading and changing an inode's mode, owner and times.

use crate::caller::caller;
use crate::credentials::Credentials;
use crate::inode::{Content, FileSystem, Inode};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EOPNOTSUPP, EPERM};
use linux_raw_sys::general::*;
use tutti_arch::clock;
use tutti_memory::{Errno, rcu};
use tutti_vm::PAGE;

/// What `stat` tells of a file.
#[expect(missing_docs, reason = "the fields are those of `stat`")]
pub struct Status {
    pub system_number: u32,
    pub number: u64,
    pub links: u32,
    pub mode: u32,
    pub user: u32,
    pub group: u32,
    pub device: [u32; 2],
    pub size: u64,
    /// Of 512 bytes.
    pub blocks: u64,
    /// Of its last access, modification and change, and of its birth, in nanoseconds since 1970.
    pub times: [i64; 4],
}

/// What `utimensat` does with one time.
#[derive(Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum TimeChange {
    Keep,
    Now,
    To(i64),
}

impl Inode {
    /// Its attributes. This writes nothing.
    #[inline(always)]
    pub fn status(&self) -> Status {
        let (size, pages, device) = match &self.content {
            Content::File(data) => {
                let pages = data.pages.count().max(data.pages.lower_size().div_ceil(PAGE));
                (data.pages.size(), pages, [0, 0])
            }
            Content::Folder(_) => (PAGE, 0, [0, 0]),
            Content::Link(target) => (target.get().map_or(0, |target| target.len() as u64), 0, [0, 0]),
            Content::Node(node) => (node.size(), 0, node.device()),
        };
        Status {
            system_number: self.system_number,
            number: self.number,
            links: self.links.load(Relaxed),
            mode: self.mode(),
            user: self.user.load(Relaxed),
            group: self.group.load(Relaxed),
            device,
            size,
            blocks: pages * (PAGE / 512),
            times: [0, 1, 2, 3].map(|time| self.times[time].load(Relaxed)),
        }
    }

    /// Fails with `EPERM` unless they are its owner's or root's.
    pub fn check_owner(&self, credentials: &Credentials) -> Result<(), Errno> {
        if credentials.owns(self.user.load(Relaxed)) { Ok(()) } else { Err(EPERM) }
    }

    fn check_lasting(&self) -> Result<(), Errno> {
        // These inodes are made anew on each look-up, so a change would be lost.
        if matches!(self.system, FileSystem::Proc | FileSystem::Sys) { Err(EPERM) } else { Ok(()) }
    }

    /// Changes its permissions.
    pub fn change_mode(&self, credentials: &Credentials, mut mode: u32) -> Result<(), Errno> {
        if self.kind() == S_IFLNK {
            return Err(EOPNOTSUPP);
        }
        self.check_lasting()?;
        self.check_unprotected()?;
        let _changing = self.changing.lock();
        self.check_owner(credentials)?;
        let is_sealed = self.data().is_some_and(|data| data.seals.load(Relaxed) & F_SEAL_EXEC != 0);
        if is_sealed && (mode ^ self.mode()) & 0o111 != 0 {
            return Err(EPERM);
        }
        if !credentials.has(CAP_FSETID) && !credentials.is_in_group(self.group.load(Relaxed)) {
            mode &= !S_ISGID;
        }
        self.mode.store(self.kind() | mode & 0o7777, Relaxed);
        self.touch_changed();
        Ok(())
    }

    /// Changes its owner, its group, or both.
    pub fn change_owner(
        &self,
        credentials: &Credentials,
        user: Option<u32>,
        group: Option<u32>,
    ) -> Result<(), Errno> {
        self.check_lasting()?;
        self.check_unprotected()?;
        let _changing = self.changing.lock();
        let (old_user, old_group) = (self.user.load(Relaxed), self.group.load(Relaxed));
        let privileges = if self.is_folder() { 0 } else { self.privileges() };
        if !credentials.has(CAP_CHOWN) && (user.is_some() || group.is_some() || privileges != 0) {
            self.check_owner(credentials)?;
            let is_own = |group| group == old_group || credentials.is_in_group(group);
            if user.is_some_and(|user| user != old_user) || !group.is_none_or(is_own) {
                return Err(EPERM);
            }
        }
        self.set_owner(user.unwrap_or(old_user), group.unwrap_or(old_group));
        self.mode.fetch_and(!privileges, Relaxed);
        self.touch_changed();
        Ok(())
    }

    /// The bits of its mode that would run it as its owner or its group.
    fn privileges(&self) -> u32 {
        let mode = self.mode();
        mode & if mode & S_IXGRP != 0 { S_ISUID | S_ISGID } else { S_ISUID }
    }

    /// Clears the set-id bits, if the caller that is changing its contents is not root.
    #[inline(always)]
    pub(crate) fn drop_privileges(&self) {
        if self.mode() & (S_ISUID | S_ISGID) != 0 {
            self.clear_set_ids();
        }
    }

    #[cold]
    fn clear_set_ids(&self) {
        let guard = rcu::read();
        if let Some(who) = caller(&guard).map(|caller| caller.credentials).filter(|who| !who.has(CAP_FSETID))
        {
            let foreign = if who.is_in_group(self.group.load(Relaxed)) { 0 } else { S_ISGID };
            self.mode.fetch_and(!(self.privileges() | foreign), Relaxed);
        }
    }

    /// Changes the times of its last access and modification.
    pub fn change_times(&self, credentials: &Credentials, changes: [TimeChange; 2]) -> Result<(), Errno> {
        self.check_lasting()?;
        self.check_mount_writable()?;
        let _changing = self.changing.lock();
        if changes != [TimeChange::Now; 2] || self.flags() & FS_IMMUTABLE_FL != 0 {
            self.check_unprotected()?;
        }
        if let Err(errno) = self.check_owner(credentials) {
            if changes != [TimeChange::Now; 2] {
                return Err(errno);
            }
            self.check(credentials, W_OK)?;
        }
        let now = clock::realtime() as i64;
        for (time, change) in self.times.iter().zip(changes) {
            match change {
                TimeChange::Keep => {}
                TimeChange::Now => time.store(now, Relaxed),
                TimeChange::To(value) => time.store(value, Relaxed),
            }
        }
        self.times[2].store(now, Relaxed);
        Ok(())
    }
}
