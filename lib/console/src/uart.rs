//! Writes to a 16550 that may not be there.

use core::fmt;
use tutti_bootinfo::Uart;
use x86::io::{inb, outb};

const DATA: u64 = 0;
const INTERRUPTS: u64 = 1;
const FIFO_CONTROL: u64 = 2;
const LINE_CONTROL: u64 = 3;
const MODEM_CONTROL: u64 = 4;
const LINE_STATUS: u64 = 5;
const HAS_ROOM: u8 = 1 << 5;
const ALL_SENT: u8 = 1 << 6;
/// A read of a real port takes a microsecond, so this outlasts a full FIFO at 1,200 baud.
const PATIENCE: u32 = 1_000_000;

/// A serial port.
pub struct Port {
    uart: Uart,
    /// Set once a wait has timed out, so that a dead port costs one wait and not one for each byte.
    stuck: bool,
}

impl Port {
    /// Sets the port to 8N1 at its speed, if it has one.
    ///
    /// # Safety
    /// The registers must be a UART's or nothing's, and mapped at `uart.address` if they are in memory.
    pub unsafe fn open(uart: Uart) -> Self {
        const DIVISOR_LATCH: u8 = 0x80;
        const EIGHT_BITS: u8 = 3;
        const FIFO_ON: u8 = 1;
        const DTR_AND_RTS: u8 = 3;
        let mut port = Self { uart, stuck: false };
        port.wait_for(ALL_SENT);
        port.set(INTERRUPTS, 0);
        if let Some(divisor) = 115_200u32.checked_div(uart.baud) {
            port.set(LINE_CONTROL, DIVISOR_LATCH);
            port.set(DATA, divisor as u8);
            port.set(INTERRUPTS, (divisor >> 8) as u8);
            port.set(LINE_CONTROL, EIGHT_BITS);
            port.set(FIFO_CONTROL, FIFO_ON);
            port.set(MODEM_CONTROL, DTR_AND_RTS);
        }
        port.stuck = false;
        port
    }

    /// Takes over a port that is set up already.
    ///
    /// # Safety
    /// As for [`open`](Self::open).
    pub const unsafe fn attach(uart: Uart) -> Self {
        Self { uart, stuck: false }
    }

    /// Sends the bytes as they are.
    pub fn write(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.wait_for(HAS_ROOM);
            self.set(DATA, byte);
        }
    }

    /// Waits until everything has left the port, as before a reset.
    pub fn drain(&mut self) {
        self.wait_for(ALL_SENT);
    }

    fn wait_for(&mut self, status: u8) {
        self.stuck = self.stuck || !(0..PATIENCE).any(|_| self.read(LINE_STATUS) & status != 0);
    }

    fn read(&self, register: u64) -> u8 {
        let address = self.uart.address + register * u64::from(self.uart.mmio_width.max(1));
        // SAFETY: `open`'s caller vouches for the registers.
        unsafe {
            match self.uart.mmio_width {
                0 => inb(address as u16),
                1 => (address as *const u8).read_volatile(),
                2 => (address as *const u16).read_volatile() as u8,
                _ => (address as *const u32).read_volatile() as u8,
            }
        }
    }

    fn set(&mut self, register: u64, value: u8) {
        let address = self.uart.address + register * u64::from(self.uart.mmio_width.max(1));
        // SAFETY: `open`'s caller vouches for the registers.
        unsafe {
            match self.uart.mmio_width {
                0 => outb(address as u16, value),
                1 => (address as *mut u8).write_volatile(value),
                2 => (address as *mut u16).write_volatile(value.into()),
                _ => (address as *mut u32).write_volatile(value.into()),
            }
        }
    }
}

impl fmt::Write for Port {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.write(text.as_bytes());
        Ok(())
    }
}
