//! A machine's shape, and the questions that a kernel asks about it.

use arrayvec::ArrayVec;
use core::ops::Range;
use tutti_base::{ApicId, CoreId, MAX_CORES, MAX_NODES, NodeId, NodeSet};

/// The most SRAT ranges that may hold RAM.
pub const MAX_RANGES: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Core {
    pub id: ApicId,
    pub domain: Option<u32>,
    /// The position in the MADT. Firmware lists one thread of every core before any second thread.
    pub listed: u16,
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug)]
pub struct Node {
    pub domain: u32,
    pub memory_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct MemoryRange {
    pub start: u64,
    pub end: u64,
    pub domain: u32,
    pub node: NodeId,
}

/// Nodes, cores, memory ranges and distances.
///
/// A node is a proximity domain that has a core or RAM. The value is about 35 KiB, so [`Self::read`] fills
/// it in place. Methods panic on a node or core that the machine does not have.
#[derive(Clone, Debug)]
pub struct Topology {
    /// Sorted by domain.
    pub(crate) nodes: ArrayVec<Node, MAX_NODES>,
    /// Sorted by node.
    pub(crate) cores: ArrayVec<Core, MAX_CORES>,
    /// Sorted and disjoint.
    pub(crate) ranges: ArrayVec<MemoryRange, MAX_RANGES>,
    pub(crate) distances: [[u8; MAX_NODES]; MAX_NODES],
}

impl Default for Topology {
    fn default() -> Self {
        Self::new()
    }
}

impl Topology {
    /// No nodes and no cores. After [`Self::read`] succeeds there is at least one of each.
    pub const fn new() -> Self {
        Self {
            nodes: ArrayVec::new_const(),
            cores: ArrayVec::new_const(),
            ranges: ArrayVec::new_const(),
            distances: [[0; MAX_NODES]; MAX_NODES],
        }
    }

    /// Every node, lowest first.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> + Clone + use<> {
        (0..self.nodes.len() as u8).map(NodeId)
    }

    /// Every core, lowest first.
    pub fn cores(&self) -> impl ExactSizeIterator<Item = CoreId> + Clone + use<> {
        (0..self.cores.len() as u16).map(CoreId)
    }

    /// The cores of `node`: consecutive numbers, in the firmware's order.
    pub fn cores_of(&self, node: NodeId) -> impl ExactSizeIterator<Item = CoreId> + Clone + use<> {
        let first = self.cores.partition_point(|core| core.node < node);
        let end = self.cores.partition_point(|core| core.node <= node);
        (first as u16..end as u16).map(CoreId)
    }

    /// The node that `core` is on.
    pub fn node_of(&self, core: CoreId) -> NodeId {
        self.cores[core.index()].node
    }

    /// The address of `core`'s interrupt controller.
    pub fn apic_id(&self, core: CoreId) -> ApicId {
        self.cores[core.index()].id
    }

    /// The core with that APIC id. The boot core need not be core 0.
    pub fn core_with(&self, id: ApicId) -> Option<CoreId> {
        self.cores().find(|&core| self.apic_id(core) == id)
    }

    /// The firmware's number for `node`.
    pub fn domain(&self, node: NodeId) -> u32 {
        self.nodes[node.index()].domain
    }

    /// The RAM on `node`; where the machine's RAM was not given, the size of its fixed SRAT ranges.
    pub fn memory_bytes(&self, node: NodeId) -> u64 {
        self.nodes[node.index()].memory_bytes
    }

    /// The relative cost for `from` to reach the memory of `to`: 10 within a node, and more otherwise.
    pub fn distance(&self, from: NodeId, to: NodeId) -> u8 {
        self.distances[from.index()][to.index()]
    }

    /// The nodes that have a core.
    pub fn nodes_with_cores(&self) -> NodeSet {
        self.cores.iter().map(|core| core.node).collect()
    }

    /// The nodes that have RAM.
    pub fn nodes_with_memory(&self) -> NodeSet {
        self.nodes().filter(|&node| self.memory_bytes(node) > 0).collect()
    }

    /// `node` if it has RAM (or no node has), else the closest node that does, the lowest among equals.
    pub fn nearest_with_memory(&self, node: NodeId) -> NodeId {
        self.nodes_with_memory().iter().min_by_key(|&other| self.distance(node, other)).unwrap_or(node)
    }

    /// Cuts a range of physical addresses where its node changes, lowest piece first.
    ///
    /// Addresses in no SRAT range go with the range before them, or failing that the first. Cuts fall on
    /// 4 KiB boundaries.
    pub fn split(&self, range: Range<u64>) -> impl Iterator<Item = (NodeId, Range<u64>)> + Clone {
        let mut start = range.start;
        core::iter::from_fn(move || {
            if start >= range.end {
                return None;
            }
            let owner = self.ranges.partition_point(|known| known.start <= start).saturating_sub(1);
            let node = self.ranges.get(owner).map_or(NodeId(0), |known| known.node);
            let next = self.ranges[owner..].iter().find(|known| known.node != node);
            let end = next.map_or(range.end, |known| known.start.min(range.end));
            Some((node, core::mem::replace(&mut start, end)..end))
        })
    }
}
