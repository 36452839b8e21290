//! What a program says and asks about memory that is mapped already: advice and residence.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::memory::whole_pages;
use crate::stretch::{Source, Stretch};
use crate::turns;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{UserAddr, machine};
use tutti_memory::pages::mapping::FileMapping;
use tutti_memory::{Mappings, SharedPages, View, paging};
use tutti_process::{Current, for_each_memory};
use tutti_vm::{Access, Backing, Change, Error, Marks, PAGE, PageSize, Region, Rights};

pub const CALLS: Calls = &[(__NR_madvise, call!(madvise)), (__NR_mincore, call!(mincore))];

fn madvise(current: &Current, address: u64, bytes: u64, advice: u32) -> SyscallResult {
    let bytes = whole_pages(address, bytes, EINVAL)?;
    if advice == MADV_DONTNEED && turns::is_short(bytes) {
        current.memory().advise(address, bytes, Change::DISCARD)?;
        return Ok(0);
    }
    give_other_advice(current, address, bytes, advice)
}

#[derive(Clone, Copy)]
enum Effect {
    Nothing,
    Change(Change),
    DiscardLocked,
    Set(Marks),
    Clear(Marks),
}

#[inline(never)]
fn give_other_advice(current: &Current, address: u64, bytes: u64, advice: u32) -> SyscallResult {
    let effect = match advice {
        MADV_POPULATE_READ => return populate(current, address, bytes, Access::Read),
        MADV_POPULATE_WRITE => return populate(current, address, bytes, Access::Write),
        MADV_REMOVE => return remove(current, address, address + bytes),
        MADV_DONTNEED | MADV_FREE => Effect::Change(Change::DISCARD),
        MADV_DONTNEED_LOCKED => Effect::DiscardLocked,
        MADV_HUGEPAGE => Effect::Change(paging::advise_large()),
        MADV_NOHUGEPAGE => Effect::Change(Change::prefer_large(false)),
        MADV_DONTFORK => Effect::Set(Marks::DONT_FORK),
        MADV_DOFORK => Effect::Clear(Marks::DONT_FORK),
        MADV_WIPEONFORK => Effect::Set(Marks::WIPE_ON_FORK),
        MADV_KEEPONFORK => Effect::Clear(Marks::WIPE_ON_FORK),
        // These concern read-ahead, swap and core dumps, of which there are none.
        MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_COLD | MADV_PAGEOUT
        | MADV_DONTDUMP | MADV_DODUMP => Effect::Nothing,
        _ => return fail(EINVAL),
    };
    let (memory, end) = (current.memory(), address + bytes);
    let holes = turns::repeat(current, turns::resume_or_start(current, address), end, |progress| {
        let (start, bytes) = turns::next_stretch(progress, end, &memory);
        match follow_advice(&memory, start, bytes, advice, effect) {
            Err(Error::Unmapped) => progress.result += 1,
            followed => followed?,
        }
        Ok(())
    })?;
    ensure(holes == 0, ENOMEM)?;
    Ok(0)
}

fn follow_advice(memory: &View, start: u64, bytes: u64, advice: u32, effect: Effect) -> Result<(), Error> {
    let is_file_or_shared = |region: Region| region.is_backed || region.marks.contains(Marks::SHARED);
    let is_locked = |region: Region| region.marks.contains(Marks::LOCKED);
    match advice {
        MADV_FREE | MADV_WIPEONFORK => refuse_if(memory, start, bytes, is_file_or_shared)?,
        MADV_COLD | MADV_PAGEOUT => refuse_if(memory, start, bytes, is_locked)?,
        _ => {}
    }
    match effect {
        Effect::Nothing => memory.survey(start, bytes, drop),
        Effect::Change(change) => memory.advise(start, bytes, change),
        Effect::DiscardLocked => memory.discard_locked(start, bytes),
        Effect::Set(marks) => memory.mark(start, bytes, marks, Marks::empty()),
        Effect::Clear(marks) => memory.mark(start, bytes, Marks::empty(), marks),
    }
}

/// Makes Linux's checks of advice that has no effect here.
pub fn check_hint(memory: &View, address: u64, bytes: u64, advice: u32) -> SyscallResult<()> {
    Ok(follow_advice(memory, address, whole_pages(address, bytes, EINVAL)?, advice, Effect::Nothing)?)
}

fn refuse_if(memory: &View, address: u64, bytes: u64, refused: impl Fn(Region) -> bool) -> Result<(), Error> {
    memory.regions(address, bytes, |region| if refused(region) { Err(Error::Denied) } else { Ok(()) })
}

/// Punches holes in the files and the shared memory that a range maps.
fn remove(current: &Current, address: u64, end: u64) -> SyscallResult {
    /// So much of shared memory goes with one search of the address spaces.
    const STEP: u64 = 16 << 20;
    turns::repeat(current, turns::resume_or_start(current, address), end, |progress| {
        let memory = current.memory();
        let mut stretch = Stretch::at(&memory, progress.next..end.min(progress.next.saturating_add(STEP)))?;
        // A hole in a file of the host's fetches all that follows it, so that is made in one piece.
        if matches!(stretch.source, Some(Source::File(_))) && stretch.bytes == STEP {
            stretch = Stretch::at(&memory, progress.next..end)?;
        }
        ensure(!stretch.marks.contains(Marks::LOCKED), EINVAL)?;
        let source = stretch.source.as_ref().ok_or(EINVAL)?;
        ensure(stretch.marks.contains(Marks::SHARED) && !stretch.is_read_only, EACCES)?;
        let offsets = stretch.offset..stretch.offset.saturating_add(stretch.bytes);
        let range = progress.next..progress.next + stretch.bytes;
        progress.next = range.end;
        match source {
            Source::File(file) => file.punch_hole(offsets)?,
            Source::Anonymous(pages) => {
                let mappings = Mappings { view: &memory, range, others: Some(for_each_memory) };
                pages.remove(offsets.step_by(PAGE as usize), mappings);
            }
        }
        Ok(())
    })
}

/// Does what this access to each page would do.
fn populate(current: &Current, address: u64, bytes: u64, access: Access) -> SyscallResult {
    // What cannot fit is refused before it has taken everything from the other processes.
    ensure(access == Access::Read || bytes <= machine::memory_bytes(), ENOMEM)?;
    let (memory, end) = (current.memory(), address + bytes);
    let allows =
        |rights: Rights| if access == Access::Read { rights.name_read() } else { rights.allow(access) };
    let forbids =
        |region: Region| region.extent.leaf.attributes().is_some_and(|found| !allows(found.rights()));
    turns::repeat(current, turns::resume_or_start(current, address), end, |progress| {
        let (start, bytes) = turns::next_page(progress, end, PageSize::Large);
        refuse_if(&memory, start, bytes, forbids)?;
        let populated = match access {
            Access::Read => memory.populate_for_reading(start, bytes),
            _ => memory.populate(start, bytes),
        };
        // The range itself is good, so this is the end of a shared mapping.
        ensure(populated != Err(Error::BadRange), EFAULT)?;
        Ok(populated?)
    })
}

/// Whether an object has a page in memory, be it mapped or not.
fn has_page(object: &dyn Backing, offset: u64) -> bool {
    match FileMapping::file_of(object, offset) {
        Some((file, offset)) => file.pages().has(offset / PAGE),
        None => SharedPages::of(object).is_some_and(|pages| pages.has(offset)),
    }
}

fn mincore(current: &Current, address: u64, bytes: u64, out: UserAddr) -> SyscallResult {
    let end = address + whole_pages(address, bytes, ENOMEM)?;
    turns::repeat(current, turns::resume_or_start(current, address), end, |progress| {
        let (start, bytes) = turns::next_page(progress, end, PageSize::Large);
        let mut resident = [0u8; (PageSize::Large.bytes() / PAGE) as usize];
        let resident = &mut resident[..(bytes / PAGE) as usize];
        current.memory().backed_regions(start, bytes, |Region { extent, .. }, backing| {
            extent.leaf.attributes().ok_or(Error::Unmapped)?;
            for page in (0..extent.bytes()).step_by(PAGE as usize) {
                let is_kept =
                    || backing.is_some_and(|(object, offset)| has_page(object, offset.wrapping_add(page)));
                resident[((extent.start - start + page) / PAGE) as usize] =
                    u8::from(extent.leaf.frame().is_some() || is_kept());
            }
            Ok(())
        })?;
        Ok(current.write(out.offset((start - address) / PAGE), resident)?)
    })
}
