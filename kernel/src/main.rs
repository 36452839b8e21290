//! The Tutti kernel: wires the libraries in `lib/` to cores, devices and programs.
//!
//! Kernel code runs with interrupts off, on one stack for each core, and is never preempted. A thread that
//! blocks leaves nothing on that stack, only its registers in its [`process::Thread`]. Interrupts arrive in
//! ring 3, or while a core halts.
#![no_std]
#![no_main]

extern crate alloc;

mod arch;
mod bench;
mod boot;
mod collections;
mod console;
mod cores;
mod machine;
mod memory;
mod panic;
mod process;
mod sched;
mod selftest;
mod shutdown;
mod syscall;
mod trap;

use tutti_bootinfo::BootInfo;

/// The loader jumps here, on a stack of its own making.
#[unsafe(no_mangle)]
extern "sysv64" fn _start(info: &'static BootInfo) -> ! {
    boot::start(info)
}
