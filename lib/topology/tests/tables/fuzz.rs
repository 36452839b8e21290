//! Every table that is read, damaged at random.

use crate::damage::assert_usable;
use crate::firmware::{Memory, RSDP, memory_with, sparse};
use crate::generate::*;
use tutti_damage::{damage, search};
use tutti_topology::{Acpi, Register, Topology};

#[test]
fn fuzz_acpi_tables() {
    let more = [x2apic_in(2, 300, ENABLED), memory_in(2, 2 * GIB..9 * GIB, HOT_PLUGGABLE)];
    let mut server = Server::two_sockets(more);
    server.madt = madt([0, 16, 1, 17].map(|id| apic(id, ENABLED)).into_iter().chain([x2apic(300, ENABLED)]));
    (server.slit, server.ram) = (slit(3, |_, _| 21), ram([(4096, GIB + GIB / 2), (2 * GIB, 3 * GIB)]));
    let register = &[0, 32, 0, 3, 0, 0x90, 0xdc, 0xfe][..];
    let mut sound = Vec::from_iter([&server.madt, &server.srat, &server.slit].into_iter().flatten().cloned());
    sound.extend([
        sparse(b"SPCR", 88, &[(8, &[4]), (36, &[0x12]), (40, register), (58, &[7]), (76, &[0, 0, 0x20])]),
        sparse(
            b"FACP",
            276,
            &[(76, &[8, 6]), (112, &[0, 5]), (116, &[1, 8, 0, 1, 0xf9, 0xc]), (208, register)],
        ),
        sparse(b"HPET", 56, &[(40, register)]),
        sparse(b"DMAR", 48, &[(37, &[3])]),
    ]);
    search(20_000, |random| {
        let mut tables = sound.clone();
        for _ in 0..random.u8(1..4) {
            // Its length and its checksum are mended, or the damage would never get past them.
            let old = &mut tables[random.usize(..sound.len())];
            let mut body = old.split_off(36);
            damage(&mut body, random);
            *old = table(old.first_chunk().unwrap(), random.u8(..6), &body);
        }
        let mut memory = memory_with(random.u8(..3), &tables);
        if random.u8(..4) == 0 {
            damage(&mut memory, random);
        }
        let (mut topology, mut warnings) = (Topology::new(), 0);
        let warn = &mut |warning: tutti_topology::Warning| warnings += warning.to_string().len().min(1);
        // SAFETY: the handler reads only its slice.
        let acpi = unsafe { Acpi::new(Memory(&memory), RSDP as u64, warn) };
        acpi.read_topology(&mut topology, server.machine(), warn).unwrap();
        assert_usable(&topology, &server);
        let devices = acpi.devices(warn);
        let timer = devices.pm_timer.map(|timer| timer.register);
        assert!(!matches!(timer, Some(Register::Memory(address)) if address % 4 != 0));
        assert!(devices.hpet.is_none_or(|address| address % 8 == 0 && address < 1 << 52));
        assert_ne!(acpi.serial_port().and_then(|serial| serial.divisor()), Some(0));
        acpi.x2apic_opt_out(warn);
        warnings == 0
    });
}
