//! NUMA memory policies. A region or a thread names its policy by a number of eight bits.

use crate::fallible::try_filled;
use crate::frames::Frame;
use alloc::boxed::Box;
use linux_raw_sys::mempolicy::{MPOL_BIND, MPOL_INTERLEAVE, MPOL_PREFERRED_MANY};
use spin::Once;
use tutti_arch::machine::topology;
use tutti_base::{NodeId, NodeSet};
use tutti_frames::{Placement, Request};

/// The default has the number 0, and is all zeroes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Policy {
    /// Linux's `MPOL_*` value.
    pub mode: u16,
    /// Its `MPOL_F_*` bits.
    pub flags: u16,
    /// The nodes that it means, all of which have memory.
    pub nodes: NodeSet,
    /// The mask that `get_mempolicy` reports.
    pub shown: NodeSet,
    /// Of its nodes, the nearest to this one comes first, and not the nearest to the running core.
    pub home: Option<NodeId>,
}

impl Policy {
    fn has_mode(self, mode: u32) -> bool {
        u32::from(self.mode) == mode
    }

    /// The nodes that are tried first for the page with this number, or none for the local one. As on Linux,
    /// interleaving follows the address, so it does not depend on the order of the faults.
    pub fn first_choice(self, page: u64) -> NodeSet {
        if let Some(home) = self.home {
            return self
                .nodes
                .iter()
                .min_by_key(|&node| topology().distance(home, node))
                .into_iter()
                .collect();
        }
        if !self.has_mode(MPOL_INTERLEAVE as u32) {
            return self.nodes;
        }
        self.nodes.iter().skip(page as usize % self.nodes.len().max(1)).take(1).collect()
    }

    /// A frame for the page with this number.
    pub(crate) fn allocate(self, request: Request, page: u64) -> Option<Frame> {
        let nodes = self.first_choice(page);
        if self.home.is_some() {
            let near_home = Frame::allocate_if_free(request.on(Placement::Bound(nodes)));
            return near_home.or_else(|| Self { home: None, ..self }.allocate(request, page));
        }
        if self.has_mode(MPOL_BIND as u32) {
            return Frame::allocate(request.on(Placement::Bound(nodes)));
        }
        if self.has_mode(MPOL_PREFERRED_MANY as u32) {
            return Frame::allocate_if_free(request.on(Placement::Bound(nodes)))
                .or_else(|| Frame::allocate(request));
        }
        Frame::allocate(request.on(nodes.iter().next().map_or(Placement::Local, Placement::Preferred)))
    }
}

/// The distinct policies that a process has used. Faults read them without a lock. Most processes use none, and
/// have no list.
pub struct Policies(Once<Box<[Once<Policy>]>>);

impl Policies {
    pub(crate) const fn new() -> Self {
        Self(Once::new())
    }

    /// The number of `policy`, unless 255 others have one, or there is no memory.
    pub fn number(&self, policy: Policy) -> Option<u8> {
        if policy == Policy::default() {
            return Some(0);
        }
        let list = match self.0.get() {
            Some(list) => list,
            // Allocating may wait for other cores, which must not be spinning on the `Once` meanwhile.
            None => {
                let list = try_filled(u8::MAX.into(), Once::new).ok()?;
                self.0.call_once(|| list)
            }
        };
        list.iter().position(|known| *known.call_once(|| policy) == policy).map(|index| index as u8 + 1)
    }

    /// The policy with this number.
    pub fn get(&self, number: u8) -> Policy {
        let known = |index: u8| self.0.get()?[usize::from(index)].get().copied();
        number.checked_sub(1).and_then(known).unwrap_or_default()
    }

    /// The same policies with the same numbers.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        let copy = Self::new();
        for policy in self.0.get().into_iter().flatten().map_while(Once::get) {
            copy.number(*policy)?;
        }
        Some(copy)
    }
}
