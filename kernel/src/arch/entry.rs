//! The ways into and out of ring 0.
//!
//! In ring 0, GS points at the core's [`Anchor`]. The exceptions are the few instructions around `swapgs`,
//! where only an NMI, a machine check or a debug trap can strike; their handlers never use GS.

use super::descriptors::{KERNEL_CODE, USER_CODE, USER_DATA};
use core::arch::{asm, global_asm};
use core::cell::Cell;
use core::mem::offset_of;
use x86::bits64::rflags::RFlags;
use x86::msr::{self, wrmsr};

/// The interrupt vectors that have a meaning.
pub mod vector {
    pub const DEBUG: u8 = 1;
    pub const NMI: u8 = 2;
    pub const BREAKPOINT: u8 = 3;
    pub const DOUBLE_FAULT: u8 = 8;
    pub const PROTECTION: u8 = 13;
    pub const PAGE_FAULT: u8 = 14;
    pub const MACHINE_CHECK: u8 = 18;
    /// Those below are exceptions.
    pub const FIRST_INTERRUPT: u8 = 32;
    pub const TIMER: u8 = 0xf0;
    /// Sent by another core: look at your mailbox and your run queue.
    pub const POKE: u8 = 0xf1;
    pub const SPURIOUS: u8 = 0xff;
}

/// The start of a core's private data, as far as assembly needs it.
#[repr(C)]
pub struct Anchor {
    this: Cell<u64>,
    stack: Cell<u64>,
    program_stack: Cell<u64>,
}

impl Anchor {
    pub const fn new() -> Self {
        Self { this: Cell::new(0), stack: Cell::new(0), program_stack: Cell::new(0) }
    }

    /// Makes `owner` what [`anchor_owner`] returns on the running core.
    pub fn install(&'static self, owner: u64) {
        self.this.set(owner);
        // SAFETY: nothing has used GS on this core yet, and the anchor lasts for ever.
        unsafe { wrmsr(msr::IA32_GS_BASE, &raw const *self as u64) };
    }

    /// Lets programs make system calls, which run on the stack with this top.
    pub fn accept_system_calls(&self, stack: u64) {
        self.stack.set(stack);
        let cleared =
            RFlags::FLAGS_IF | RFlags::FLAGS_TF | RFlags::FLAGS_DF | RFlags::FLAGS_AC | RFlags::FLAGS_NT;
        // SAFETY: the entry point and the selectors are the ones below, and the flags that could harm the
        // kernel are cleared on entry. A null selector makes `sysenter` fault.
        unsafe {
            wrmsr(msr::IA32_STAR, u64::from(USER_DATA - 8) << 48 | u64::from(KERNEL_CODE) << 32);
            wrmsr(msr::IA32_LSTAR, &raw const tutti_system_call as u64);
            wrmsr(msr::IA32_FMASK, cleared.bits());
            wrmsr(msr::IA32_SYSENTER_CS, 0);
        }
    }
}

/// What was given to [`Anchor::install`] on the running core.
#[inline(always)]
pub fn anchor_owner() -> u64 {
    let owner;
    // SAFETY: it reads through GS; before an anchor is installed that faults, and the kernel panics. The value
    // never changes afterwards.
    unsafe {
        asm!("mov {}, gs:[{}]", out(reg) owner, const offset_of!(Anchor, this), options(pure, readonly, nostack, preserves_flags));
    }
    owner
}

/// The registers of interrupted code, in the order in which the entry code pushes them.
#[derive(Clone, Default)]
#[repr(C)]
pub struct Registers {
    callee_saved: [u64; 5],
    pub rbp: u64,
    r11: u64,
    rcx: u64,
    /// RDI, RSI, RDX, R10, R8 and R9: a system call's arguments.
    pub arguments: [u64; 6],
    pub rax: u64,
    pub vector: u64,
    pub error: u64,
    pub rip: u64,
    cs: u64,
    flags: u64,
    pub rsp: u64,
    ss: u64,
}

impl Registers {
    /// A program's registers at its first instruction.
    pub fn for_program(rip: u64, rsp: u64) -> Self {
        let flags = (RFlags::FLAGS_IF | RFlags::FLAGS_A1).bits();
        Self { rip, rsp, flags, cs: USER_CODE.into(), ss: USER_DATA.into(), ..Self::default() }
    }

    #[inline]
    pub fn in_program(&self) -> bool {
        self.cs & 3 != 0
    }

    /// Whether `iretq` can return here. To a non-canonical address it would fault in ring 0.
    pub fn can_resume(&self) -> bool {
        self.in_program() && self.rip >> 47 == 0
    }

    /// Arranges for the system call that saved these registers to be made again.
    pub fn repeat_system_call(&mut self) {
        self.rip -= 2;
    }

    /// Continues the program, on the address space that is loaded. Nothing on the stack is dropped.
    pub fn resume(&self) -> ! {
        assert!(self.can_resume());
        // SAFETY: the private fields make this a return to ring 3 with flags that a program had. No
        // interrupt can use the stack while it points into `self`; an NMI has its own.
        unsafe { asm!("mov rsp, {}", "jmp {}", in(reg) self, sym tutti_trap_return, options(noreturn)) }
    }
}

/// Abandons the stack, without dropping anything on it, and calls `next` at the top of the core's own.
pub fn restart(next: extern "sysv64" fn() -> !) -> ! {
    // SAFETY: nothing returns to the frames that are left, and no other core refers to them: whoever lends
    // something on its stack waits until it is given back.
    unsafe {
        asm!("mov rsp, gs:[{}]", "xor ebp, ebp", "call rax", const offset_of!(Anchor, stack), in("rax") next, options(noreturn))
    }
}

const STUB_BYTES: u64 = 16;

/// The address of a vector's entry code.
pub fn handler(vector: u8) -> u64 {
    &raw const tutti_trap_stubs as u64 + u64::from(vector) * STUB_BYTES
}

unsafe extern "C" {
    static tutti_trap_stubs: u8;
    static tutti_trap_return: u8;
    static tutti_system_call: u8;
}

global_asm!(
    include_str!("entry.s"),
    stub_bytes = const STUB_BYTES,
    cs = const offset_of!(Registers, cs),
    rbp = const offset_of!(Registers, rbp),
    rax = const offset_of!(Registers, rax),
    rsp = const offset_of!(Registers, rsp),
    stack = const offset_of!(Anchor, stack),
    program_stack = const offset_of!(Anchor, program_stack),
    user_code = const USER_CODE,
    user_data = const USER_DATA,
    trap = sym crate::trap::handle,
    system_call = sym crate::syscall::handle,
);
