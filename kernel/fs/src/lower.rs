//! A read-only layer beneath the tree: the host's folders, or the boot archive.

use alloc::boxed::Box;
use tutti_memory::Errno;
use tutti_memory::fallible::try_with_capacity;
use tutti_memory::frames::Frame;

/// The longest name in a folder.
pub const NAME_BYTES: usize = 255;

/// Gets a name and its `S_IFMT` bits.
pub type ListEach<'a> = &'a mut dyn FnMut(&[u8], u32) -> Result<(), Errno>;

/// Files that are read when they are first used. Paths are relative to its root, which is the empty one. A call
/// may take long, but no page table is locked meanwhile.
pub trait Lower: Send + Sync {
    /// Those of a file, without following a link.
    fn attributes(&self, path: &[u8]) -> Result<LowerAttributes, Errno>;

    /// Shows `each` the names in a folder, each with its `S_IFMT` bits, or with 0 if those are not known.
    fn list(&self, path: &[u8], each: ListEach) -> Result<(), Errno>;

    /// Copies a link's target, and returns its length.
    fn read_link(&self, path: &[u8], out: &mut [u8]) -> Result<usize, Errno>;

    /// Fills small frames from an offset on, and returns the bytes that it read. Only the file's end makes that
    /// fewer than fit.
    fn read(&self, path: &[u8], offset: u64, pages: &mut [Frame]) -> Result<usize, Errno>;
}

/// Whether a folder can have this name in it. A layer lists no others.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= NAME_BYTES
        && !name.contains(&b'/')
        && !name.contains(&0)
}

/// Copies as much as fits into small frames, and returns how much that is.
pub fn fill(pages: &mut [Frame], bytes: &[u8]) -> usize {
    let mut copied = 0;
    for (page, piece) in pages.iter_mut().zip(bytes.chunks(tutti_vm::PAGE as usize)) {
        page.bytes_mut()[..piece.len()].copy_from_slice(piece);
        copied += piece.len();
    }
    copied
}

/// What such a layer says of a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LowerAttributes {
    /// Its kind and permissions.
    pub mode: u32,
    /// Its owner.
    pub user: u32,
    /// Its group.
    pub group: u32,
    /// In bytes.
    pub size: u64,
    /// Those of its last access, modification and change, in nanoseconds since 1970.
    pub times: [i64; 3],
}

/// Where an inode came from. A rename in the guest does not change it.
pub struct Origin {
    pub layer: &'static dyn Lower,
    pub path: Box<[u8]>,
}

impl Origin {
    /// That of a name in this folder.
    pub fn child(&self, name: &[u8]) -> Result<Self, Errno> {
        let separator: &[u8] = if self.path.is_empty() { b"" } else { b"/" };
        let mut path = try_with_capacity(self.path.len() + separator.len() + name.len())?;
        for part in [&self.path, separator, name] {
            path.extend_from_slice(part);
        }
        Ok(Self { layer: self.layer, path: path.into_boxed_slice() })
    }
}
