//! What the loader and the firmware say about the machine. Set once, early in boot.

use crate::arch::apic;
use crate::memory::{early, window};
use crate::shutdown::refuse;
use spin::Once;
use tutti_bootinfo::{Archive, BootInfo, CommandLine};
use tutti_topology::{Acpi, Devices, Machine, Topology, Warning};

pub struct Boot {
    pub info: &'static BootInfo,
    pub archive: Archive<'static>,
    pub command_line: CommandLine<'static>,
}

static BOOT: Once<Boot> = Once::new();
static FIRMWARE: Once<(&Topology, Devices)> = Once::new();

pub fn receive(info: &'static BootInfo) {
    // SAFETY: the loader mapped the archive for good.
    let archive = Archive::parse(unsafe { info.archive() }).expect("the loader took the kernel from it");
    // The loader has refused a bad line already.
    let (command_line, _) = CommandLine::parse(archive.command_line());
    BOOT.call_once(|| Boot { info, archive, command_line });
}

pub fn read_firmware_tables() {
    let warn = &mut |warning: Warning| log::warn!("{warning}");
    let info = boot().info;
    // SAFETY: the address is the firmware's root pointer, or 0, and the window maps what it is asked to.
    let acpi = unsafe { Acpi::new(window::Firmware, info.rsdp_address, warn) };
    let topology = early::keep(Topology::new());
    if let Err(error) =
        acpi.read_topology(topology, Machine { boot_core: Some(apic::id()), ram: info.regions() }, warn)
    {
        refuse(format_args!("{error}"));
    }
    FIRMWARE.call_once(|| (topology, acpi.devices(warn)));
}

pub fn try_boot() -> Option<&'static Boot> {
    BOOT.get()
}

pub fn boot() -> &'static Boot {
    try_boot().expect("it is the first thing that is set")
}

#[inline]
pub fn topology() -> &'static Topology {
    FIRMWARE.get().expect("the tables are read early in boot").0
}

pub fn devices() -> &'static Devices {
    &FIRMWARE.get().expect("the tables are read early in boot").1
}
