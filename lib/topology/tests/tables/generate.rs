//! Writes tables as the ACPI specification lays them out.

use std::ops::Range;
use tutti_base::ApicId;
use tutti_bootinfo::{Region, RegionKind};
use tutti_topology::{Error, Machine, Tables, Topology, Warning};

pub const GIB: u64 = 1 << 30;
pub const ENABLED: u32 = 1;
pub const HOT_PLUGGABLE: u32 = 3;

pub fn fix_checksum(table: &mut [u8]) {
    table[9] = table.iter().fold(table[9], |sum, &byte| sum.wrapping_sub(byte));
}

pub fn table(signature: &[u8; 4], revision: u8, body: &[u8]) -> Vec<u8> {
    let length = (36 + body.len() as u32).to_le_bytes();
    let mut table = [signature, &length[..], &[revision, 0], &[b' '; 26], body].concat();
    fix_checksum(&mut table);
    table
}

pub fn apic(id: u8, flags: u32) -> Vec<u8> {
    [[0, 8, 0, id], flags.to_le_bytes()].concat()
}

pub fn x2apic(id: u32, flags: u32) -> Vec<u8> {
    [[9, 16, 0, 0], id.to_le_bytes(), flags.to_le_bytes(), [0; 4]].concat()
}

pub fn madt(entries: impl IntoIterator<Item = Vec<u8>>) -> Option<Vec<u8>> {
    Some(table(b"APIC", 3, &[0; 8].into_iter().chain(entries.into_iter().flatten()).collect::<Vec<_>>()))
}

pub fn apic_in(domain: u32, id: u8, flags: u32) -> Vec<u8> {
    let [low, a, b, c] = domain.to_le_bytes();
    [[0, 16, low, id], flags.to_le_bytes(), [0, a, b, c], [0; 4]].concat()
}

pub fn x2apic_in(domain: u32, id: u32, flags: u32) -> Vec<u8> {
    [[2, 24, 0, 0], domain.to_le_bytes(), id.to_le_bytes(), flags.to_le_bytes(), [0; 4], [0; 4]].concat()
}

pub fn memory_in(domain: u32, range: Range<u64>, flags: u32) -> Vec<u8> {
    let (start, bytes) = (range.start.to_le_bytes(), (range.end - range.start).to_le_bytes());
    [&[1, 40][..], &domain.to_le_bytes(), &[0; 2], &start, &bytes, &[0; 4], &flags.to_le_bytes(), &[0; 8]]
        .concat()
}

pub fn srat(entries: impl IntoIterator<Item = Vec<u8>>) -> Option<Vec<u8>> {
    Some(table(b"SRAT", 3, &[0; 12].into_iter().chain(entries.into_iter().flatten()).collect::<Vec<_>>()))
}

/// `remote` gives the cells off the diagonal.
pub fn slit(side: u64, remote: impl Fn(u64, u64) -> u8) -> Option<Vec<u8>> {
    let cell = |index| if index / side == index % side { 10 } else { remote(index / side, index % side) };
    Some(table(
        b"SLIT",
        1,
        &side.to_le_bytes().into_iter().chain((0..side * side).map(cell)).collect::<Vec<_>>(),
    ))
}

#[derive(Clone, Debug)]
pub struct Server {
    pub madt: Option<Vec<u8>>,
    pub srat: Option<Vec<u8>>,
    pub slit: Option<Vec<u8>>,
    pub ram: Vec<Region>,
    pub boot_core: u32,
}

pub fn ram(ranges: impl IntoIterator<Item = (u64, u64)>) -> Vec<Region> {
    ranges.into_iter().map(|(start, end)| Region { start, end, kind: RegionKind::Usable }).collect()
}

impl Server {
    /// Domains 0 and 1 at a distance of 21, each with two cores and a GiB, and then the SRAT entries `more`.
    pub fn two_sockets(more: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let cores = [0, 16, 1, 17].map(|id| apic_in(u32::from(id / 16), id, ENABLED));
        let memory = [memory_in(0, 0..GIB, ENABLED), memory_in(1, GIB..2 * GIB, ENABLED)];
        Self {
            madt: madt([0, 16, 1, 17].map(|id| apic(id, ENABLED))),
            srat: srat(cores.into_iter().chain(memory).chain(more)),
            slit: slit(2, |_, _| 21),
            ram: ram([(0, 2 * GIB)]),
            boot_core: 0,
        }
    }

    pub fn machine(&self) -> Machine<'_> {
        Machine { boot_core: Some(ApicId(self.boot_core)), ram: &self.ram }
    }

    pub fn try_read(&self) -> Result<(Topology, Vec<Warning>), Error> {
        let tables =
            Tables { madt: self.madt.as_deref(), srat: self.srat.as_deref(), slit: self.slit.as_deref() };
        let (mut topology, mut warnings) = (Topology::new(), Vec::new());
        topology.read(tables, self.machine(), &mut |warning| warnings.push(warning))?;
        Ok((topology, warnings))
    }

    /// Asserts each node's domain, APIC ids and GiB, and the warnings.
    #[track_caller]
    pub fn expect(&self, nodes: &[(u32, &[u32], u64)], warnings: &[Warning]) -> Topology {
        let (topology, warned) = self.try_read().unwrap();
        let expected: Vec<_> =
            nodes.iter().map(|&(domain, ids, gib)| (domain, ids.to_vec(), gib * GIB)).collect();
        assert_eq!(describe(&topology), expected);
        assert_eq!(warned, warnings);
        topology
    }
}

pub fn describe(topology: &Topology) -> Vec<(u32, Vec<u32>, u64)> {
    let ids = |node| topology.cores_of(node).map(|core| topology.apic_id(core).0).collect();
    topology.nodes().map(|node| (topology.domain(node), ids(node), topology.memory_bytes(node))).collect()
}

pub const TWO_SOCKETS: &[(u32, &[u32], u64)] = &[(0, &[0, 1], 1), (1, &[16, 17], 1)];
pub const ONE_NODE: &[(u32, &[u32], u64)] = &[(0, &[0, 16, 1, 17], 2)];
