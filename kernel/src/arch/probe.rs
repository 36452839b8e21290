//! Memory accesses that fail instead of faulting. None of them handles the fault.
//!
//! Each is a leaf routine that keeps nothing on the stack, so the trap handler can send any fault among
//! them to one common failing return.

use super::cpu::features;
use super::entry::Registers;
use core::arch::{asm, global_asm};

#[repr(C)]
struct Loaded {
    done: u64,
    value: u64,
}

unsafe extern "sysv64" {
    static tutti_probes: u8;
    static tutti_probe_failed: u8;
    fn tutti_probe_copy(to: u64, from: u64, bytes: usize) -> u64;
    fn tutti_probe_load_u32(address: u64) -> Loaded;
    fn tutti_probe_load_u64(address: u64) -> Loaded;
    fn tutti_probe_store_u64(address: u64, value: u64) -> u64;
    fn tutti_probe_exchange_u32(address: u64, expected: u32, new: u32) -> Loaded;
}

global_asm!(
    ".global tutti_probes, tutti_probe_failed, tutti_probe_copy, tutti_probe_load_u32, tutti_probe_load_u64",
    ".global tutti_probe_store_u64, tutti_probe_exchange_u32",
    "tutti_probes:",
    "tutti_probe_copy: mov rcx, rdx; rep movsb; mov eax, 1; ret",
    "tutti_probe_load_u32: mov edx, [rdi]; mov eax, 1; ret",
    "tutti_probe_load_u64: mov rdx, [rdi]; mov eax, 1; ret",
    "tutti_probe_store_u64: mov [rdi], rsi; mov eax, 1; ret",
    "tutti_probe_exchange_u32: mov eax, esi; lock cmpxchg [rdi], edx; mov edx, eax; mov eax, 1; ret",
    "tutti_probe_failed: xor eax, eax; ret",
);

/// If a fault happened inside a probe, makes the probe fail, and says so.
pub fn recover(registers: &mut Registers) -> bool {
    let failed = &raw const tutti_probe_failed as u64;
    let inside = (&raw const tutti_probes as u64..failed).contains(&registers.rip);
    if inside {
        registers.rip = failed;
    }
    inside
}

/// Runs `access` on `bytes` at `address` with SMAP suspended, provided that they are in the lower half,
/// where no Rust object lives.
#[inline]
fn on_program<R>(address: u64, bytes: usize, access: impl FnOnce() -> R) -> Option<R> {
    if address.checked_add(bytes as u64)? > tutti_vm::layout::USER.end {
        return None;
    }
    if !features().smap {
        return Some(access());
    }
    // SAFETY: the processor has the instruction, and it only changes a flag.
    unsafe { asm!("stac", options(nostack)) };
    let result = access();
    // SAFETY: as above.
    unsafe { asm!("clac", options(nostack)) };
    Some(result)
}

/// Copies from a program. On failure `to` may be partly written.
pub fn read(from: u64, to: &mut [u8]) -> bool {
    // SAFETY: the routine writes only `to`, and reads only the program's memory.
    on_program(from, to.len(), || unsafe { tutti_probe_copy(to.as_mut_ptr() as u64, from, to.len()) })
        == Some(1)
}

/// Copies to a program.
pub fn write(to: u64, from: &[u8]) -> bool {
    // SAFETY: the routine reads only `from`, and writes only the program's memory.
    on_program(to, from.len(), || unsafe { tutti_probe_copy(to, from.as_ptr() as u64, from.len()) })
        == Some(1)
}

/// Reads a program's word in one access.
pub fn load_u32(address: u64) -> Option<u32> {
    // SAFETY: it reads only the program's memory.
    on_program(address, 4, || unsafe { tutti_probe_load_u32(address) })?.get().map(|value| value as u32)
}

/// Reads a program's word in one access.
pub fn load_u64(address: u64) -> Option<u64> {
    // SAFETY: it reads only the program's memory.
    on_program(address, 8, || unsafe { tutti_probe_load_u64(address) })?.get()
}

/// Writes a program's word in one access.
pub fn store_u64(address: u64, value: u64) -> bool {
    // SAFETY: it writes only the program's memory.
    on_program(address, 8, || unsafe { tutti_probe_store_u64(address, value) }) == Some(1)
}

/// Compares and exchanges a program's word, and returns what it held.
pub fn exchange_u32(address: u64, expected: u32, new: u32) -> Option<u32> {
    // SAFETY: it writes only the program's memory.
    on_program(address, 4, || unsafe { tutti_probe_exchange_u32(address, expected, new) })?
        .get()
        .map(|old| old as u32)
}

/// Reads a word with the kernel's own rights, for backtraces.
pub fn peek(address: u64) -> Option<u64> {
    // SAFETY: a read in assembly aliases nothing, and a fault is recovered from.
    unsafe { tutti_probe_load_u64(address) }.get()
}

impl Loaded {
    fn get(self) -> Option<u64> {
        (self.done != 0).then_some(self.value)
    }
}
