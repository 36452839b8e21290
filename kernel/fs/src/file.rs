//! An open file: what `open` makes and `dup` shares.

use crate::data::{APPEND, LARGEST, Plain};
use crate::hold::{hold, release};
use crate::inode::{DirEntry, FileSystem, Inode, Node};
use crate::locks::Owner;
use crate::marks::anybody_listens;
use crate::ops::{FileOps, READABLE, WRITABLE};
use crate::signals::Signals;
use crate::{folder, report};
use alloc::boxed::Box;
use core::any::Any;
use core::ops::{DerefMut, Range};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI8, AtomicU32};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use spin::Once;
use tutti_arch::Lock;
use tutti_memory::fallible::try_box;
use tutti_memory::{Errno, IoBuffer, Shared};
use tutti_sched::WaitQueue;

/// The flags that `F_SETFL` changes.
const CHANGEABLE: u32 = O_APPEND | O_NONBLOCK | O_DIRECT | O_NOATIME | FASYNC;

/// An inode, with a position and flags. Threads that have their own write no common line.
#[repr(align(64))]
pub struct OpenFile {
    /// What it is open on.
    pub inode: Shared<Inode>,
    ops: Option<Box<dyn FileOps>>,
    flags: AtomicU32,
    /// `R_OK` and `W_OK`.
    access: u8,
    is_seekable: bool,
    position: Lock<u64>,
    /// What it has added to its inode's writers.
    writer: AtomicI8,
    /// Whether its opening has been reported. Only then are its use and its closing.
    is_announced: AtomicBool,
    pub(crate) signals: Once<Shared<Signals>>,
}

struct Anonymous(&'static str);

impl Node for Anonymous {
    fn label(&self) -> &'static str {
        self.0
    }
}

impl OpenFile {
    /// The most that one call of [`read`](Self::read) or [`write`](Self::write) moves of a plain file.
    pub const STEP: usize = 256 << 10;

    /// `ESTALE` means that the file has just lost its last name.
    #[inline]
    pub(crate) fn new(
        inode: Shared<Inode>,
        flags: u32,
        ops: Option<Box<dyn FileOps>>,
    ) -> Result<Shared<Self>, Errno> {
        if !hold(&inode) {
            return Err(ESTALE);
        }
        let access =
            if flags & O_PATH != 0 { 0 } else { [R_OK, W_OK, R_OK | W_OK, 0][(flags & O_ACCMODE) as usize] };
        let flags = flags & !(O_CREAT | O_EXCL | O_NOCTTY | O_TRUNC | O_CLOEXEC);
        if let Some(volume) = &inode.volume {
            volume
                .admit_file(access & W_OK != 0 && inode.is_plain_file())
                .inspect_err(|_| release(&inode))?;
        }
        Shared::new(Self {
            inode,
            is_seekable: ops.as_deref().is_none_or(FileOps::is_seekable),
            ops,
            flags: flags.into(),
            access: access as u8,
            position: Lock::new(0),
            writer: 0.into(),
            is_announced: false.into(),
            signals: Once::new(),
        })
    }

    /// Reports its opening.
    #[inline]
    pub(crate) fn announce(&self) {
        self.is_announced.store(true, Relaxed);
        self.report(IN_OPEN);
    }

    /// Whether a lease has kept its opening from being [finished](Self::finish_opening).
    #[inline]
    pub fn awaits_lease(&self) -> bool {
        !self.is_announced.load(Relaxed) && self.flags() & O_PATH == 0
    }

    #[inline(always)]
    fn report(&self, event: u32) {
        if anybody_listens() && self.is_announced.load(Relaxed) {
            report::used(&self.inode, event);
        }
    }

    /// Keeps a plain file from being run for as long as this is open, unless it is running.
    #[inline]
    pub(crate) fn deny_running(&self) -> Result<(), Errno> {
        self.add_writer(1)
    }

    /// Keeps it from being opened for writing, unless it is open for that.
    pub fn deny_writing(&self) -> Result<(), Errno> {
        self.add_writer(-1)?;
        self.report(report::OPEN_EXEC);
        Ok(())
    }

    #[inline]
    fn add_writer(&self, one: i32) -> Result<(), Errno> {
        let Some(data) = self.inode.data() else { return Ok(()) };
        let add = |writers: i32| (writers * one >= 0).then_some(writers + one);
        data.writers.fetch_update(Relaxed, Relaxed, add).or(Err(ETXTBSY))?;
        self.writer.store(one as i8, Relaxed);
        Ok(())
    }

    /// One that is open on a special inode, with the flags of `open`.
    pub fn with_ops(inode: Shared<Inode>, flags: u32, ops: impl FileOps) -> Result<Shared<Self>, Errno> {
        Self::new(inode, flags, Some(try_box(ops)?))
    }

    /// One whose inode means nothing. The label, such as `[eventfd]`, is for /proc.
    pub fn anonymous(label: &'static str, flags: u32, ops: impl FileOps) -> Result<Shared<Self>, Errno> {
        Self::with_ops(Inode::special(FileSystem::Anonymous, 0o600, Anonymous(label))?, flags, ops)
    }

    /// Its behaviour, if it is of this type.
    #[inline]
    pub fn ops<T: FileOps>(&self) -> Option<&T> {
        (self.any_ops()? as &dyn Any).downcast_ref()
    }

    /// Its behaviour, unless it is a plain file, a folder or only a path.
    #[inline]
    pub fn any_ops(&self) -> Option<&dyn FileOps> {
        self.ops.as_deref()
    }

    /// What `F_GETFL` gives.
    #[inline]
    pub fn flags(&self) -> u32 {
        self.flags.load(Relaxed)
    }

    /// What `F_SETFL` does.
    pub fn set_flags(&self, flags: u32) {
        self.flags.store(self.flags() & !CHANGEABLE | flags & CHANGEABLE, Relaxed);
        if let Some(ops) = &self.ops {
            ops.set_flags(self.flags());
        }
    }

    /// Whether it is open for all of `access`, which is made of `R_OK` and `W_OK`.
    #[inline]
    pub fn allows(&self, access: u32) -> bool {
        u32::from(self.access) & access == access
    }

    /// Whether it has a position.
    #[inline]
    pub fn is_seekable(&self) -> bool {
        self.is_seekable
    }

    /// The `POLL` bits that hold now.
    #[inline]
    pub fn poll(&self) -> u32 {
        self.any_ops().map_or(READABLE | WRITABLE, FileOps::poll)
    }

    /// Where it tells of changes to those.
    #[inline]
    pub fn wait_queue(&self) -> Option<&WaitQueue> {
        self.any_ops()?.wait_queue()
    }

    /// Reads at an offset, or at its position. It never waits.
    #[inline(always)]
    pub fn read(&self, to: &mut IoBuffer, offset: Option<u64>) -> Result<usize, Errno> {
        if !self.allows(R_OK) {
            return Err(EBADF);
        }
        let position = self.lock_position_unless(offset);
        let bytes = self.read_at(to, offset.or(position.as_deref().copied()).unwrap_or(0))?;
        if let Some(mut position) = position {
            *position += bytes as u64;
        }
        if anybody_listens() && bytes != 0 {
            self.report(IN_ACCESS);
        }
        Ok(bytes)
    }

    /// Locks its position for a transfer, unless that has an offset of its own or the file has no position.
    #[inline(always)]
    fn lock_position_unless(&self, offset: Option<u64>) -> Option<impl DerefMut<Target = u64>> {
        if offset.is_none() && self.is_seekable() { Some(self.position.lock()) } else { None }
    }

    #[inline(always)]
    fn read_at(&self, to: &mut IoBuffer, offset: u64) -> Result<usize, Errno> {
        if let Some(ops) = &self.ops {
            return ops.read(to, offset);
        }
        let file = Plain::of(&self.inode).ok_or(EISDIR)?;
        if self.flags() & O_NOATIME == 0 {
            self.inode.touch_accessed();
        }
        file.read(to, offset, Self::STEP)
    }

    /// Writes likewise, or at [`APPEND`]. A plain file does not grow past `limit`.
    #[inline(always)]
    pub fn write(&self, from: &mut IoBuffer, offset: Option<u64>, limit: u64) -> Result<usize, Errno> {
        if !self.allows(W_OK) {
            return Err(EBADF);
        }
        let position = self.lock_position_unless(offset);
        let (start, bytes) =
            self.write_at(from, offset.or(position.as_deref().copied()).unwrap_or(0), limit)?;
        if let Some(mut position) = position
            && bytes != 0
        {
            *position = start + bytes as u64;
        }
        if anybody_listens() && bytes != 0 {
            self.report(IN_MODIFY);
        }
        Ok(bytes)
    }

    #[inline(always)]
    fn write_at(&self, from: &mut IoBuffer, offset: u64, limit: u64) -> Result<(u64, usize), Errno> {
        if let Some(ops) = &self.ops {
            return Ok((offset, ops.write(from, offset)?));
        }
        let offset = if self.flags() & O_APPEND != 0 { APPEND } else { offset };
        Plain::of(&self.inode).ok_or(EISDIR)?.write(from, offset, Self::STEP, limit)
    }

    /// Its position.
    pub fn position(&self) -> u64 {
        *self.position.lock()
    }

    /// What `lseek` does.
    pub fn seek(&self, offset: i64, whence: u32) -> Result<u64, Errno> {
        if whence > SEEK_HOLE {
            return Err(EINVAL);
        }
        if !self.is_seekable() {
            return Err(ESPIPE);
        }
        // A device such as /dev/null takes any offset, and stays where it is.
        if self.inode.kind() == S_IFCHR {
            return Ok(0);
        }
        let mut position = self.position.lock();
        let new = match (whence, Plain::of(&self.inode)) {
            (SEEK_SET, _) => u64::try_from(offset).ok(),
            (SEEK_CUR, _) => position.checked_add_signed(offset),
            (SEEK_END, _) if !self.inode.is_folder() => self.inode.status().size.checked_add_signed(offset),
            (_, Some(file)) => Some(file.seek(offset as u64, whence == SEEK_HOLE)?),
            _ => None,
        };
        *position = new.filter(|&new| new <= LARGEST).ok_or(EINVAL)?;
        Ok(*position)
    }

    /// Shows `emit` a folder's entries from its position on, and moves that past each for which it returns `true`.
    pub fn list(&self, emit: &mut dyn FnMut(&DirEntry) -> bool) -> Result<(), Errno> {
        let mut position = self.position.lock();
        folder::list(&self.inode, *position, &mut |entry| {
            let taken = emit(&entry);
            if taken {
                *position = entry.next;
            }
            taken
        })?;
        if self.flags() & O_NOATIME == 0 {
            self.inode.touch_accessed();
        }
        self.report(IN_ACCESS);
        Ok(())
    }

    fn plain(&self) -> Result<Plain<'_>, Errno> {
        Plain::of(&self.inode).ok_or(EINVAL)
    }

    /// Gives a plain file a size.
    pub fn resize(&self, bytes: u64) -> Result<(), Errno> {
        self.plain()?.resize(bytes)
    }

    /// Gives frames to a range of one, and with `extend` makes it at least that long.
    pub fn allocate(&self, range: Range<u64>, extend: bool) -> Result<(), Errno> {
        self.plain()?.allocate(range, extend)
    }

    /// Makes a range of one read as zeroes, and frees its memory.
    pub fn punch_hole(&self, range: Range<u64>) -> Result<(), Errno> {
        self.plain()?.punch_hole(range)
    }

    /// The `F_SEAL` bits of one.
    pub fn seals(&self) -> Result<u32, Errno> {
        Ok(self.plain()?.data.seals.load(Relaxed))
    }

    /// Adds to those.
    pub fn seal(&self, seals: u32) -> Result<(), Errno> {
        self.plain()?.seal(seals)
    }

    /// The number by which it owns locks.
    pub fn identity(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// Gives up an owner's locks on its inode.
    #[inline]
    pub fn unlock_all(&self, owner: Owner) {
        if let Some(extras) = self.inode.extras()
            && extras.locks.lock().unlock_all(owner)
        {
            extras.unlocked.wake(u32::MAX);
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(signals) = self.signals.get() {
            self.stop_signals(signals);
        }
        self.unlock_all(Owner::File(self.identity()));
        self.unlock_all(Owner::Flock(self.identity()));
        if *self.writer.get_mut() != 0
            && let Some(data) = self.inode.data()
        {
            data.writers.fetch_sub((*self.writer.get_mut()).into(), Relaxed);
        }
        if let Some(volume) = &self.inode.volume {
            volume.count_file(-1, self.allows(W_OK) && self.inode.is_plain_file());
        }
        self.report(if self.allows(W_OK) { IN_CLOSE_WRITE } else { IN_CLOSE_NOWRITE });
        release(&self.inode);
    }
}
