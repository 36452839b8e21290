//! Addresses that programs give, and copies to and from them that fail instead of faulting.
//!
//! Each access is a leaf routine that keeps nothing on the stack, so the trap handler can send any fault among
//! them to one common failing return. None of them handles the fault.

use crate::cpu::features;
use crate::layout::USER;
use crate::registers::Registers;
use core::arch::{asm, global_asm};

/// An address in a program's memory. It cannot be dereferenced, only copied from and to, so it does not matter
/// what it is or what other threads unmap meanwhile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UserAddr(u64);

/// An access would have faulted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault;

#[repr(C)]
struct Loaded {
    done: u64,
    value: u64,
}

unsafe extern "sysv64" {
    static tutti_probes: u8;
    static tutti_probe_failed: u8;
    fn tutti_probe_copy(to: u64, from: u64, bytes: usize) -> Loaded;
    fn tutti_probe_load_u32(address: u64) -> Loaded;
    fn tutti_probe_load_u64(address: u64) -> Loaded;
    fn tutti_probe_store_u64(address: u64, value: u64) -> Loaded;
    fn tutti_probe_save_vectors(address: u64, components: u32, bytes: usize, mark: u32) -> Loaded;
    fn tutti_probe_exchange_u32(address: u64, expected: u32, new: u32) -> Loaded;
}

global_asm!(
    ".global tutti_probes, tutti_probe_failed, tutti_probe_copy, tutti_probe_load_u32, tutti_probe_load_u64",
    ".global tutti_probe_store_u64, tutti_probe_exchange_u32, tutti_probe_save_vectors",
    "tutti_probes:",
    // Whole words, and then the last eight bytes, which may overlap them.
    "tutti_probe_copy: mov rcx, rdx; cmp rdx, 8; jb 2f; shr rcx, 3; rep movsq; and edx, 7; jz 3f",
    "mov rax, [rsi + rdx - 8]; mov [rdi + rdx - 8], rax; jmp 3f",
    "2: rep movsb",
    "3: mov eax, 1; ret",
    "tutti_probe_load_u32: mov edx, [rdi]; mov eax, 1; ret",
    "tutti_probe_load_u64: mov rdx, [rdi]; mov eax, 1; ret",
    "tutti_probe_store_u64: mov [rdi], rsi; mov eax, 1; ret",
    "tutti_probe_exchange_u32: mov eax, esi; lock cmpxchg [rdi], edx; mov edx, eax; mov eax, 1; ret",
    "tutti_probe_save_vectors: mov [rdi + rdx], ecx; mov eax, esi; xor edx, edx; xsave64 [rdi]",
    "or byte ptr [rdi + 512], 3; mov eax, 1; ret",
    "tutti_probe_failed: xor eax, eax; ret",
);

/// If a fault happened inside a probe, makes the probe fail, and says so.
pub(crate) fn recover(registers: &mut Registers) -> bool {
    let failed = &raw const tutti_probe_failed as u64;
    let inside = (&raw const tutti_probes as u64..failed).contains(&registers.rip);
    if inside {
        registers.rip = failed;
    }
    inside
}

impl UserAddr {
    /// Any number will do.
    #[inline]
    pub const fn new(address: u64) -> Self {
        Self(address)
    }

    /// The number.
    #[inline]
    pub const fn get(self) -> u64 {
        self.0
    }

    /// Whether it is 0, which many calls take for "none".
    #[inline]
    pub const fn is_null(self) -> bool {
        self.0 == 0
    }

    /// The address `bytes` further on. It does not wrap, so what was out of range stays so.
    #[inline]
    pub const fn offset(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }

    /// Whether `bytes` from here lie in a program's half, where no Rust object lives.
    #[inline]
    pub const fn is_in_range(self, bytes: u64) -> bool {
        self.offset(bytes).0 <= USER.end
    }

    /// Runs a routine on `bytes` here, with SMAP suspended.
    #[inline]
    fn probe(self, bytes: usize, routine: impl FnOnce() -> Loaded) -> Result<u64, Fault> {
        if !self.is_in_range(bytes as u64) {
            return Err(Fault);
        }
        if !features().smap {
            return routine().get();
        }
        // SAFETY: the processor has the instruction, and it only changes a flag.
        unsafe { asm!("stac", options(nostack)) };
        let loaded = routine();
        // SAFETY: as above.
        unsafe { asm!("clac", options(nostack)) };
        loaded.get()
    }

    /// Copies from the program. On failure `to` may be partly written.
    #[inline]
    pub fn copy_in(self, to: &mut [u8]) -> Result<(), Fault> {
        // SAFETY: it is a slice.
        unsafe { self.copy_in_raw(to.as_mut_ptr(), to.len()) }
    }

    /// Copies to the program.
    #[inline]
    pub fn copy_out(self, from: &[u8]) -> Result<(), Fault> {
        // SAFETY: it is a slice.
        unsafe { self.copy_out_raw(from.as_ptr(), from.len()) }
    }

    /// Like [`copy_in`](Self::copy_in), to memory that others may use meanwhile.
    ///
    /// # Safety
    /// `to` must be valid for writing that many bytes.
    #[inline]
    pub unsafe fn copy_in_raw(self, to: *mut u8, bytes: usize) -> Result<(), Fault> {
        // SAFETY: the routine writes only `to`, and reads only the program's memory.
        self.probe(bytes, || unsafe { tutti_probe_copy(to as u64, self.0, bytes) })?;
        Ok(())
    }

    /// Like [`copy_out`](Self::copy_out), from such memory.
    ///
    /// # Safety
    /// `from` must be valid for reading that many bytes.
    #[inline]
    pub unsafe fn copy_out_raw(self, from: *const u8, bytes: usize) -> Result<(), Fault> {
        // SAFETY: the routine reads only `from`, and writes only the program's memory.
        self.probe(bytes, || unsafe { tutti_probe_copy(self.0, from as u64, bytes) })?;
        Ok(())
    }

    /// Reads a word in one access.
    pub fn load_u32(self) -> Result<u32, Fault> {
        // SAFETY: it reads only the program's memory.
        Ok(self.probe(4, || unsafe { tutti_probe_load_u32(self.0) })? as u32)
    }

    /// Reads a word in one access.
    pub fn load_u64(self) -> Result<u64, Fault> {
        // SAFETY: it reads only the program's memory.
        self.probe(8, || unsafe { tutti_probe_load_u64(self.0) })
    }

    /// Writes a word in one access.
    pub fn store_u64(self, value: u64) -> Result<(), Fault> {
        // SAFETY: it writes only the program's memory.
        self.probe(8, || unsafe { tutti_probe_store_u64(self.0, value) })?;
        Ok(())
    }

    /// Writes XSAVE's image of the running core's registers, with `mark` behind it. The header says that the x87 and
    /// SSE parts are in use, because handlers that know only those may change them.
    #[inline]
    pub(crate) fn save_vectors(self, mark: u32) -> Result<(), Fault> {
        let xsave = features().xsave.ok_or(Fault)?;
        let bytes = xsave.bytes as usize;
        // SAFETY: XSAVE is on, and with these components it writes only so many bytes of the program's memory. An
        // address that is not aligned raises a protection fault, which is recovered from.
        self.probe(bytes + 4, || unsafe { tutti_probe_save_vectors(self.0, xsave.components, bytes, mark) })?;
        Ok(())
    }

    /// Compares and exchanges a word, and returns what it held.
    pub fn compare_exchange_u32(self, expected: u32, new: u32) -> Result<u32, Fault> {
        // SAFETY: it writes only the program's memory.
        Ok(self.probe(4, || unsafe { tutti_probe_exchange_u32(self.0, expected, new) })? as u32)
    }
}

/// Reads a word at any address with the kernel's own rights, for backtraces and tests.
pub fn peek(address: u64) -> Option<u64> {
    // SAFETY: a read in assembly aliases nothing, and a fault is recovered from.
    unsafe { tutti_probe_load_u64(address) }.get().ok()
}

impl Loaded {
    #[inline]
    fn get(self) -> Result<u64, Fault> {
        if self.done != 0 { Ok(self.value) } else { Err(Fault) }
    }
}
