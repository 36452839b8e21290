//! Nodes, cores and APIC ids are three numberings, so each has a type.

use core::fmt;

/// The most NUMA nodes that a machine may have.
pub const MAX_NODES: usize = 64;
/// The most cores that a machine may have.
pub const MAX_CORES: usize = 1024;

/// A NUMA node, numbered densely from 0 in the order of the firmware's proximity domains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u8);

/// A core, numbered densely from 0, node by node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CoreId(pub u16);

/// The address of a core's interrupt controller. Neither dense nor zero-based.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ApicId(pub u32);

impl NodeId {
    /// The position in a per-node array.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl CoreId {
    /// The position in a per-core array.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

macro_rules! display_as_number {
    ($($id:ty),*) => {$(
        impl fmt::Display for $id {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
display_as_number!(NodeId, CoreId, ApicId);

/// A set of nodes: bit `n` stands for node `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct NodeSet(pub u64);

impl NodeSet {
    /// The set that holds only `node`.
    #[inline]
    pub const fn of(node: NodeId) -> Self {
        Self(1 << node.0)
    }

    /// Whether `node` is a member.
    #[inline]
    pub const fn contains(self, node: NodeId) -> bool {
        self.0 & Self::of(node).0 != 0
    }

    /// Whether the set has no member.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The number of members.
    #[inline]
    pub const fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The members, lowest first.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = NodeId> + Clone {
        let mut left = self.0;
        core::iter::from_fn(move || {
            let node = (left != 0).then(|| NodeId(left.trailing_zeros() as u8));
            left &= left.wrapping_sub(1);
            node
        })
    }
}

impl FromIterator<NodeId> for NodeSet {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        Self(nodes.into_iter().fold(0, |set, node| set | Self::of(node).0))
    }
}
