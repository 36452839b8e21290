//! The kernel's heap stress, on threads.

mod common;
// By path: the crate that it belongs to depends on this one.
#[path = "../../checks/src/heap.rs"]
mod stress;

use common::*;
use std::alloc::{GlobalAlloc, Layout};
use std::thread;
use stress::{Stress, Tally};
use tutti_base::{CoreId, NodeId};
use tutti_heap::{Heap, host::Host};

fn run(heap: &Heap<Host>, nodes: u8, threads: u16, steps: usize) -> Tally {
    let (seed, node_at) = (seed(), |address| heap.platform().node_at(address));
    let stress = Stress::new(heap, (0..nodes).map(NodeId).collect(), &node_at).unwrap();
    let tally = thread::scope(|scope| {
        let stress = &stress;
        let play = |core| {
            scope.spawn(move || {
                Host::enter(CoreId(core));
                stress.run(seed << 16 | u64::from(core), steps, &|| {})
            })
        };
        let threads: Vec<_> = (0..threads).map(play).collect();
        let tallies =
            threads.into_iter().map(|thread| thread.join().unwrap().unwrap_or_else(|f| panic!("{f}")));
        tallies.fold(Tally::default(), |a, b| Tally {
            allocated: a.allocated + b.allocated,
            refused: a.refused + b.refused,
        })
    });
    stress.finish().unwrap();
    tally
}

#[test]
fn eight_cores_on_four_nodes_keep_every_byte_and_return_every_frame() {
    let heap = machine(4, 2, 64);
    let tally = run(&heap, 4, 8, 40_000);
    assert!(tally.allocated > 100_000 && tally.refused == 0, "{tally:?}");
    assert!(heap.stats().remote_frees > 0 && heap.stats().range_flushes > 0);
    assert_all_back(&heap);
}

#[test]
fn so_do_they_without_large_frames() {
    let heap = machine(2, 2, 64);
    heap.platform().set_fragmented(true);
    assert_eq!(run(&heap, 2, 4, 20_000).refused, 0);
    assert_all_back(&heap);
}

#[test]
fn so_do_they_when_memory_keeps_running_out() {
    let heap = machine(2, 2, 2);
    let tally = run(&heap, 2, 4, 10_000);
    assert!(tally.allocated > 1000 && tally.refused > 10, "{tally:?}");
    assert_all_back(&heap);
}

/// The stress above spreads over many depots, and so seldom has two cores inside one.
#[test]
fn cores_that_fight_over_one_depot_never_share_an_object() {
    let (heap, layout) = (machine(1, 4, 64), Layout::new::<[usize; 2]>());
    let fight = |core: u16| {
        Host::enter(CoreId(core));
        for round in 0..800 {
            let mark = [usize::from(core), round];
            // SAFETY: each object is used within its layout, and freed once.
            unsafe {
                let objects = [(); 500].map(|()| heap.alloc(layout).cast::<[usize; 2]>());
                objects.iter().for_each(|object| object.write(mark));
                assert!(objects.iter().all(|object| object.read_volatile() == mark));
                objects.iter().for_each(|object| heap.dealloc(object.cast(), layout));
            }
        }
    };
    thread::scope(|scope| (0..4).for_each(|core| _ = scope.spawn(move || fight(core))));
    assert_all_back(&heap);
}
