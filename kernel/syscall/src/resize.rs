//! Growing, shrinking and moving memory that is mapped already.

use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::memory::{count_mapping, unmap_in_turns, whole_pages};
use crate::stretch::{Source, Stretch};
use crate::{locking, turns};
use core::cmp::Ordering;
use linux_raw_sys::errno::{EAGAIN, EFAULT, EINVAL, ENOMEM, EOVERFLOW, EPERM};
use linux_raw_sys::general::*;
use tutti_arch::machine;
use tutti_fs::MappingsInTransit;
use tutti_memory::paging::{anonymous, rights};
use tutti_process::{Current, Progress, overcommit};
use tutti_vm::layout::USER;
use tutti_vm::{Access, Destination, Error, Fill, Marks, PAGE, PageSize, Place};

pub const CALLS: Calls =
    &[(__NR_mremap, call!(mremap)), (__NR_remap_file_pages, call!(remap_file_pages)), (__NR_brk, call!(brk))];

fn mremap(
    current: &Current,
    address: u64,
    old_bytes: u64,
    new_bytes: u64,
    flags: u64,
    target: u64,
) -> SyscallResult {
    let memory = current.memory();
    let (old_bytes, new_bytes) =
        (whole_pages(address, old_bytes, EINVAL)?, whole_pages(0, new_bytes, EINVAL)?);
    ensure(new_bytes != 0, EINVAL)?;
    let flags = u32::try_from(flags).or(Err(EINVAL))?;
    ensure(flags & !(MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP) == 0, EINVAL)?;
    if flags & (MREMAP_FIXED | MREMAP_DONTUNMAP) != 0 {
        let end = target + whole_pages(target, new_bytes, EINVAL)?;
        let is_apart = end <= address || address + old_bytes <= target;
        ensure(flags & MREMAP_MAYMOVE != 0 && end <= USER.end && is_apart, EINVAL)?;
        ensure(flags & MREMAP_DONTUNMAP == 0 || old_bytes == new_bytes, EINVAL)?;
    }
    let destination = match flags & !MREMAP_DONTUNMAP {
        0 => Destination::InPlace,
        MREMAP_MAYMOVE => Destination::Anywhere,
        _ if target < USER.start => return fail(EPERM),
        _ => Destination::Over(target),
    };
    let earlier = turns::resume(current);
    match earlier {
        Some(progress) if new_bytes > old_bytes => return populate_rest(current, progress, new_bytes),
        Some(_) => {}
        None => ensure(memory.resolve(address).is_ok(), EFAULT)?,
    }
    if new_bytes < old_bytes {
        ensure(address + old_bytes <= USER.end, EINVAL)?;
        let progress = earlier.unwrap_or(Progress { next: address + new_bytes, result: 0 });
        unmap_in_turns(current, progress, address + old_bytes)?;
    }
    let keeps_old = flags & MREMAP_DONTUNMAP != 0;
    if new_bytes <= old_bytes && !matches!(destination, Destination::Over(_)) && !keeps_old {
        return Ok(address);
    }
    if new_bytes > old_bytes || keeps_old {
        check_growth(
            current,
            address,
            new_bytes.saturating_sub(old_bytes),
            if keeps_old { old_bytes } else { 0 },
        )?;
    }
    let start = if old_bytes == 0 {
        map_second_view(current, address, new_bytes, destination)?
    } else {
        let mappings = MappingsInTransit::begin();
        let moved = match (keeps_old, destination) {
            (false, _) => memory.remap(address, old_bytes.min(new_bytes), new_bytes, destination),
            (true, Destination::Over(_)) => memory.move_out(Place::Over(target), address, old_bytes),
            // The target is only a hint.
            (true, _) => match memory.move_out(Place::Vacant(target), address, old_bytes) {
                Err(Error::Occupied | Error::BadRange) => {
                    memory.move_out(Place::Anywhere, address, old_bytes)
                }
                moved => moved,
            },
        };
        mappings.end(&current.thread.memory);
        moved.map_err(|error| match error {
            Error::Denied if keeps_old => SyscallError::Errno(EINVAL),
            Error::Unmapped | Error::BadRange | Error::Denied => SyscallError::Errno(EFAULT),
            error => error.into(),
        })?
    };
    if new_bytes > old_bytes
        && new_bytes <= machine::memory_bytes()
        && locking::is_kept_populated(current, start)
    {
        return populate_rest(current, Progress { next: start + old_bytes, result: start }, new_bytes);
    }
    Ok(start)
}

/// Checks the limits for a region that grows by some bytes, and for those that stay mapped where it was.
fn check_growth(current: &Current, address: u64, added: u64, left_behind: u64) -> SyscallResult<()> {
    let region = Stretch::at(&current.memory(), address..address + PAGE).or(Err(EFAULT))?;
    if region.marks.contains(Marks::LOCKED) && added != 0 {
        current.check_locking(added, 0..0).or(Err(EAGAIN))?;
    }
    if current.has_memory_limit() {
        let is_data =
            region.attributes.rights().allow(Access::Write) && !region.marks.contains(Marks::SHARED);
        check_addition(current, added + left_behind, is_data)?;
    }
    Ok(())
}

fn check_addition(current: &Current, bytes: u64, is_data: bool) -> SyscallResult<()> {
    if is_data {
        overcommit::check(bytes, true)?;
    }
    Ok(current.check_mapping(bytes, is_data, 0..0)?)
}

/// What an old size of 0 asks for.
fn map_second_view(current: &Current, model: u64, bytes: u64, destination: Destination) -> SyscallResult {
    let memory = current.memory();
    ensure(Stretch::at(&memory, model..model + PAGE)?.marks.contains(Marks::SHARED), EINVAL)?;
    let place = match destination {
        Destination::InPlace => return fail(ENOMEM),
        Destination::Anywhere => Place::Anywhere,
        Destination::Over(target) => Place::Over(target),
    };
    count_mapping(current)?;
    Ok(memory.map_view(place, bytes, model, None)?)
}

/// Makes a part of a shared mapping show other pages of the same object.
fn remap_file_pages(
    current: &Current,
    address: u64,
    bytes: u64,
    prot: u64,
    page: u64,
    flags: u32,
) -> SyscallResult {
    let (memory, start, bytes) = (current.memory(), address & !(PAGE - 1), bytes & !(PAGE - 1));
    if let Some(progress) = turns::resume(current) {
        return populate_rest(current, progress, bytes).and(Ok(0));
    }
    let end = start.checked_add(bytes).filter(|_| prot == 0 && bytes != 0).ok_or(EINVAL)?;
    let offset = page.checked_mul(PAGE).filter(|offset| offset.checked_add(bytes).is_some()).ok_or(EINVAL)?;
    let first = Stretch::at(&memory, start..end).or(Err(EINVAL))?;
    let mut next = start + first.bytes;
    while next < end {
        next +=
            Stretch::at(&memory, next..end).ok().filter(|other| other.is_like(&first)).ok_or(EINVAL)?.bytes;
    }
    let source = first.source.filter(|_| first.marks.contains(Marks::SHARED)).ok_or(EINVAL)?;
    count_mapping(current)?;
    match source {
        Source::Anonymous(_) => memory.map_view(Place::Over(start), bytes, start, Some(offset))?,
        Source::File(file) => {
            ensure((offset + bytes) as i64 >= 0, EOVERFLOW)?;
            let mapping =
                tutti_fs::mapping(&file, offset, true, first.attributes.rights().allow(Access::Write))?;
            let mapping = if first.is_read_only { mapping.read_only() } else { mapping };
            memory.map_file(Place::Over(start), bytes, first.attributes, first.marks, mapping)?
        }
    };
    if flags & MAP_NONBLOCK == 0 && bytes <= machine::memory_bytes() {
        populate_rest(current, Progress { next: start, result: start }, bytes)?;
    }
    Ok(0)
}

/// Populates the rest of a region of `bytes`, whose address is the progress's result.
fn populate_rest(current: &Current, progress: Progress, bytes: u64) -> SyscallResult {
    let end = progress.result + bytes;
    turns::repeat(current, progress, end, |progress| {
        let (start, bytes) = turns::next_page(progress, end, PageSize::Large);
        // As on Linux, the call has succeeded even if there are too few frames.
        if current.memory().populate(start, bytes).is_err() {
            progress.next = end;
        }
        Ok(())
    })
}

fn brk(current: &Current, wanted: u64) -> SyscallResult {
    let (memory, mut heap) = (current.memory(), current.thread.memory.heap.lock());
    if (heap.start..USER.end).contains(&wanted) {
        let (old, new) = (heap.end.next_multiple_of(PAGE), wanted.next_multiple_of(PAGE));
        let data = anonymous(rights(true, true, false));
        let moved = match new.cmp(&old) {
            Ordering::Greater
                if current.has_memory_limit() && check_addition(current, new - old, true).is_err() =>
            {
                false
            }
            Ordering::Greater => memory.map(Place::Vacant(old), new - old, data, Fill::OnTouch).is_ok(),
            Ordering::Less => memory.unmap(new, old - new).is_ok(),
            Ordering::Equal => true,
        };
        if moved && new > old && !locking::future_lock(current).is_empty() {
            locking::lock_growth(current, old, new - old);
        }
        if moved {
            heap.end = wanted;
        }
    }
    Ok(heap.end)
}
