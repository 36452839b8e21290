//! The console, clocks and reset register in the SPCR, FADT and HPET tables.
//!
//! Fields are read by offset because these tables grew with each revision: the acpi crate's structures
//! are longer than what older firmware supplies.

use crate::table::field;
use tutti_bootinfo::Uart;

/// Where a device's register is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Register {
    /// An I/O port.
    Port(u16),
    /// A physical address, which must be mapped uncached.
    Memory(u64),
}

/// ACPI's power-management timer: a counter that is read 32 bits at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PmTimer {
    /// Where to read it.
    pub register: Register,
    /// The bits that count: the low 24, or all 32.
    pub mask: u32,
}

impl PmTimer {
    /// Its rate on every machine.
    pub const HERTZ: u64 = 3_579_545;
}

/// A byte that restarts the machine when written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reset {
    /// Where to write it.
    pub register: Register,
    /// What to write.
    pub value: u8,
}

/// The devices that the firmware describes and that a kernel can use without interpreting AML.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Devices {
    /// The port that the firmware redirects its console to.
    pub console: Option<Uart>,
    /// The power-management timer.
    pub pm_timer: Option<PmTimer>,
    /// The physical address of the HPET's registers.
    pub hpet: Option<u64>,
    /// The reset register.
    pub reset: Option<Reset>,
}

/// The "generic address structure" at `offset`. An address of 0 means that there is no such register.
fn register(table: &[u8], offset: usize) -> Option<Register> {
    match (field(table, offset, 1), field(table, offset + 4, 8)) {
        (_, 0) => None,
        (0, address) => Some(Register::Memory(address)),
        (1, port) => port.try_into().ok().map(Register::Port),
        _ => None,
    }
}

pub fn console(spcr: &[u8]) -> Option<Uart> {
    // A full 16550, its subset, or one whose register width the address gives.
    if !matches!(field(spcr, 36, 1), 0 | 1 | 0x12) {
        return None;
    }
    let baud = match (field(spcr, 80, 4) as u32, field(spcr, 58, 1)) {
        (0, 3) => 9600,
        (0, 4) => 19_200,
        (0, 6) => 57_600,
        (0, 7) => 115_200,
        (precise, _) => precise,
    };
    let (address, mmio_width) = match (register(spcr, 40)?, field(spcr, 43, 1), field(spcr, 41, 1)) {
        (Register::Port(port), ..) => (port.into(), 0),
        (Register::Memory(address), 3, _) | (Register::Memory(address), 0, 32) => (address, 4),
        (Register::Memory(address), 2, _) | (Register::Memory(address), 0, 16) => (address, 2),
        (Register::Memory(address), ..) => (address, 1),
    };
    // The divisor is known only for the classic port's clock; any other UART stays as the firmware set it.
    let settable = mmio_width == 0 && baud > 1 && 115_200 % baud == 0;
    Some(Uart { address, baud: if settable { baud } else { 0 }, mmio_width })
}

const FADT_FLAGS: usize = 112;

pub fn pm_timer(fadt: &[u8]) -> Option<PmTimer> {
    const WIDE_TIMER: u64 = 1 << 8;
    const HARDWARE_REDUCED: u64 = 1 << 20;
    let flags = field(fadt, FADT_FLAGS, 4);
    let legacy = u16::try_from(field(fadt, 76, 4)).ok().filter(|&port| port != 0).map(Register::Port);
    let register = register(fadt, 208).or(legacy).filter(|_| flags & HARDWARE_REDUCED == 0)?;
    Some(PmTimer { register, mask: if flags & WIDE_TIMER != 0 { u32::MAX } else { 0xff_ffff } })
}

pub fn reset(fadt: &[u8]) -> Option<Reset> {
    const RESET_SUPPORTED: u64 = 1 << 10;
    let register = register(fadt, 116).filter(|_| field(fadt, FADT_FLAGS, 4) & RESET_SUPPORTED != 0)?;
    Some(Reset { register, value: *fadt.get(128)? })
}

pub fn hpet(table: &[u8]) -> Option<u64> {
    match register(table, 40)? {
        Register::Memory(address) => Some(address),
        Register::Port(_) => None,
    }
}
