//! Refusing mappings for want of the memory to fill them, if `vm.overcommit_memory` asks for that.

use crate::registry::processes;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32};
use crossbeam_utils::CachePadded;
use linux_raw_sys::errno::{EINVAL, ENOMEM};
use tutti_arch::machine;
use tutti_memory::Errno;

/// One mapping may not be larger than memory.
const GUESS: u8 = 0;
const ALWAYS: u8 = 1;
/// All private and writable memory together may not exceed [`limit`].
const NEVER: u8 = 2;

/// Every `mmap` reads this.
static MODE: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(ALWAYS));
/// The per cent of memory that [`limit`] is.
pub static RATIO: AtomicU32 = AtomicU32::new(50);

/// Linux's number for the mode.
pub fn mode() -> u8 {
    MODE.load(Relaxed)
}

/// Changes it.
pub fn set_mode(mode: u8) -> Result<(), Errno> {
    if mode > NEVER {
        return Err(EINVAL);
    }
    MODE.store(mode, Relaxed);
    Ok(())
}

/// Whether [`check`] can fail.
#[inline(always)]
pub(crate) fn is_limited() -> bool {
    MODE.load(Relaxed) != ALWAYS
}

/// What the strictest mode allows.
pub fn limit() -> u64 {
    (machine::memory_bytes() / 100).saturating_mul(RATIO.load(Relaxed).into())
}

/// The private and writable memory of all processes. A running total would be a line that every `mmap` writes.
pub fn committed() -> u64 {
    processes().filter_map(|process| process.memory()).map(|memory| memory.usage().data).sum()
}

/// Checks that so many more bytes may be promised. Only the strictest mode refuses those that need no reserve.
pub fn check(bytes: u64, needs_reserve: bool) -> Result<(), Errno> {
    let is_too_much = match mode() {
        GUESS => needs_reserve && bytes > machine::memory_bytes(),
        NEVER => committed().saturating_add(bytes) > limit(),
        _ => false,
    };
    if is_too_much { Err(ENOMEM) } else { Ok(()) }
}
