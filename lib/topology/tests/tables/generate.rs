//! A make-believe server, and what the parser makes of it.

pub use crate::write::*;
use tutti_base::ApicId;
use tutti_bootinfo::{Region, RegionKind};
use tutti_topology::{Error, Machine, Tables, Topology, Warning};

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
