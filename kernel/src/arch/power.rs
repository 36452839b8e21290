//! Ending a run, and the ports that exist only when run.py started the machine.

use super::{clock, cpu};
use crate::memory::window;
use core::time::Duration;
use tutti_paging::Flags;
use tutti_topology::{Register, Reset};
use x86::io::outb;

/// How a run ended. The values are what run.py expects at QEMU's exit port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Finished = 0x10,
    Failed = 0x11,
    WrongUsage = 0x12,
}

/// A program's output streams. The values are the ports that run.py listens on.
#[derive(Clone, Copy)]
pub enum Stream {
    Output = 0xe9,
    Error = 0xea,
}

/// Proof that the command line says `runner=1`. A real machine may have anything at these ports.
#[derive(Clone, Copy)]
pub struct Runner(());

impl Runner {
    pub fn get() -> Option<Self> {
        crate::machine::try_boot().is_some_and(|boot| boot.command_line.runner).then_some(Self(()))
    }

    pub fn write(self, stream: Stream, bytes: &[u8]) {
        // SAFETY: run.py put a debug console there.
        bytes.iter().for_each(|&byte| unsafe { outb(stream as u16, byte) });
    }

    pub fn exit(self, verdict: Verdict) {
        // SAFETY: run.py put the exit device there.
        unsafe { outb(0xf4, verdict as u8) };
    }
}

/// Tries the firmware's reset register, then the chipset's and the keyboard controller's, then a triple fault.
pub fn reboot(firmware: Option<Reset>) -> ! {
    let legacy =
        [(0xcf9, 0x06), (0x64, 0xfe)].map(|(port, value)| Reset { register: Register::Port(port), value });
    for Reset { register, value } in firmware.into_iter().chain(legacy) {
        match register {
            // SAFETY: the machine is meant to end here.
            Register::Port(port) => unsafe { outb(port, value) },
            Register::Memory(address) => {
                if let Ok(mapped) = window::map(address, 1, Flags::UNCACHED) {
                    // SAFETY: as above, and it is mapped.
                    unsafe { mapped.pointer::<u8>(0).write_volatile(value) };
                }
            }
        }
        clock::spin_until(Duration::from_millis(500), || false);
    }
    triple_fault()
}

/// Takes an exception with no table to find a handler in.
pub fn triple_fault() -> ! {
    // SAFETY: the machine is meant to end here.
    unsafe {
        x86::dtables::lidt(&x86::dtables::DescriptorTablePointer::<u64>::default());
        core::arch::asm!("int3");
    }
    cpu::stop()
}
