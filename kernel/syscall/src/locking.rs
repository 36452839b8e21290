//! Locking memory. Nothing is ever swapped out, so a lock populates, and keeps advice from discarding the pages.

use crate::arguments::{Calls, Entry, call};
use crate::error::{SyscallResult, ensure};
use crate::turns;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOMEM};
use linux_raw_sys::general::*;
use tutti_arch::{Registers, machine};
use tutti_process::{Current, Progress};
use tutti_vm::layout::USER;
use tutti_vm::{Error, Extent, Marks, PAGE, PageSize, Region, Rights};

pub const CALLS: Calls = &[
    (__NR_mlock, call!(mlock)),
    (__NR_mlock2, call!(mlock2)),
    (__NR_munlock, call!(munlock)),
    (__NR_mlockall, call!(mlockall)),
    (__NR_munlockall, call!(munlockall)),
];

/// The start and the length of the pages that a range touches.
fn pages_around(address: u64, bytes: u64) -> SyscallResult<(u64, u64)> {
    let start = address & !(PAGE - 1);
    let end = address.checked_add(bytes).and_then(|end| end.checked_next_multiple_of(PAGE)).ok_or(EINVAL)?;
    Ok((start, end - start))
}

/// Replaces the locks of a range as far as its first hole, which is an error.
fn set_lock(current: &Current, start: u64, bytes: u64, lock: Marks) -> SyscallResult {
    if bytes == 0 {
        return Ok(0);
    }
    let (memory, mut end) = (current.memory(), start);
    let surveyed = memory.survey(start, bytes, |extent| end = extent.end);
    if end > start {
        memory.mark(start, end - start, lock, Marks::ANY_LOCK - lock)?;
    }
    surveyed?;
    Ok(0)
}

fn mlock(current: &Current, address: u64, bytes: u64) -> SyscallResult {
    mlock2(current, address, bytes, 0)
}

fn mlock2(current: &Current, address: u64, bytes: u64, flags: u32) -> SyscallResult {
    ensure(flags & !MLOCK_ONFAULT == 0, EINVAL)?;
    let (start, bytes) = pages_around(address, bytes)?;
    current.check_locking(bytes, start..start + bytes)?;
    if flags == MLOCK_ONFAULT {
        return set_lock(current, start, bytes, Marks::ANY_LOCK);
    }
    ensure(bytes <= machine::memory_bytes(), ENOMEM)?;
    let earlier = turns::resume(current);
    if earlier.is_none() {
        set_lock(current, start, bytes, Marks::LOCKED)?;
        let mut is_accessible = true;
        _ = current.memory().survey(start, bytes, |extent| is_accessible &= has_rights(&extent));
        ensure(is_accessible, ENOMEM)?;
    }
    let end = start + bytes;
    turns::repeat(current, earlier.unwrap_or(Progress { next: start, result: 0 }), end, |progress| {
        let (start, bytes) = turns::next_page(progress, end, PageSize::Large);
        Ok(current.memory().populate(start, bytes)?)
    })
}

fn munlock(current: &Current, address: u64, bytes: u64) -> SyscallResult {
    let (start, bytes) = pages_around(address, bytes)?;
    set_lock(current, start, bytes, Marks::empty())
}

fn has_rights(extent: &Extent) -> bool {
    extent.leaf.attributes().is_some_and(|attributes| attributes.rights() != Rights::NONE)
}

/// The next stretch of mapped pages from an address on, all of them accessible or none, and whether they are.
fn next_run(current: &Current, from: u64) -> Option<(Range<u64>, bool)> {
    const MOST_ENTRIES: usize = 512;
    let (mut run, mut entries) = (None::<(Range<u64>, bool)>, 0);
    // The error only ends the search.
    _ = current.memory().regions(from, USER.end - from, |Region { extent, .. }| {
        match (&mut run, extent.leaf.attributes()) {
            (None, None) => {}
            (None, Some(_)) => run = Some((extent.start..extent.end, has_rights(&extent))),
            (Some((pages, accessible)), Some(_))
                if *accessible == has_rights(&extent) && entries < MOST_ENTRIES =>
            {
                (pages.end, entries) = (extent.end, entries + 1);
            }
            _ => return Err(Error::Occupied),
        }
        Ok(())
    });
    run
}

fn lock_all(current: &Current, lock: Marks) -> SyscallResult {
    turns::repeat(current, turns::resume_or_start(current, USER.start), USER.end, |progress| {
        let Some((pages, accessible)) = next_run(current, progress.next) else {
            progress.next = USER.end;
            return Ok(());
        };
        let (populates, mut bytes) = (accessible && lock == Marks::LOCKED, pages.end - pages.start);
        progress.next = pages.start;
        if populates {
            (_, bytes) = turns::next_page(progress, pages.end, PageSize::Large);
        }
        progress.next = pages.start + bytes;
        let memory = current.memory();
        let marked = memory.mark(pages.start, bytes, lock, Marks::ANY_LOCK - lock);
        let result =
            if populates { marked.and_then(|()| memory.populate(pages.start, bytes)) } else { marked };
        // Another thread may have unmapped it, and a file may end early.
        ensure(result != Err(Error::OutOfMemory), ENOMEM)
    })
}

fn mlockall(current: &Current, flags: u32) -> SyscallResult {
    ensure(flags & !(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0 && flags & !MCL_ONFAULT != 0, EINVAL)?;
    let lock = if flags & MCL_ONFAULT == 0 { Marks::LOCKED } else { Marks::ANY_LOCK };
    if turns::resume(current).is_none() {
        let (mut next, mut mapped, mut accessible_bytes) = (USER.start, 0, 0);
        while flags & MCL_CURRENT != 0
            && next < USER.end
            && let Some((pages, accessible)) = next_run(current, next)
        {
            (next, mapped) = (pages.end, mapped + (pages.end - pages.start));
            accessible_bytes += if accessible { pages.end - pages.start } else { 0 };
        }
        current.check_locking(mapped, USER)?;
        ensure(lock == Marks::ANY_LOCK || accessible_bytes <= machine::memory_bytes(), ENOMEM)?;
        let future = if flags & MCL_FUTURE == 0 { Marks::empty() } else { lock };
        current.thread.memory.future_lock.store(future.bits(), Relaxed);
    }
    if flags & MCL_CURRENT == 0 { Ok(0) } else { lock_all(current, lock) }
}

fn munlockall(current: &Current) -> SyscallResult {
    current.thread.memory.future_lock.store(0, Relaxed);
    lock_all(current, Marks::empty())
}

/// The lock that `mlockall` has asked for on new mappings.
#[inline(always)]
pub fn future_lock(current: &Current) -> Marks {
    Marks::from_bits_retain(current.thread.memory.future_lock.load(Relaxed))
}

/// Makes a call to `mmap` while there is one.
#[cold]
pub fn map_locked(current: &Current, registers: &Registers, mmap: Entry) -> SyscallResult {
    let ([_, bytes, protection, ..], lock) = (registers.arguments, future_lock(current));
    if lock == Marks::LOCKED && protection != u64::from(PROT_NONE) {
        let mut locked = registers.clone();
        locked.arguments[3] |= u64::from(MAP_LOCKED);
        return mmap(current, &locked);
    }
    current.check_locking(bytes, 0..0).or(Err(EAGAIN))?;
    let start = mmap(current, registers)?;
    _ = set_lock(current, start, bytes.next_multiple_of(PAGE), lock);
    Ok(start)
}

/// Gives that lock to pages that the heap has grown by, as far as memory allows.
#[cold]
pub fn lock_growth(current: &Current, start: u64, bytes: u64) {
    let lock = future_lock(current);
    if set_lock(current, start, bytes, lock).is_ok()
        && lock == Marks::LOCKED
        && bytes <= machine::memory_bytes()
    {
        _ = current.memory().populate(start, bytes);
    }
}

/// Whether pages that are added to the region at `address` are to be populated.
pub fn is_kept_populated(current: &Current, address: u64) -> bool {
    let mut marks = Marks::empty();
    let found = current.memory().regions(address, PAGE, |region| {
        marks = region.marks;
        Ok(())
    });
    found.is_ok() && marks & Marks::ANY_LOCK == Marks::LOCKED
}
