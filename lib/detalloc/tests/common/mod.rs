//! A source that fails when it is told to, and knows where each block is.

use std::alloc::Layout;
use std::collections::HashMap;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex};
use tutti_base::{NodeId, Pause};
use tutti_detalloc::{AnyNode, NodeAllocator};

#[derive(Clone, Default)]
pub struct Source(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    calls: usize,
    failing: Vec<usize>,
    live: HashMap<usize, NodeId>,
}

impl Source {
    /// Fails the calls with these numbers, counted over all nodes.
    pub fn failing(calls: impl IntoIterator<Item = usize>) -> Self {
        Self(Arc::new(Mutex::new(State { failing: calls.into_iter().collect(), ..State::default() })))
    }

    pub fn node_of(&self, block: NonNull<u8>) -> NodeId {
        self.0.lock().unwrap().live[&block.addr().get()]
    }

    pub fn live(&self) -> usize {
        self.0.lock().unwrap().live.len()
    }
}

// SAFETY: it passes on the global allocator's blocks.
unsafe impl NodeAllocator for Source {
    type Wait = Pause;

    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        let mut state = self.0.lock().unwrap();
        state.calls += 1;
        let block =
            (!state.failing.contains(&(state.calls - 1))).then(|| AnyNode.allocate(node, layout))??;
        state.live.insert(block.addr().get(), node);
        Some(block)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        self.0.lock().unwrap().live.remove(&block.addr().get()).expect("the block is live");
        // SAFETY: the block came from `AnyNode`.
        unsafe { AnyNode.deallocate(block, layout) }
    }
}

/// Makes a request, checks the block's node, frees it, and says whether it succeeded.
pub fn request(source: &Source, alloc: &tutti_detalloc::ReplicaAlloc<Source>, size: usize) -> bool {
    use allocator_api2::alloc::Allocator;
    let layout = Layout::from_size_align(size, 8).unwrap();
    let Ok(block) = alloc.allocate(layout) else { return false };
    assert_eq!(source.node_of(block.cast()).index(), alloc.replica());
    // SAFETY: it was just allocated.
    unsafe { alloc.deallocate(block.cast(), layout) };
    true
}
