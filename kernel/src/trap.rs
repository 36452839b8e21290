//! Exceptions and interrupts.

use crate::arch::entry::{Registers, vector};
use crate::arch::{apic, cpu, mmu, probe};
use crate::memory::heap::HEAP;
use crate::panic;
use crate::process::Task;
use crate::sched::{self, Leave};
use linux_raw_sys::general::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGTRAP};
use tutti_vm::{Access, Error};

/// Called by the entry code for every vector.
pub extern "sysv64" fn handle(registers: &mut Registers) {
    match registers.vector as u8 {
        vector::PAGE_FAULT if registers.in_program() => page_fault(registers),
        vector::NMI if panic::in_progress() => cpu::stop(),
        // Nothing that is safe to do in an NMI would help.
        vector::NMI | vector::SPURIOUS => {}
        vector::FIRST_INTERRUPT.. => {
            apic::acknowledge();
            // In ring 0 the core was halted, and its own loop looks at what there is to do.
            if registers.in_program() {
                sched::after_interrupt(registers);
            }
        }
        vector::DOUBLE_FAULT | vector::MACHINE_CHECK => kernel_fault(registers),
        _ if registers.in_program() => {
            let (name, signal) = describe(registers.vector as u8);
            Task::with(|task| task.kill(signal, format_args!("{name} at {:#x}", registers.rip)));
            // This may be one of the small stacks, so the scheduler is left to dispose of the thread.
            sched::leave(registers, Leave::Yield)
        }
        // A program's single step, which `mov ss` held back until after its `syscall`.
        vector::DEBUG => {}
        vector::PAGE_FAULT | vector::PROTECTION if probe::recover(registers) => {}
        _ => kernel_fault(registers),
    }
}

#[inline]
fn page_fault(registers: &mut Registers) {
    const WRITE: u64 = 1 << 1;
    const FROM_PROGRAM: u64 = 1 << 2;
    const RESERVED_BIT: u64 = 1 << 3;
    const FETCH: u64 = 1 << 4;
    let address = mmu::fault_address();
    let (access, verb) = match registers.error {
        error if error & FETCH != 0 => (Access::Execute, "executing"),
        error if error & WRITE != 0 => (Access::Write, "writing"),
        _ => (Access::Read, "reading"),
    };
    let handled = Task::with(|task| {
        // The processor makes some accesses for a program with the kernel's rights. If the region allows one
        // that faulted all the same, trying it again would never end.
        let ordinary = registers.error & (FROM_PROGRAM | RESERVED_BIT) == FROM_PROGRAM;
        if ordinary { task.fault(address, access) } else { Err(Error::Denied) }.map_err(|error| {
            let (signal, why) = match error {
                Error::OutOfMemory => (SIGKILL, "out of memory"),
                Error::Denied => (SIGSEGV, "page fault: not allowed"),
                _ => (SIGSEGV, "page fault: nothing is mapped"),
            };
            task.kill(signal, format_args!("{why}, {verb} {address:#x} at {:#x}", registers.rip));
        })
    });
    if handled.is_err() {
        sched::leave(registers, Leave::KILLED);
    }
}

/// An exception's name, and the signal that Linux sends for it.
fn describe(vector: u8) -> (&'static str, u32) {
    match vector {
        0 => ("division error", SIGFPE),
        vector::DEBUG => ("debug trap", SIGTRAP),
        vector::BREAKPOINT => ("breakpoint", SIGTRAP),
        6 => ("invalid opcode", SIGILL),
        vector::DOUBLE_FAULT => ("double fault", SIGSEGV),
        11 => ("segment not present", SIGBUS),
        12 => ("stack fault", SIGBUS),
        vector::PROTECTION => ("general protection fault", SIGSEGV),
        vector::PAGE_FAULT => ("page fault", SIGSEGV),
        16 | 19 => ("floating-point error", SIGFPE),
        17 => ("alignment check", SIGBUS),
        vector::MACHINE_CHECK => ("machine check", SIGBUS),
        _ => ("exception", SIGSEGV),
    }
}

#[cold]
fn kernel_fault(registers: &Registers) -> ! {
    let (vector, address) = (registers.vector as u8, mmu::fault_address());
    let overflow =
        [vector::DOUBLE_FAULT, vector::PAGE_FAULT].contains(&vector) && HEAP.is_stack_guard(address as usize);
    let name = if overflow { "kernel stack overflow" } else { describe(vector).0 };
    let Registers { error, rip, rsp, rbp, .. } = *registers;
    let details =
        format_args!("vector {vector}, error {error:#x}, rip {rip:#x}, rsp {rsp:#x}, cr2 {address:#x}");
    panic::report(format_args!("{name} ({details})"), Some(rip), rbp)
}
