//! Mapping and unmapping memory.

use crate::arguments::{Calls, Entry, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::{locking, turns};
use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::{cpu, machine};
use tutti_fs::OpenFile;
use tutti_memory::paging::{anonymous, rights};
use tutti_memory::{GROWTH_LIMIT, Shared};
use tutti_process::{Current, Progress, overcommit};
use tutti_vm::layout::USER;
use tutti_vm::{Access, Attributes, Change, Error, Fill, Marks, PAGE, PageSize, Place, Rights};

const MMAP: Entry = call!(mmap);

pub const CALLS: Calls = &[
    (__NR_mmap, |current, registers| match locking::future_lock(current).is_empty() {
        true => MMAP(current, registers),
        false => locking::map_locked(current, registers, MMAP),
    }),
    (__NR_msync, call!(msync)),
    (__NR_munmap, call!(munmap)),
];

#[inline]
pub fn protection(bits: u64) -> Rights {
    let [read, write, execute] = [PROT_READ, PROT_WRITE, PROT_EXEC].map(|bit| bits & u64::from(bit) != 0);
    match (read, write | execute) {
        (true, _) => rights(true, write, execute),
        (false, true) => rights(false, write, execute).without_read(),
        (false, false) => Rights::NONE,
    }
}

/// A length in whole pages, for a range that must start on a page and must not wrap.
#[inline]
pub fn whole_pages(start: u64, bytes: u64, wraps: u32) -> SyscallResult {
    ensure(start.is_multiple_of(PAGE), EINVAL)?;
    Ok(bytes
        .checked_next_multiple_of(PAGE)
        .filter(|&bytes| start.checked_add(bytes).is_some())
        .ok_or(wraps)?)
}

fn mmap(
    current: &Current,
    address: u64,
    bytes: u64,
    prot: u64,
    flags: u32,
    descriptor: u32,
    offset: u64,
) -> SyscallResult {
    ensure(offset.is_multiple_of(PAGE), EINVAL)?;
    if current.has_memory_limit() || flags & MAP_LOCKED != 0 {
        check_limits(current, address, bytes, prot, flags)?;
    }
    if flags & MAP_ANONYMOUS == 0 {
        return map_file(
            current,
            address,
            bytes,
            protection(prot),
            flags,
            current.files().get(descriptor)?,
            offset,
        );
    }
    ensure(bytes != 0 && [MAP_PRIVATE, MAP_SHARED].contains(&(flags & MAP_TYPE)), EINVAL)?;
    let rights = protection(prot);
    // Locked memory is populated whatever its rights, so that it takes no fault once it has some.
    let populates = flags & MAP_LOCKED != 0
        || flags & (MAP_POPULATE | MAP_NONBLOCK) == MAP_POPULATE && rights != Rights::NONE;
    let unusual = MAP_SHARED | MAP_HUGETLB | MAP_LOCKED | MAP_GROWSDOWN | MAP_STACK;
    if flags & unusual != 0 || populates && bytes > PageSize::Large.bytes() {
        return map_unusual(current, address, bytes, rights, flags, populates, false);
    }
    let (bytes, fill) = (whole_pages(0, bytes, ENOMEM)?, if populates { Fill::Now } else { Fill::OnTouch });
    place(current, address, bytes, flags, PAGE, |place| {
        current.memory().map(place, bytes, anonymous(rights), fill)
    })
}

#[cold]
fn check_limits(current: &Current, address: u64, bytes: u64, prot: u64, flags: u32) -> SyscallResult<()> {
    // A call that has given way has its mapping already.
    if current.thread.call.lock().progress.is_some() {
        return Ok(());
    }
    let replaced = if flags & MAP_FIXED == 0 { 0..0 } else { address..address.saturating_add(bytes) };
    if flags & MAP_LOCKED != 0 {
        current
            .check_locking(bytes, replaced.clone())
            .map_err(|errno| if errno == ENOMEM { EAGAIN } else { errno })?;
    }
    let is_data = protection(prot).allow(Access::Write) && flags & (MAP_SHARED | MAP_GROWSDOWN) == 0;
    if is_data || flags & (MAP_SHARED | MAP_ANONYMOUS) == MAP_SHARED | MAP_ANONYMOUS {
        overcommit::check(bytes, flags & MAP_NORESERVE == 0)?;
    }
    Ok(current.check_mapping(bytes, is_data, replaced)?)
}

/// Fails if the process has too many areas for another mapping of a file or of shared memory. They are counted only when
/// it has made so many such mappings that it may have.
pub fn count_mapping(current: &Current) -> SyscallResult<()> {
    let (estimate, most) = (&current.thread.memory.areas, tutti_procfs::machine::most_areas());
    if estimate.fetch_add(1, Relaxed) > most {
        let areas = tutti_procfs::count_areas(&current.memory());
        estimate.store(areas + 1, Relaxed);
        ensure(areas <= most, ENOMEM)?;
    }
    Ok(())
}

/// Calls `map` with the place that a program asks for, and again with any place if that was only a hint.
#[inline(always)]
fn place(
    current: &Current,
    address: u64,
    bytes: u64,
    flags: u32,
    unit: u64,
    map: impl Fn(Place) -> Result<u64, Error>,
) -> SyscallResult {
    let (mut place, mut may_move) = (Place::Anywhere, false);
    if flags & (MAP_FIXED | MAP_FIXED_NOREPLACE) != 0 {
        ensure(address.is_multiple_of(unit), EINVAL)?;
        ensure(address >= USER.start, EPERM)?;
        place = if flags & MAP_FIXED_NOREPLACE != 0 { Place::Vacant(address) } else { Place::Over(address) };
    } else if flags & MAP_32BIT != 0 {
        return place_low(current, address & !(unit - 1), bytes, unit, &map);
    } else if address != 0 {
        (place, may_move) = (Place::Vacant(address & !(unit - 1)), true);
    }
    loop {
        match map(place) {
            Err(Error::Occupied | Error::BadRange) if may_move => {
                (place, may_move) = (Place::Anywhere, false)
            }
            result => return Ok(result?),
        }
    }
}

#[inline(never)]
fn map_file(
    current: &Current,
    address: u64,
    bytes: u64,
    rights: Rights,
    mut flags: u32,
    file: Shared<OpenFile>,
    offset: u64,
) -> SyscallResult {
    if flags & MAP_TYPE == MAP_SHARED_VALIDATE {
        const USUAL: u32 = MAP_FIXED | MAP_32BIT | MAP_DENYWRITE | MAP_EXECUTABLE | MAP_NORESERVE | MAP_STACK;
        ensure(flags & !(MAP_TYPE | USUAL | MAP_LOCKED | MAP_POPULATE | MAP_NONBLOCK) == 0, EOPNOTSUPP)?;
        flags = flags & !MAP_TYPE | MAP_SHARED;
    }
    ensure(bytes != 0 && [MAP_PRIVATE, MAP_SHARED].contains(&(flags & MAP_TYPE)), EINVAL)?;
    ensure(flags & (MAP_HUGETLB | MAP_GROWSDOWN) == 0, EINVAL)?;
    let bytes = whole_pages(0, bytes, ENOMEM)?;
    ensure(bytes <= USER.end, ENOMEM)?;
    ensure(offset.checked_add(bytes).is_some_and(|end| end as i64 >= 0), EOVERFLOW)?;
    let populates = flags & MAP_LOCKED != 0 || flags & (MAP_POPULATE | MAP_NONBLOCK) == MAP_POPULATE;
    if file.any_ops().is_some_and(|ops| ops.maps_zeroes()) && file.allows(R_OK) {
        let read_only = flags & MAP_SHARED != 0 && !file.allows(W_OK);
        ensure(!read_only || !rights.allow(Access::Write), EACCES)?;
        return map_unusual(current, address, bytes, rights, flags, populates, read_only);
    }
    ensure(!rights.allow(Access::Execute) || file.inode.mount_flags() & MS_NOEXEC == 0, EPERM)?;
    let (shared, mut marks) = (flags & MAP_SHARED != 0, Marks::empty());
    marks.set(Marks::SHARED, shared);
    marks.set(Marks::LOCKED, flags & MAP_LOCKED != 0);
    let progress = match turns::resume(current) {
        Some(progress) => progress,
        None => {
            count_mapping(current)?;
            let backing = || tutti_fs::mapping(&file, offset, shared, rights.allow(Access::Write));
            let first = Cell::new(Some(backing()?));
            let start = place(current, address, bytes, flags, PAGE, |place| {
                let backing = first.take().map_or_else(backing, Ok).or(Err(Error::OutOfMemory))?;
                current.memory().map_file(place, bytes, Attributes::user(rights), marks, backing)
            })?;
            Progress { next: if populates { start } else { start + bytes }, result: start }
        }
    };
    let end = progress.result + bytes;
    turns::repeat(current, progress, end, |progress| {
        let (start, length) = turns::next_page(progress, end, PageSize::Large);
        // As on Linux, the mapping stands if its file ends early or memory runs out.
        if current.memory().populate(start, length).is_err() {
            progress.next = end;
        }
        Ok(())
    })
}

/// A file's pages have one copy, so there is only the range to check.
fn msync(current: &Current, address: u64, bytes: u64, flags: u32) -> SyscallResult {
    let is_known = flags & !(MS_ASYNC | MS_SYNC | MS_INVALIDATE) == 0;
    ensure(is_known && flags & (MS_ASYNC | MS_SYNC) != MS_ASYNC | MS_SYNC, EINVAL)?;
    let bytes = whole_pages(address, bytes, ENOMEM)?;
    if bytes == 0 {
        return Ok(0);
    }
    let checked = current.memory().regions(address, bytes, |region| {
        region.extent.leaf.attributes().ok_or(Error::Unmapped)?;
        let is_locked = flags & MS_INVALIDATE != 0 && region.marks.contains(Marks::LOCKED);
        if is_locked { Err(Error::Occupied) } else { Ok(()) }
    });
    ensure(checked != Err(Error::Occupied), EBUSY)?;
    checked?;
    Ok(0)
}

/// `MAP_32BIT`: at the hint if that is low enough, or else in the first gap of the second GiB.
#[cold]
fn place_low(
    current: &Current,
    hint: u64,
    bytes: u64,
    unit: u64,
    map: &dyn Fn(Place) -> Result<u64, Error>,
) -> SyscallResult {
    const LOW: Range<u64> = 1 << 30..1 << 31;
    let mut start = Some(hint).filter(|&hint| hint >= USER.start && hint.saturating_add(bytes) <= LOW.end);
    loop {
        match start.map(|start| map(Place::Vacant(start))) {
            None | Some(Err(Error::Occupied)) => {}
            Some(result) => return Ok(result?),
        }
        let mut gap = LOW.start;
        // The error only ends the search.
        let search = current.memory().regions(LOW.start, LOW.end - LOW.start, |region| {
            if region.extent.leaf.attributes().is_some() {
                gap = region.extent.end.next_multiple_of(unit);
            }
            if region.extent.end.saturating_sub(gap) >= bytes { Err(Error::Occupied) } else { Ok(()) }
        });
        ensure(search.is_err(), ENOMEM)?;
        start = Some(gap);
    }
}

/// The size of the pages that `MAP_HUGETLB` asks for.
fn huge_page_size(flags: u32) -> SyscallResult<Option<PageSize>> {
    match flags >> MAP_HUGE_SHIFT & MAP_HUGE_MASK {
        _ if flags & MAP_HUGETLB == 0 => Ok(None),
        0 | 21 => Ok(Some(PageSize::Large)),
        30 if cpu::features().huge_pages => Ok(Some(PageSize::Huge)),
        _ => fail(EINVAL),
    }
}

#[inline(never)]
fn map_unusual(
    current: &Current,
    address: u64,
    bytes: u64,
    rights: Rights,
    flags: u32,
    populates: bool,
    read_only: bool,
) -> SyscallResult {
    let size = huge_page_size(flags)?;
    let unit = size.map_or(PAGE, PageSize::bytes);
    let bytes = bytes.checked_next_multiple_of(unit).ok_or(ENOMEM)?;
    ensure(flags & MAP_GROWSDOWN == 0 || flags & (MAP_SHARED | MAP_HUGETLB) == 0, EINVAL)?;
    // Linux sets huge pages aside at once, so that a lack of them shows here and not on a touch.
    let populates = populates || size.is_some();
    // What cannot fit is refused before it has taken everything from the other processes.
    ensure(!populates || bytes <= machine::memory_bytes(), ENOMEM)?;

    let progress = match turns::resume(current) {
        Some(progress) => progress,
        None => {
            if flags & MAP_SHARED != 0 {
                count_mapping(current)?;
            }
            let start = place(current, address, bytes, flags, unit, |place| {
                reserve(current, place, bytes, rights, flags, read_only)
            })?;
            Progress { next: if populates { start } else { start + bytes }, result: start }
        }
    };
    let (memory, end) = (current.memory(), progress.result + bytes);
    turns::repeat(current, progress, end, |progress| {
        let (start, length) = turns::next_page(progress, end, size.unwrap_or(PageSize::Large));
        let populated = match size {
            Some(size) => memory.populate_pages(start, length, size),
            None => memory.populate(start, length),
        };
        match populated {
            Ok(()) => {}
            Err(Error::OutOfMemory) => {
                memory.unmap(progress.result, bytes)?;
                return fail(ENOMEM);
            }
            // Another thread has unmapped some of it already.
            Err(_) => progress.next = end,
        }
        Ok(())
    })
}

fn reserve(
    current: &Current,
    place: Place,
    bytes: u64,
    rights: Rights,
    flags: u32,
    read_only: bool,
) -> Result<u64, Error> {
    let (memory, has, mut marks) = (current.memory(), |flag| flags & flag != 0, Marks::empty());
    marks.set(Marks::LOCKED, has(MAP_LOCKED));
    marks.set(Marks::SHARED, has(MAP_SHARED));
    marks.set(Marks::GROWS_DOWN, has(MAP_GROWSDOWN));
    let attributes = if has(MAP_HUGETLB) {
        Attributes::user(rights).with(Change::prefer_large(true))
    } else if has(MAP_SHARED) {
        return memory.map_shared(place, bytes, Attributes::user(rights), marks, read_only);
    } else if has(MAP_STACK | MAP_GROWSDOWN) {
        Attributes::user(rights)
    } else {
        anonymous(rights)
    };
    if !has(MAP_GROWSDOWN) || place != Place::Anywhere {
        return memory.map_marked(place, bytes, attributes, Fill::OnTouch, marks);
    }
    // It gets room to grow into.
    let with_room = bytes.checked_add(GROWTH_LIMIT).ok_or(Error::OutOfMemory)?;
    let room = memory.map_marked(place, with_room, attributes, Fill::OnTouch, marks)?;
    if let Err(error) = memory.unmap(room, GROWTH_LIMIT) {
        memory.unmap(room, with_room)?;
        return Err(error);
    }
    Ok(room + GROWTH_LIMIT)
}

fn munmap(current: &Current, address: u64, bytes: u64) -> SyscallResult {
    let end = address + whole_pages(address, bytes, EINVAL)?;
    ensure(end > address && end <= USER.end, EINVAL)?;
    let start = address.max(USER.start);
    if !turns::is_short(end.wrapping_sub(start)) {
        return unmap_in_turns(current, turns::resume_or_start(current, start), end);
    }
    current.memory().unmap(start, end - start)?;
    Ok(0)
}

#[inline(never)]
pub fn unmap_in_turns(current: &Current, progress: Progress, end: u64) -> SyscallResult {
    // Much memory may be about to go.
    current.thread.memory.sample_peak_bytes();
    let memory = current.memory();
    turns::repeat(current, progress, end, |progress| {
        let (start, bytes) = turns::next_stretch(progress, end, &memory);
        Ok(memory.unmap(start, bytes)?)
    })
}
