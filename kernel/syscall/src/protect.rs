//! Changing what memory allows.

use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::memory::{protection, whole_pages};
use crate::stretch::Stretch;
use crate::turns;
use core::ops::Range;
use linux_raw_sys::errno::{EACCES, EINVAL, ENOMEM};
use linux_raw_sys::general::*;
use tutti_memory::GROWTH_LIMIT;
use tutti_process::load::{self, STACK_TOP};
use tutti_process::{Current, Progress};
use tutti_vm::layout::USER;
use tutti_vm::{Change, Error, Marks, PAGE, Rights};

pub const CALLS: Calls = &[(__NR_mprotect, call!(mprotect))];

const PLAIN_PROTECTION: u64 = (PROT_READ | PROT_WRITE | PROT_EXEC | PROT_SEM) as u64;

fn mprotect(current: &Current, address: u64, bytes: u64, prot: u64) -> SyscallResult {
    let bytes = whole_pages(address, bytes, ENOMEM)?;
    if prot & !PLAIN_PROTECTION != 0 || !turns::is_short(bytes) {
        return protect_unusual(current, address..address + bytes, prot);
    }
    current.memory().change(address, bytes, Change::rights(protection(prot))).map_err(refusal)?;
    Ok(0)
}

/// A shared mapping of a file that is not open for writing cannot be made writable.
#[cold]
fn refusal(error: Error) -> SyscallError {
    if error == Error::Denied { EACCES.into() } else { error.into() }
}

#[inline(never)]
fn protect_unusual(current: &Current, range: Range<u64>, prot: u64) -> SyscallResult {
    let start = match prot & !PLAIN_PROTECTION {
        _ if range.is_empty() => return Ok(0),
        0 => range.start,
        flags if flags == PROT_GROWSDOWN.into() => match turns::resume(current) {
            Some(progress) => progress.result & !(PAGE - 1),
            None => growing_area_start(current, range.start)?,
        },
        _ => return fail(EINVAL),
    };
    protect_in_turns(current, start, range.end, protection(prot))
}

/// The lowest address of the area around a page, which has to be the first stack or one that grows down.
fn growing_area_start(current: &Current, page: u64) -> SyscallResult {
    let memory = current.memory();
    let own = Stretch::at(&memory, page..page + PAGE)?;
    let stack = STACK_TOP - load::stack_bytes(&memory)..STACK_TOP;
    let is_stack = stack.contains(&page);
    ensure(is_stack || own.marks.contains(Marks::GROWS_DOWN), EINVAL)?;
    let mut start = if is_stack { stack.start } else { page.saturating_sub(GROWTH_LIMIT).max(USER.start) };
    _ = memory.regions(start, page - start, |region| {
        if region.extent.leaf.attributes() != Some(own.attributes) || region.marks != own.marks {
            start = region.extent.end;
        }
        Ok(())
    });
    Ok(start)
}

/// It goes through the range twice, so that a hole is found before anything has changed. The progress keeps the range's
/// start as its result, and there notes which pass it is in.
fn protect_in_turns(current: &Current, address: u64, end: u64, rights: Rights) -> SyscallResult {
    const CHECKED: u64 = 1;
    let memory = current.memory();
    let mut progress = turns::resume(current).unwrap_or(Progress { next: address, result: address });
    if progress.result & CHECKED == 0 {
        turns::repeat(current, progress, end, |progress| {
            let (start, bytes) = turns::next_stretch(progress, end, &memory);
            Ok(memory.survey(start, bytes, drop)?)
        })?;
        progress = Progress { next: address, result: address | CHECKED };
    }
    turns::repeat(current, progress, end, |progress| {
        let (start, bytes) = turns::next_stretch(progress, end, &memory);
        memory.change(start, bytes, Change::rights(rights)).map_err(refusal)
    })?;
    Ok(0)
}
