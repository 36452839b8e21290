//! Where memory comes from, how much is held, and how it comes back.

mod common;

use allocator_api2::alloc::Allocator;
use common::*;
use std::alloc::Layout;
use tutti_base::{CoreId, NodeId};
use tutti_heap::{CoreHeap, host::Host};

#[test]
fn classes_waste_under_15_percent_from_64_bytes_to_1_kib() {
    let heap = machine(1, 1, 16);
    let waste = |size: usize| {
        let object = heap.malloc(size);
        heap.drain();
        let room = heap.stats().live_bytes;
        free_all(&heap, [object]);
        assert!(room >= size);
        1.0 - size as f64 / room as f64
    };
    let mean = (64..=1024).map(waste).sum::<f64>() / 961.0;
    assert!(mean < 0.15, "{mean}");
}

#[test]
fn an_idle_core_holds_under_256_kib() {
    let heap = machine(2, 1, 64);
    for maker in [0, 1] {
        for size in (16..=20_000).step_by(16).filter(|size: &usize| size.ilog2() <= size.trailing_zeros() + 2)
        {
            Host::enter(CoreId(maker));
            let objects = malloc_all(&heap, size, 150);
            Host::enter(CoreId(0));
            free_all(&heap, objects);
        }
    }
    Host::enter(CoreId(1));
    heap.drain();
    let held = heap.stats().live_bytes + size_of::<CoreHeap>();
    assert!((64 << 10..=CoreHeap::MAX_IDLE_BYTES).contains(&held) && held < 256 << 10, "{held}");
}

#[test]
fn using_every_class_on_many_cores_pins_one_large_frame() {
    let heap = machine(1, 4, 64);
    for core in 0..4 {
        Host::enter(CoreId(core));
        (16..=16 << 10).step_by(16).for_each(|size| free_all(&heap, [heap.malloc(size)]));
    }
    assert!(heap.stats().held_bytes < 2 * MIB + MIB / 4, "{}", heap.dump());
}

#[test]
fn empty_slabs_go_back_without_a_reclaim() {
    let heap = machine(1, 1, 64);
    for size in [64, 2000, 10_000] {
        free_all(&heap, malloc_all(&heap, size, 32 * MIB / size));
    }
    // The spare large frame, one that a magazine pins, and the index.
    assert!(heap.stats().held_bytes < 5 * MIB, "{}", heap.dump());
    assert_eq!(heap.platform().call_backs(), 0);
}

#[test]
fn an_object_freed_on_another_node_goes_home() {
    let heap = machine(2, 1, 16);
    for size in [64, 1000, 9000] {
        Host::enter(CoreId(0));
        let objects = malloc_all(&heap, size, 500);
        Host::enter(CoreId(1));
        free_all(&heap, objects);
        let objects = malloc_all(&heap, size, 500);
        assert!(objects.iter().all(|&object| heap.platform().node_at(object as _) == Some(NodeId(1))));
        free_all(&heap, objects);
    }
    assert_all_back(&heap);
    assert_eq!(heap.stats().remote_frees, 1500);
}

#[test]
fn objects_are_recovered_while_their_maker_sleeps() {
    for other in [1, 2] {
        let heap = machine(2, 2, 8);
        Host::enter(CoreId(0));
        let objects = malloc_all(&heap, 64, 100_000);
        Host::enter(CoreId(other));
        free_all(&heap, objects);
        assert!(heap.stats().held_bytes < 128 << 10, "{}", heap.dump());
        assert_eq!(heap.platform().call_backs(), 0);
    }
}

#[test]
fn a_full_node_spills_to_the_nearest_but_a_bound_allocation_fails() {
    for size in [64, 3000, 100_000] {
        let (heap, layout) = (machine(3, 1, 4), Layout::array::<u8>(size).unwrap());
        let bound = std::iter::from_fn(|| heap.on(NodeId(0)).allocate(layout).ok());
        let bound: Vec<_> = bound.map(|block| block.cast::<u8>().as_ptr()).collect();
        assert!(bound.len() * size > 3 * MIB && bound.len() * size < 4 * MIB);
        assert_eq!(heap.platform().call_backs(), 1);
        let spilled = heap.malloc(size);
        assert_eq!(heap.platform().node_at(spilled as usize + size - 1), Some(NodeId(1)));
        free_all(&heap, bound.into_iter().chain([spilled]));
        assert_all_back(&heap);
    }
}

#[test]
fn a_node_that_does_not_exist_is_a_failure() {
    let heap = machine(1, 1, 4);
    for (node, size) in [1, 64, 255].into_iter().flat_map(|node| [(node, 8), (node, 1000), (node, 50_000)]) {
        assert!(heap.on(NodeId(node)).allocate(Layout::array::<u8>(size).unwrap()).is_err());
    }
    assert_all_back(&heap);
}

#[test]
fn what_other_cores_cache_is_called_back_before_a_failure() {
    let heap = machine(1, 2, 2);
    // The objects left in core 1's magazine pin several slabs.
    Host::enter(CoreId(1));
    heap.platform().set_fragmented(true);
    let mut objects = malloc_all(&heap, 2000, usize::MAX);
    fastrand::Rng::with_seed(seed()).shuffle(&mut objects);
    free_all(&heap, objects);
    let pinned = heap.stats().held_bytes;
    assert!(pinned > 128 << 10, "{pinned}");

    Host::enter(CoreId(0));
    let before = heap.platform().call_backs();
    let object = heap.malloc(2 * MIB - (64 << 10));
    assert!(!object.is_null());
    assert_eq!(heap.platform().call_backs(), before + 1);
    free_all(&heap, [object]);
    assert_all_back(&heap);
}

#[test]
fn any_size_can_have_most_of_a_fragmented_node() {
    let heap = machine(1, 1, 4);
    heap.platform().set_fragmented(true);
    for size in [16, 256, 320, 4096, 16 << 10, 20 << 10, 3 * MIB] {
        let objects = malloc_all(&heap, size, usize::MAX);
        assert!(objects.len() * size > 4 * MIB * 7 / 10, "{} of {size} bytes", objects.len());
        free_all(&heap, objects);
    }
    assert_all_back(&heap);
}
