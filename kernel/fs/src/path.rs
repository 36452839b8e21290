//! From a path to an inode. A walk takes no lock and no reference: what it finds lasts as long as its guard.

use crate::credentials::Credentials;
use crate::folder;
use crate::inode::{Content, Inode, Link};
use crate::lower::NAME_BYTES;
use linux_raw_sys::errno::{EIO, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR, EXDEV};
use linux_raw_sys::general::*;
use tutti_memory::copy::find_byte;
use tutti_memory::rcu::Guard;
use tutti_memory::{Errno, Shared};

/// The longest path, with the zero that ends it.
pub const PATH_BYTES: usize = 4096;
/// The links that one walk may follow.
const MOST_LINKS: u32 = 40;

/// A path, and all that it takes to follow it.
#[derive(Clone, Copy)]
pub struct Path<'g> {
    /// The path itself.
    pub text: &'g [u8],
    /// Where it begins if it is relative.
    pub start: &'g Shared<Inode>,
    /// Where it begins otherwise, and where `..` ends.
    pub root: &'g Shared<Inode>,
    /// Who asks.
    pub credentials: &'g Credentials,
    /// The permissions that a new file does not get.
    pub umask: u32,
    /// The `RESOLVE` flags of `openat2`.
    pub resolve: u32,
    /// It keeps what the walk finds.
    pub guard: &'g Guard,
}

/// The last name of a path.
#[derive(Clone, Copy)]
pub(crate) struct Last<'g> {
    /// The folder that it is in, which may be searched.
    pub folder: &'g Shared<Inode>,
    /// Empty for the root.
    pub name: &'g [u8],
    /// Whether a slash follows, which asks for a folder.
    pub slash: bool,
}

/// Where a symbolic link leads.
pub(crate) enum Target<'g> {
    Text(&'g [u8]),
    Inode(&'g Shared<Inode>),
}

impl Last<'_> {
    /// Whether it is a name that a folder can have as an entry.
    #[inline]
    pub fn is_entry(&self) -> bool {
        !matches!(self.name, b"" | b"." | b"..")
    }
}

#[inline(always)]
fn without_slashes(mut text: &[u8]) -> &[u8] {
    while let [b'/', rest @ ..] = text {
        text = rest;
    }
    text
}

impl<'g> Path<'g> {
    /// The inode that it names. If that is a symbolic link, `follow` says whether to go on.
    #[inline]
    pub fn resolve(&self, follow: bool) -> Result<&'g Shared<Inode>, Errno> {
        self.resolve_from(self.start, self.text, follow, &mut 0)
    }

    fn resolve_from(
        &self,
        start: &'g Shared<Inode>,
        text: &'g [u8],
        follow: bool,
        links: &mut u32,
    ) -> Result<&'g Shared<Inode>, Errno> {
        let last = self.walk(start, text, links)?;
        let mut inode = self.step(last.folder, last.name)?;
        if inode.kind() == S_IFLNK && (follow || last.slash) {
            inode = self.follow(last.folder, inode, links)?;
        }
        if last.slash && !inode.is_folder() { Err(ENOTDIR) } else { Ok(inode) }
    }

    /// Walks up to the last name.
    pub(crate) fn last(&self) -> Result<Last<'g>, Errno> {
        self.last_from(self.start, self.text, &mut 0)
    }

    #[inline(never)]
    pub(crate) fn last_from(
        &self,
        start: &'g Shared<Inode>,
        text: &'g [u8],
        links: &mut u32,
    ) -> Result<Last<'g>, Errno> {
        self.walk(start, text, links)
    }

    #[inline(always)]
    fn walk(&self, start: &'g Shared<Inode>, text: &'g [u8], links: &mut u32) -> Result<Last<'g>, Errno> {
        let mut folder = match *text.first().ok_or(ENOENT)? {
            b'/' if self.resolve != 0 => self.limited_root(start, *links)?,
            b'/' => self.root,
            _ => start,
        };
        let mut rest = without_slashes(text);
        let may_search_all = self.credentials.has(CAP_DAC_OVERRIDE);
        if !folder.is_folder() {
            return Err(ENOTDIR);
        }
        loop {
            if !may_search_all && !rest.is_empty() {
                folder.check(self.credentials, X_OK)?;
            }
            let (name, after) = rest.split_at(find_byte(rest, b'/').unwrap_or(rest.len()));
            if name.len() > NAME_BYTES {
                return Err(ENAMETOOLONG);
            }
            rest = without_slashes(after);
            if rest.is_empty() {
                return Ok(Last { folder, name, slash: !after.is_empty() });
            }
            let next = self.step(folder, name)?;
            folder = if next.is_folder() { next } else { self.linked_folder(folder, next, links)? };
        }
    }

    /// What a name in the middle of a path leads to, if it is no folder itself.
    #[cold]
    fn linked_folder(
        &self,
        folder: &'g Shared<Inode>,
        inode: &'g Inode,
        links: &mut u32,
    ) -> Result<&'g Shared<Inode>, Errno> {
        if inode.kind() != S_IFLNK {
            return Err(ENOTDIR);
        }
        let target = self.follow(folder, inode, links)?;
        if target.is_folder() { Ok(target) } else { Err(ENOTDIR) }
    }

    /// One name, or one of the dots.
    #[inline(always)]
    pub(crate) fn step(&self, folder: &'g Shared<Inode>, name: &[u8]) -> Result<&'g Shared<Inode>, Errno> {
        let next = match name {
            [] | [b'.'] => folder,
            [b'.', b'.'] => self.up(folder)?,
            _ => folder::child(folder, name, self.guard)?,
        };
        if self.resolve & RESOLVE_NO_XDEV != 0 && !next.is_beside(folder) { Err(EXDEV) } else { Ok(next) }
    }

    #[inline(never)]
    fn up(&self, folder: &'g Shared<Inode>) -> Result<&'g Shared<Inode>, Errno> {
        let is_start = Shared::ptr_eq(folder, self.start);
        if is_start && self.resolve & RESOLVE_BENEATH != 0 {
            return Err(EXDEV);
        }
        let stays = Shared::ptr_eq(folder, self.root) || is_start && self.resolve & RESOLVE_IN_ROOT != 0;
        Ok(if stays { folder } else { folder::parent(folder, self.guard) })
    }

    /// Where an absolute path begins under `openat2`'s flags, if it was met in a folder after so many links.
    #[cold]
    fn limited_root(&self, folder: &Inode, links: u32) -> Result<&'g Shared<Inode>, Errno> {
        let root = if self.resolve & RESOLVE_IN_ROOT != 0 { self.start } else { self.root };
        let crosses = self.resolve & RESOLVE_NO_XDEV != 0 && links != 0 && !root.is_beside(folder);
        if crosses || self.resolve & RESOLVE_BENEATH != 0 { Err(EXDEV) } else { Ok(root) }
    }

    #[inline(never)]
    fn follow(
        &self,
        folder: &'g Shared<Inode>,
        link: &'g Inode,
        links: &mut u32,
    ) -> Result<&'g Shared<Inode>, Errno> {
        match self.target(link, links)? {
            Target::Text(text) => self.resolve_from(folder, text, true, links),
            Target::Inode(inode) => Ok(inode),
        }
    }

    pub(crate) fn target(&self, link: &'g Inode, links: &mut u32) -> Result<Target<'g>, Errno> {
        *links += 1;
        if *links > MOST_LINKS
            || self.resolve & RESOLVE_NO_SYMLINKS != 0
            || link.mount_flags() & MS_NOSYMFOLLOW != 0
        {
            return Err(ELOOP);
        }
        match &link.content {
            Content::Link(text) => Ok(Target::Text(text.get().ok_or(EIO)?)),
            Content::Node(node) => Ok(match node.link()? {
                Link::Text(text) => Target::Text(self.guard.keep(text)?),
                Link::Inode(_) if self.resolve & RESOLVE_NO_MAGICLINKS != 0 => return Err(ELOOP),
                Link::Inode(_) if self.resolve != 0 => return Err(EXDEV),
                Link::Inode(inode) => Target::Inode(self.guard.keep(inode)?),
            }),
            _ => Err(EIO),
        }
    }
}
