//! The logs of the address spaces and the folders, and the memory of everything that is replicated.

use crate::frames::{self, Frame};
use crate::heap::{self, HEAP};
use crate::inject;
use alloc::vec::Vec;
use allocator_api2::alloc::Allocator;
use core::alloc::Layout;
use core::ptr::NonNull;
use spin::Once;
use tutti_arch::calls::ServeCalls;
use tutti_arch::layout::{direct, physical};
use tutti_arch::machine::topology;
use tutti_base::{NodeId, PageSize};
use tutti_bootinfo::KERNEL_BASE;
use tutti_frames::{Placement, Request};
use tutti_vm::{Logs, NodeAllocator, PAGE, layout::ARENAS};

/// About what node-replication takes for a log, and for each replica of it.
const LOG_BYTES: u64 = 1 << 20;
const REPLICA_BYTES: u64 = 3 << 19;
/// The logs may take this fraction of any node's memory.
const SHARE: u64 = 12;

static LOGS: Once<Logs<NodeTables>> = Once::new();

/// The logs that all address spaces use.
#[inline]
pub fn logs() -> &'static Logs<NodeTables> {
    LOGS.get().expect("the logs are made at boot")
}

/// Makes a log for each core, as far as memory allows, and returns how many that is.
pub fn build() -> usize {
    let topology = topology();
    let nodes: Vec<NodeId> = topology.nodes_with_cores().iter().collect();
    let affordable = topology.nodes_with_memory().iter().filter_map(|home| {
        let replicas =
            nodes.iter().filter(|&&node| topology.nearest_with_memory(node) == home).count() as u64;
        (replicas > 0).then(|| {
            topology.memory_bytes(home) / SHARE / (replicas * REPLICA_BYTES + LOG_BYTES / nodes.len() as u64)
        })
    });
    let count =
        affordable.fold(topology.cores().len(), |count, limit| count.min(limit as usize)).clamp(1, ARENAS);
    // Each log lies with the core whose arena it serves.
    let homes: Vec<NodeId> = topology.cores().take(count).map(|core| topology.node_of(core)).collect();
    LOGS.call_once(|| Logs::new(NodeTables, &nodes, &homes, KERNEL_BASE));
    count
}

/// Frames for a replica's page tables. When its node is full they come from the nearest that is not: a table
/// that is remote is better than a process that fails with memory to spare. The smaller parts of folders come from
/// the heap.
#[derive(Clone, Copy)]
pub struct NodeTables;

// SAFETY: each block is the heap's or a whole frame, and the layout says which.
unsafe impl NodeAllocator for NodeTables {
    type Wait = ServeCalls;

    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        if (layout.size() as u64) < PAGE {
            return NodeHeap.allocate(node, layout);
        }
        if layout.size().max(layout.align()) as u64 > PAGE || inject::strikes(Some(node)) {
            return None;
        }
        let frame = Frame::allocate(Request::kernel(PageSize::Small).on(Placement::Preferred(node)))?;
        Some(direct(frame.into_raw()))
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller gives up a block that `allocate` returned for this layout.
        unsafe {
            if (layout.size() as u64) < PAGE {
                NodeHeap.deallocate(block, layout);
            } else {
                frames::release(physical(block)..physical(block) + PAGE);
            }
        }
    }

    fn place<R>(&self, node: NodeId, build: impl FnOnce() -> R) -> R {
        heap::placed_on(node, build)
    }
}

/// The heap, for a replica's other state, with the same fallback.
#[derive(Clone, Copy)]
pub struct NodeHeap;

// SAFETY: it passes on the heap's blocks.
unsafe impl NodeAllocator for NodeHeap {
    type Wait = ServeCalls;

    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        if inject::strikes(None) {
            return None;
        }
        let home = HEAP.on(topology().nearest_with_memory(node));
        let block = home.allocate(layout).or_else(|_| HEAP.allocate(layout)).ok()?.cast();
        heap::record('+', block.as_ptr(), layout);
        Some(block)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        heap::record('-', block.as_ptr(), layout);
        // SAFETY: the caller got it from `allocate`.
        unsafe { HEAP.deallocate(block, layout) }
    }

    fn place<R>(&self, node: NodeId, build: impl FnOnce() -> R) -> R {
        heap::placed_on(node, build)
    }
}

/// The exact number of 4 KiB frames in use, leaving out those that are kept for good once they are needed: the
/// tables of the heap's address range, and the counts of shared frames. No other core may be allocating.
pub fn frames_in_use() -> u64 {
    heap::frames_in_use() - logs().count_blocks() as u64
}

/// Gives up an object's share of a small frame, which is freed unless a mapping has it too.
///
/// # Safety
/// The object must have been an owner until now, and nothing may reach the frame through it any more.
pub(crate) unsafe fn release_share(frame: u64) {
    if logs().release_frame(frame) {
        // SAFETY: it has no other owner.
        unsafe { frames::release(frame..frame + PAGE) };
    }
}
