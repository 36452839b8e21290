//! A replicated hash map, written from four threads while one node runs out of memory.
//!
//! Run it with `cargo run -p tutti-replicated --example names`.

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use std::alloc::Layout;
use std::ptr::NonNull;
use tutti_base::Pause;
use tutti_replicated::{AnyNode, NodeAllocator, NodeId, ReplicaAlloc, Replicated, Structure};

/// Memory by node. Node 2 is short of it, and has no block above 16 KiB.
#[derive(Clone)]
struct Nodes;

// SAFETY: it passes on the global allocator's blocks.
unsafe impl NodeAllocator for Nodes {
    type Wait = Pause;

    fn allocate(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        (node != NodeId(2) || layout.size() <= 16 << 10).then(|| AnyNode.allocate(node, layout))?
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the block came from `AnyNode`.
        unsafe { AnyNode.deallocate(block, layout) }
    }
}

/// The hasher is fixed: with a random one the replicas would grow and iterate differently.
struct Names(HashMap<u64, u64, FixedState, ReplicaAlloc<Nodes>>);

impl Structure for Names {
    type Op = (u64, u64);
    type Output = bool;

    fn apply(&mut self, (name, value): (u64, u64)) -> bool {
        // Everything that can fail comes before the first change.
        self.0.try_reserve(1).map(|()| self.0.insert(name, value)).is_ok()
    }
}

fn main() {
    let nodes = [0, 1, 2, 3].map(NodeId);
    let names =
        Replicated::new(Nodes, &nodes, |alloc| Names(HashMap::with_hasher_in(FixedState::default(), alloc)));
    let stored: usize = std::thread::scope(|scope| {
        let names = &names;
        let insert = move |replica: usize| {
            (0..1000).filter(|i| names.write(replica, (i * 4 + replica as u64, *i))).count()
        };
        let threads = [0, 1, 2, 3].map(|replica| scope.spawn(move || insert(replica)));
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    println!("{stored} of 4000 names fitted before node 2 ran out of memory");

    let contents =
        |replica| names.read(replica, |names| names.0.iter().map(|(k, v)| (*k, *v)).collect::<Vec<_>>());
    for replica in 0..names.replicas() {
        assert_eq!((contents(replica).len(), contents(replica)), (stored, contents(0)));
        println!("replica {replica} holds the same {stored}, in the same order");
    }
}

#[test]
fn the_replicas_agree() {
    main();
}
