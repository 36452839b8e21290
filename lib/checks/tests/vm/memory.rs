//! Physical memory for the host: one block, cut into nodes, with a flag for each frame.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Mutex;
use tutti_base::{NodeId, Wait};
use tutti_vm::{NodeAllocator, PAGE};

const NODE_FRAMES: usize = 16_384;

pub struct Memory {
    /// Physical addresses are host addresses.
    base: u64,
    state: Mutex<State>,
}

struct State {
    used: Vec<bool>,
    /// No frame of the node below this one is free.
    lowest_free: Vec<usize>,
    failure: Option<(NodeId, usize)>,
    failed: bool,
}

impl Memory {
    pub fn new(nodes: usize) -> Self {
        let layout = Layout::from_size_align(nodes * NODE_FRAMES * PAGE as usize, 2 << 20).unwrap();
        // SAFETY: the size is not 0.
        let base = unsafe { std::alloc::alloc(layout) } as u64;
        assert_ne!(base, 0);
        let (used, lowest_free) = (vec![false; nodes * NODE_FRAMES], vec![0; nodes]);
        Self { base, state: Mutex::new(State { used, lowest_free, failure: None, failed: false }) }
    }

    /// Takes from `node` or, with `anywhere`, from the nodes after it.
    pub fn take(&self, node: NodeId, bytes: u64, anywhere: bool) -> Option<u64> {
        let state = &mut *self.state.lock().unwrap();
        if let Some((_, skip)) = state.failure.as_mut().filter(|failure| failure.0 == node) {
            if *skip == 0 {
                (state.failure, state.failed) = (None, true);
                return None;
            }
            *skip -= 1;
        }
        let (frames, nodes) = ((bytes / PAGE) as usize, state.lowest_free.len());
        (0..if anywhere { nodes } else { 1 }).map(|step| (node.index() + step) % nodes).find_map(|node| {
            let used = &mut state.used[node * NODE_FRAMES..][..NODE_FRAMES];
            let lowest = &mut state.lowest_free[node];
            *lowest += used[*lowest..].iter().take_while(|&&used| used).count();
            let mut starts = (lowest.next_multiple_of(frames)..NODE_FRAMES).step_by(frames);
            let first = starts.find(|&first| !used[first..first + frames].contains(&true))?;
            used[first..first + frames].fill(true);
            Some(self.base + (node * NODE_FRAMES + first) as u64 * PAGE)
        })
    }

    pub fn give(&self, frames: Range<u64>) {
        let state = &mut *self.state.lock().unwrap();
        for frame in frames.step_by(PAGE as usize) {
            let index = ((frame - self.base) / PAGE) as usize;
            assert!(std::mem::take(&mut state.used[index]), "{frame:#x} was freed twice");
            let lowest = &mut state.lowest_free[index / NODE_FRAMES];
            *lowest = (*lowest).min(index % NODE_FRAMES);
            // SAFETY: the frame is part of the block. Whoever still uses it will now read nonsense.
            unsafe { (frame as *mut u64).write_volatile(0xdead_dead_dead_de00) };
        }
    }

    pub fn node_of(&self, address: u64) -> NodeId {
        NodeId(((address - self.base) / PAGE / NODE_FRAMES as u64) as u8)
    }

    pub fn used(&self) -> u64 {
        self.state.lock().unwrap().used.iter().filter(|&&used| used).count() as u64
    }

    /// Sets the next failure, and returns whether the one before it happened.
    pub fn plan_failure(&self, failure: Option<(NodeId, usize)>) -> bool {
        let mut state = self.state.lock().unwrap();
        state.failure = failure;
        std::mem::take(&mut state.failed)
    }
}

/// There are more threads than the host has cores.
pub struct Yield;

impl Wait for Yield {
    fn wait() {
        std::thread::yield_now();
    }
}

#[derive(Clone, Copy)]
pub struct Tables(pub &'static Memory);

// SAFETY: each frame is handed out once until it is given back.
unsafe impl NodeAllocator for Tables {
    type Wait = Yield;

    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        NonNull::new(self.0.take(node, layout.size() as u64, false)? as *mut u8)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        self.0.give(block.as_ptr() as u64..block.as_ptr() as u64 + layout.size() as u64);
    }
}
