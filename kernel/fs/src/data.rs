//! Reading, writing and resizing plain files.
//!
//! A reader takes no lock, so it may see part of a write that is going on, as on Linux's tmpfs.

use crate::cache;
use crate::inode::{Data, Inode};
use crate::report;
use crate::unmap::unmap;
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{calls, machine};
use tutti_memory::frames::Frame;
use tutti_memory::{Errno, FrameList, IoBuffer, Shared};
use tutti_vm::{Access, PAGE, PageSize};

/// The offset of a write that goes to the file's end.
pub const APPEND: u64 = u64::MAX;
pub const LARGEST: u64 = i64::MAX as u64;

/// A plain file.
#[derive(Clone, Copy)]
pub struct Plain<'a> {
    pub inode: &'a Shared<Inode>,
    pub data: &'a Data,
}

/// An error counts only if nothing was done before it.
fn partial(done: usize, errno: Errno) -> Result<usize, Errno> {
    if done == 0 { Err(errno) } else { Ok(done) }
}

fn no_space(errno: Errno) -> Errno {
    if errno == ENOMEM { ENOSPC } else { errno }
}

impl<'a> Plain<'a> {
    #[inline(always)]
    pub fn of(inode: &'a Shared<Inode>) -> Option<Self> {
        Some(Self { inode, data: inode.data()? })
    }

    /// Reads up to `most` bytes.
    #[inline(always)]
    pub fn read(self, to: &mut IoBuffer, offset: u64, most: usize) -> Result<usize, Errno> {
        let pages = &self.data.pages;
        let bytes = pages.size().saturating_sub(offset).min(to.remaining().min(most) as u64) as usize;
        let mut done = 0;
        while done < bytes {
            let at = offset + done as u64;
            match pages.copy(at, bytes - done, to, Access::Write).transpose() {
                Some(Ok(step)) => done += step,
                Some(Err(errno)) => return partial(done, errno),
                None => match self.read_absent(to, at, bytes - done) {
                    Ok(step) => done += step,
                    Err(errno) => return partial(done, errno),
                },
            }
        }
        Ok(done)
    }

    #[inline(never)]
    fn read_absent(self, to: &mut IoBuffer, offset: u64, bytes: usize) -> Result<usize, Errno> {
        if offset / PAGE * PAGE < self.data.pages.lower_size() {
            cache::fetch(self.inode, self.data, offset / PAGE)?;
            return Ok(0);
        }
        // Since the page was missed, punching a hole may have fetched it and cut off the lower layer.
        if self.data.pages.has(offset / PAGE) {
            return Ok(0);
        }
        to.put_zeroes(bytes.min((PAGE - offset % PAGE) as usize))
    }

    /// Writes up to `most` bytes, but none at or past `limit`. Returns where they went, and how many there were.
    #[inline(always)]
    pub fn write(
        self,
        from: &mut IoBuffer,
        offset: u64,
        most: usize,
        limit: u64,
    ) -> Result<(u64, usize), Errno> {
        let (pages, _changing) = (&self.data.pages, self.inode.changing.lock());
        let size = pages.size();
        let offset = if offset == APPEND { size } else { offset };
        if from.remaining() == 0 {
            return Ok((offset, 0));
        }
        let bytes = limit.min(LARGEST).saturating_sub(offset).min(from.remaining().min(most) as u64) as usize;
        if bytes == 0 {
            return Err(EFBIG);
        }
        let grows = if offset + bytes as u64 > size { F_SEAL_GROW } else { 0 };
        self.check_seals(F_SEAL_WRITE | F_SEAL_FUTURE_WRITE | grows)?;
        self.make_dirty();
        self.inode.drop_privileges();
        let (mut done, mut error) = (0, None);
        while done < bytes && error.is_none() {
            let at = offset + done as u64;
            let copied = pages.copy(at, bytes - done, from, Access::Read).transpose();
            match copied.unwrap_or_else(|| self.write_absent(from, at, bytes - done)) {
                Ok(step) => done += step,
                Err(errno) => error = Some(errno),
            }
        }
        if let (0, Some(errno)) = (done, error) {
            return Err(no_space(errno));
        }
        if offset + done as u64 > size {
            pages.set_size(offset + done as u64);
        }
        self.inode.touch_modified();
        Ok((offset, done))
    }

    #[inline(never)]
    fn write_absent(self, from: &mut IoBuffer, offset: u64, bytes: usize) -> Result<usize, Errno> {
        let (pages, page, start) = (&self.data.pages, offset / PAGE, (offset % PAGE) as usize);
        let end = (start + bytes).min(PAGE as usize);
        if page * PAGE < pages.lower_size() {
            cache::fetch(self.inode, self.data, page)?;
            return Ok(0);
        }
        self.check_room(1)?;
        let mut frame = Frame::for_data().ok_or(ENOSPC)?;
        let contents = frame.bytes_mut();
        from.take(&mut contents[start..end])?;
        contents[..start].fill(0);
        contents[end..].fill(0);
        // A fault on a mapping may have filled the hole meanwhile.
        if let Some(mut frame) = pages.insert(page, frame, || true)? {
            let mut written = IoBuffer::kernel(&mut frame.bytes_mut()[start..end]);
            pages.copy(offset, end - start, &mut written, Access::Read)?;
        }
        self.inode.count_pages();
        Ok(end - start)
    }

    /// Fails with `ENOSPC` unless its volume has so many pages left.
    #[inline]
    fn check_room(self, pages: u64) -> Result<(), Errno> {
        self.inode.volume.as_ref().map_or(Ok(()), |volume| volume.check_room(pages))
    }

    /// Notes a change of its size or of its pages.
    fn reshaped(self) {
        self.inode.drop_privileges();
        self.inode.count_pages();
        self.inode.touch_modified();
        report::changed(self.inode, IN_MODIFY);
    }

    #[inline(always)]
    fn check_seals(self, seals: u32) -> Result<(), Errno> {
        if self.data.seals.load(Relaxed) & seals == 0 { Ok(()) } else { Err(EPERM) }
    }

    /// Keeps the pages that came from a lower layer from being evicted.
    #[inline(always)]
    pub fn make_dirty(self) {
        if self.data.pages.lower_size() != 0 {
            self.data.pages.make_dirty(u64::MAX);
        }
    }

    /// Gives the file a size.
    pub fn resize(self, new: u64) -> Result<(), Errno> {
        let (pages, _changing) = (&self.data.pages, self.inode.changing.lock());
        let old = pages.size();
        self.inode.check_unprotected()?;
        self.check_seals(
            if new < old { F_SEAL_SHRINK } else { 0 } | if new > old { F_SEAL_GROW } else { 0 },
        )?;
        self.make_dirty();
        let kept = old.min(new);
        if !kept.is_multiple_of(PAGE) {
            cache::fetch_if_absent(self.inode, self.data, kept / PAGE).map_err(no_space)?;
        }
        pages.make_dirty(new);
        pages.set_size(new);
        pages.zero(kept..kept.next_multiple_of(PAGE));
        if new == 0 {
            pages.clear();
        } else if new <= old {
            pages.remove(new.div_ceil(PAGE)..u64::MAX);
        }
        if new < old {
            unmap(self.data, |page| page.offset >= new);
        }
        self.reshaped();
        Ok(())
    }

    /// Makes a range read as zeroes, and frees its whole pages. Private copies of those stay.
    pub fn punch_hole(self, range: Range<u64>) -> Result<(), Errno> {
        let (pages, _changing) = (&self.data.pages, self.inode.changing.lock());
        self.inode.check_unprotected()?;
        self.check_seals(F_SEAL_WRITE | F_SEAL_FUTURE_WRITE)?;
        // From here on an absent page has to mean a hole.
        self.make_dirty();
        let whole = range.start.div_ceil(PAGE)..range.end / PAGE;
        let after = whole.end.max(whole.start)..pages.lower_size().div_ceil(PAGE);
        for page in (range.start / PAGE..whole.start).chain(after) {
            cache::fetch_if_absent(self.inode, self.data, page).map_err(no_space)?;
            calls::serve();
        }
        pages.make_dirty(range.start / PAGE * PAGE);
        pages.zero(range.clone());
        pages.zero(range.start.max(whole.end * PAGE)..range.end);
        if !whole.is_empty() {
            // A private mapping's frame can be told from a copy only while the file has it.
            let is_inside = |offset| whole.contains(&(offset / PAGE));
            unmap(self.data, |page| is_inside(page.offset) && !page.is_shared && page.is_current());
            pages.remove(whole.clone());
            unmap(self.data, |page| is_inside(page.offset) && page.is_shared);
        }
        self.reshaped();
        Ok(())
    }

    /// Gives frames to a range, and with `extend` makes the file at least that long. If memory runs out, no hole is
    /// filled.
    pub fn allocate(self, range: Range<u64>, extend: bool) -> Result<(), Errno> {
        let (pages, _changing) = (&self.data.pages, self.inode.changing.lock());
        let size = pages.size();
        self.inode.check_restrictions(W_OK)?;
        self.check_seals(if range.end > size { F_SEAL_GROW } else { 0 })?;
        if range.end - range.start > machine::memory_bytes() {
            return Err(ENOSPC);
        }
        self.make_dirty();
        let (wanted, mut frames) =
            (range.start / PAGE..range.end.div_ceil(PAGE), FrameList::new(PageSize::Small));
        let mut missing = 0;
        for page in wanted.clone() {
            cache::fetch_if_absent(self.inode, self.data, page).map_err(no_space)?;
            if !pages.has(page) {
                missing += 1;
                self.check_room(missing)?;
                pages.reserve(page).map_err(no_space)?;
                frames.push(Frame::for_data().ok_or(ENOSPC)?);
            }
            calls::serve();
        }
        for page in wanted {
            if !pages.has(page) {
                let mut frame = frames.pop().ok_or(ENOSPC)?;
                frame.bytes_mut().fill(0);
                pages.insert(page, frame, || true)?;
            }
            calls::serve();
        }
        if extend && range.end > size {
            pages.set_size(range.end);
        }
        self.reshaped();
        Ok(())
    }

    /// The first offset from `from` on that is in a page with contents, or else in a hole.
    pub fn seek(self, from: u64, hole: bool) -> Result<u64, Errno> {
        let (pages, size) = (&self.data.pages, self.data.pages.size());
        let (mut page, lower) = (from / PAGE, pages.lower_size().div_ceil(PAGE));
        if from >= size {
            return Err(ENXIO);
        }
        if hole {
            page = page.max(lower);
            while page * PAGE < size && pages.has(page) {
                page += 1;
                calls::serve();
            }
            return Ok((page * PAGE).clamp(from, size));
        }
        let found = if page < lower { Some(page) } else { pages.next_present(page) };
        found.map(|page| from.max(page * PAGE)).filter(|&offset| offset < size).ok_or(ENXIO)
    }

    /// Adds to its `F_SEAL` bits.
    pub fn seal(self, mut seals: u32) -> Result<(), Errno> {
        let _changing = self.inode.changing.lock();
        self.check_seals(F_SEAL_SEAL)?;
        // What can be run for good must not change either.
        if seals & F_SEAL_EXEC != 0 && self.inode.mode() & 0o111 != 0 {
            seals |= F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_FUTURE_WRITE;
        }
        if seals & F_SEAL_WRITE != 0 && self.data.writable_mappings.load(SeqCst) != 0 {
            return Err(EBUSY);
        }
        self.data.seals.fetch_or(seals, SeqCst);
        Ok(())
    }
}
