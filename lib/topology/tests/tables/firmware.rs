//! The walk from the root pointer, through a make-believe physical memory.

use crate::damage::assert_usable;
use crate::generate::*;
use acpi::{AcpiHandler, PhysicalMapping};
use proptest::prelude::*;
use std::ptr::NonNull;
use tutti_bootinfo::Uart;
use tutti_topology::{Acpi, Devices, Fault, PmTimer, Register, Reset, Topology, Warning};

pub const RSDP: usize = 16;
const XSDT: usize = 64;
const RSDT: usize = 192;
const FIRST_TABLE: usize = 288;

#[derive(Clone)]
pub struct Memory<'a>(pub &'a [u8]);

impl AcpiHandler for Memory<'_> {
    unsafe fn map_physical_region<T>(&self, address: usize, bytes: usize) -> PhysicalMapping<Self, T> {
        assert!(bytes <= 512 << 10, "a kernel's window is small");
        let mapped = self.0.get(address..address + bytes).unwrap_or_default();
        // SAFETY: the bytes outlive the mapping.
        unsafe {
            PhysicalMapping::new(
                address,
                NonNull::from(mapped).cast(),
                mapped.len(),
                mapped.len(),
                self.clone(),
            )
        }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}

/// Memory with a root pointer of that revision, both root tables, a two-socket server's tables and `more`.
fn memory(revision: u8, more: &[Vec<u8>]) -> Vec<u8> {
    let server = Server::two_sockets([]);
    let tables = [server.madt, server.srat, server.slit].into_iter().flatten();
    memory_with(revision, &Vec::from_iter(tables.chain(more.iter().cloned())))
}

pub fn memory_with(revision: u8, tables: &[Vec<u8>]) -> Vec<u8> {
    let mut memory = vec![0; FIRST_TABLE];
    // Firmware does leave null entries.
    let mut addresses = vec![0u64];
    for table in tables {
        addresses.push(memory.len() as u64);
        memory.extend(table);
    }
    let root = |name, width| {
        table(
            name,
            1,
            &addresses.iter().flat_map(|at| at.to_le_bytes().into_iter().take(width)).collect::<Vec<_>>(),
        )
    };
    let mut rsdp = [&b"RSD PTR \0OEM ID"[..], &[revision], &(RSDT as u32).to_le_bytes()].concat();
    fix_checksum(&mut rsdp);
    rsdp.extend(36u32.to_le_bytes().into_iter().chain((XSDT as u64).to_le_bytes()));
    for (at, bytes) in [(RSDP, rsdp), (XSDT, root(b"XSDT", 8)), (RSDT, root(b"RSDT", 4))] {
        memory[at..][..bytes.len()].copy_from_slice(&bytes);
    }
    memory
}

fn read(memory: &[u8], rsdp: usize) -> (Topology, Devices, Vec<Warning>) {
    let (mut topology, mut warnings) = (Topology::new(), Vec::new());
    let warn = &mut |warning| warnings.push(warning);
    // SAFETY: the handler reads only its slice.
    let acpi = unsafe { Acpi::new(Memory(memory), rsdp as u64, warn) };
    acpi.read_topology(&mut topology, Server::two_sockets([]).machine(), warn).unwrap();
    (topology, acpi.devices(warn), warnings)
}

/// A table of `length` bytes that is zero but for these fields.
pub fn sparse(signature: &[u8; 4], length: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut body = vec![0; length];
    fields.iter().for_each(|(at, bytes)| body[*at..][..bytes.len()].copy_from_slice(bytes));
    table(signature, 2, &body[36..])
}

fn devices(table: Vec<u8>) -> Devices {
    let (_, devices, warnings) = read(&memory(2, &[table]), RSDP);
    assert_eq!(warnings, []);
    devices
}

#[test]
fn either_root_table_leads_to_the_others() {
    let (mut old, mut damaged) = (memory(0, &[]), memory(2, &[]));
    old[XSDT] = 0;
    damaged[XSDT + 4] = 3;
    let fell_back = vec![Warning::Ignored("XSDT", Fault::Length)];
    for (memory, expected) in [(memory(2, &[]), vec![]), (old, vec![]), (damaged, fell_back)] {
        let (topology, devices, warnings) = read(&memory, RSDP);
        assert_eq!((topology.nodes().len(), topology.cores().len()), (2, 4));
        assert_eq!((devices, warnings), (Devices::default(), expected));
    }
}

#[test]
fn with_no_root_pointer_the_boot_core_is_the_machine() {
    let mut memory = memory(2, &[]);
    memory[RSDP + 10] ^= 1;
    for (rsdp, fault) in [(0, Fault::Missing), (XSDT, Fault::Signature), (RSDP, Fault::Checksum)] {
        let (topology, _, warnings) = read(&memory, rsdp);
        assert_eq!(describe(&topology), [(0, vec![0], 2 * GIB)]);
        assert_eq!(warnings, [Warning::Ignored("RSDP", fault), Warning::Ignored("MADT", Fault::Missing)]);
    }
}

#[test]
fn the_spcr_names_a_port_or_registers_in_memory() {
    let console = |fields| devices(sparse(b"SPCR", 80, fields)).console;
    let uart = |address, baud, mmio_width| Some(Uart { address, baud, mmio_width });
    assert_eq!(console(&[(40, &[1, 8, 0, 1, 0xf8, 2]), (58, &[6])]), uart(0x2f8, 57_600, 0));
    assert_eq!(console(&[(40, &[1, 8, 0, 1, 0xf8, 3])]), uart(0x3f8, 0, 0));
    assert_eq!(
        console(&[(36, &[0x12]), (40, &[0, 32, 0, 3, 0, 0x90, 0xdc, 0xfe]), (58, &[7])]),
        uart(0xfedc_9000, 0, 4)
    );
    // With redirection off, firmware leaves the table in place with no address.
    assert_eq!(console(&[(58, &[7])]), None);
    // Type 3 is Arm's PL011.
    assert_eq!(console(&[(36, &[3]), (40, &[0, 32, 0, 3, 0, 0x90])]), None);
}

#[test]
fn the_fadt_of_any_revision_gives_its_timer_and_reset_register() {
    let old = devices(sparse(b"FACP", 116, &[(76, &[8, 6]), (112, &[0, 4])]));
    assert_eq!(
        (old.pm_timer, old.reset),
        (Some(PmTimer { register: Register::Port(0x608), mask: 0xff_ffff }), None)
    );
    let new = devices(sparse(
        b"FACP",
        276,
        &[
            (76, &[8, 6]),
            (112, &[0, 5]),
            (116, &[1, 8, 0, 1, 0xf9, 0xc]),
            (128, &[6]),
            (208, &[0, 32, 0, 3, 0, 0, 0, 0xfe]),
        ],
    ));
    assert_eq!(new.pm_timer, Some(PmTimer { register: Register::Memory(0xfe00_0000), mask: u32::MAX }));
    assert_eq!(new.reset, Some(Reset { register: Register::Port(0xcf9), value: 6 }));
    assert_eq!(devices(sparse(b"FACP", 276, &[(76, &[8, 6]), (114, &[0x10])])).pm_timer, None);
}

#[test]
fn the_hpet_is_believed_only_with_a_good_checksum() {
    let mut hpet = sparse(b"HPET", 56, &[(44, &[0, 0, 0xd0, 0xfe])]);
    assert_eq!(devices(hpet.clone()).hpet, Some(0xfed0_0000));
    hpet[45] = 1;
    let (_, devices, warnings) = read(&memory(2, &[hpet]), RSDP);
    assert_eq!((devices.hpet, warnings), (None, vec![Warning::Ignored("HPET", Fault::Checksum)]));
}

proptest! {
    #[test]
    fn any_damage_to_memory_leaves_a_usable_machine(
        bodies in proptest::array::uniform3(proptest::collection::vec(prop_oneof![0..4u8, any::<u8>()], 0..250)),
        damage in proptest::collection::vec((RSDP..FIRST_TABLE + 60, any::<u8>()), 0..4),
    ) {
        let more: Vec<_> = [b"SPCR", b"FACP", b"HPET"].iter().zip(&bodies).map(|(name, body)| table(name, 2, body)).collect();
        let mut memory = memory(2, &more);
        damage.into_iter().for_each(|(at, byte)| memory[at] = byte);
        fix_checksum(&mut memory[XSDT..][..36 + 7 * 8]);
        let (topology, devices, _) = read(&memory, RSDP);
        assert_usable(&topology, &Server::two_sockets([]));
        prop_assert!(devices.console.is_none_or(|uart| uart.baud == 0 || 115_200 % uart.baud == 0));
    }
}
