//! Makes one consistent [`Topology`] of three tables that may each be missing, damaged or at odds.

use crate::srat::{self, Affinity};
use crate::topology::{Core, MemoryRange, Node};
use crate::{Error, Fault, Topology, Warning, madt, slit};
use core::ops::Range;
use tutti_base::{ApicId, NodeId, PageSize};
use tutti_bootinfo::Region;

const PAGE: u64 = PageSize::Small.bytes();
/// Firmware often leaves the legacy hole, or a few pages, out of the SRAT. That is not worth a warning.
const UNCOVERED_TOLERANCE: u64 = 1 << 20;

/// Whole tables, headers included, as yet unchecked.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tables<'a> {
    /// The table with the signature `APIC`.
    pub madt: Option<&'a [u8]>,
    /// Without it the machine is one node.
    pub srat: Option<&'a [u8]>,
    /// Without it all nodes are equally far apart.
    pub slit: Option<&'a [u8]>,
}

/// What only a running machine knows. The default suits a dump of tables.
#[derive(Clone, Copy, Debug, Default)]
pub struct Machine<'a> {
    /// The core that is running, which exists whatever the tables say.
    pub boot_core: Option<ApicId>,
    /// All RAM, of any kind. If empty, the SRAT ranges that are not hot-pluggable are taken for RAM.
    pub ram: &'a [Region],
}

impl Topology {
    /// Replaces the contents with what `tables` describe, calling `warn` for all that it works around.
    pub fn read(
        &mut self,
        tables: Tables<'_>,
        machine: Machine<'_>,
        warn: &mut dyn FnMut(Warning),
    ) -> Result<(), Error> {
        self.nodes.clear();
        self.cores.clear();
        self.ranges.clear();
        self.find_cores(tables.madt, machine.boot_core, warn)?;
        let numa = tables.srat.is_some_and(|srat| {
            self.apply_srat(srat, machine.ram).map_err(|fault| warn(Warning::Ignored("SRAT", fault))).is_ok()
        });
        if numa {
            self.place_uncovered_cores(warn);
        } else {
            self.ranges.clear();
            self.cores.iter_mut().for_each(|core| core.domain = Some(0));
        }
        self.number_nodes()?;
        self.count_memory(machine.ram, warn);
        self.find_distances(tables.slit.filter(|_| numa), warn);
        Ok(())
    }

    fn find_cores(
        &mut self,
        madt: Option<&[u8]>,
        boot_core: Option<ApicId>,
        warn: &mut dyn FnMut(Warning),
    ) -> Result<(), Error> {
        match madt.ok_or(Fault::Missing).and_then(madt::cores) {
            Ok(mut listed) => {
                listed.try_for_each(|id| self.add_core(id))?;
                if self.cores.is_empty() {
                    warn(Warning::Ignored("MADT", Fault::Content("lists no enabled core")));
                } else if let Some(id) = boot_core.filter(|&id| self.core_with(id).is_none()) {
                    warn(Warning::BootCoreUnlisted(id));
                }
            }
            Err(fault) => warn(Warning::Ignored("MADT", fault)),
        }
        let assumed = self.cores.is_empty().then_some(ApicId(0));
        boot_core.or(assumed).map_or(Ok(()), |id| self.add_core(id))
    }

    fn add_core(&mut self, id: ApicId) -> Result<(), Error> {
        if self.core_with(id).is_some() {
            return Ok(());
        }
        let core = Core { id, domain: None, listed: self.cores.len() as u16, node: NodeId(0) };
        self.cores.try_push(core).map_err(|_| Error::TooManyCores)
    }

    fn apply_srat(&mut self, srat: &[u8], ram: &[Region]) -> Result<(), Fault> {
        for affinity in srat::affinities(srat)? {
            match affinity {
                Affinity::Core { domain, id } => {
                    if let Some(core) = self.core_with(id) {
                        self.cores[core.index()].domain.get_or_insert(domain);
                    }
                }
                Affinity::Memory { domain, range, hot_pluggable: false } => {
                    self.add_range(domain, range, ram)?
                }
                Affinity::Memory { .. } => {}
            }
        }
        // Only the memory map knows whether anything is plugged in. A window for hot-plugging that lies
        // over another domain's memory says nothing about that memory.
        for affinity in srat::affinities(srat)?.filter(|_| !ram.is_empty()) {
            if let Affinity::Memory { domain, range, hot_pluggable: true } = affinity
                && !self
                    .ranges
                    .iter()
                    .any(|it| it.domain != domain && it.start < range.end && range.start < it.end)
            {
                self.add_range(domain, range, ram)?;
            }
        }
        if self.ranges.is_empty() {
            return Err(Fault::Content("covers no RAM"));
        }
        self.merge_overlapping_ranges()
    }

    fn add_range(&mut self, domain: u32, range: Range<u64>, ram: &[Region]) -> Result<(), Fault> {
        let (start, end) = (range.start / PAGE * PAGE, range.end / PAGE * PAGE);
        let range = MemoryRange { start, end, domain, node: NodeId(0) };
        if start < end && (ram.is_empty() || ram_in(&range, ram) > 0) {
            self.ranges.try_push(range).map_err(|_| Fault::Content("has too many memory ranges"))?;
        }
        Ok(())
    }

    fn merge_overlapping_ranges(&mut self) -> Result<(), Fault> {
        self.ranges.sort_unstable_by_key(|range| range.start);
        let mut last = 0;
        for index in 1..self.ranges.len() {
            let (kept, next) = (self.ranges[last], self.ranges[index]);
            if next.start >= kept.end {
                last += 1;
                self.ranges[last] = next;
            } else if next.domain == kept.domain {
                self.ranges[last].end = kept.end.max(next.end);
            } else {
                return Err(Fault::Content("puts the same memory in two domains"));
            }
        }
        self.ranges.truncate(last + 1);
        Ok(())
    }

    /// The high bits of an APIC id name the socket, so the core that shares most of them is the best guess.
    fn place_uncovered_cores(&mut self, warn: &mut dyn FnMut(Warning)) {
        self.cores.sort_unstable_by_key(|core| core.domain.is_none());
        let count = self.cores.partition_point(|core| core.domain.is_some());
        let (covered, uncovered) = self.cores.split_at_mut(count);
        for core in uncovered.iter_mut() {
            let closest = covered.iter().min_by_key(|other| other.id.0 ^ core.id.0);
            core.domain = closest.map_or(Some(self.ranges[0].domain), |other| other.domain);
        }
        if !uncovered.is_empty() {
            warn(Warning::CoresUncovered(uncovered.len()));
        }
    }

    fn number_nodes(&mut self) -> Result<(), Error> {
        let of_cores = self.cores.iter().filter_map(|core| core.domain);
        for domain in of_cores.chain(self.ranges.iter().map(|range| range.domain)) {
            if let Err(place) = self.nodes.binary_search_by_key(&domain, |node| node.domain) {
                self.nodes
                    .try_insert(place, Node { domain, memory_bytes: 0 })
                    .map_err(|_| Error::TooManyNodes)?;
            }
        }
        let node_in = |domain| NodeId(self.nodes.partition_point(|node| node.domain < domain) as u8);
        self.ranges.iter_mut().for_each(|range| range.node = node_in(range.domain));
        self.cores.iter_mut().for_each(|core| core.node = core.domain.map_or(NodeId(0), node_in));
        self.cores.sort_unstable_by_key(|core| (core.node, core.listed));
        Ok(())
    }

    fn count_memory(&mut self, ram: &[Region], warn: &mut dyn FnMut(Warning)) {
        let mut nodes = self.nodes.clone();
        if ram.is_empty() {
            self.ranges
                .iter()
                .for_each(|range| nodes[range.node.index()].memory_bytes += range.end - range.start);
        }
        for (node, piece) in ram.iter().flat_map(|region| self.split(region.range())) {
            nodes[node.index()].memory_bytes += piece.end - piece.start;
        }
        self.nodes = nodes;
        let covered: u64 = self.ranges.iter().map(|range| ram_in(range, ram)).sum();
        let uncovered = ram.iter().map(Region::bytes).sum::<u64>() - covered;
        if !self.ranges.is_empty() && uncovered >= UNCOVERED_TOLERANCE {
            warn(Warning::RamUncovered(uncovered));
        }
    }

    fn find_distances(&mut self, slit: Option<&[u8]>, warn: &mut dyn FnMut(Warning)) {
        let stated = slit.and_then(|slit| {
            let domains = self.nodes.iter().map(|node| node.domain);
            slit::distances(slit, domains).map_err(|fault| warn(Warning::Ignored("SLIT", fault))).ok()
        });
        for (from, row) in self.nodes.iter().zip(&mut self.distances) {
            for (to, cell) in self.nodes.iter().zip(row) {
                *cell = match &stated {
                    Some(distance) => distance(from.domain, to.domain),
                    None if from.domain == to.domain => slit::LOCAL,
                    None => slit::REMOTE,
                };
            }
        }
    }
}

fn ram_in(range: &MemoryRange, ram: &[Region]) -> u64 {
    ram.iter().map(|region| region.end.min(range.end).saturating_sub(region.start.max(range.start))).sum()
}
