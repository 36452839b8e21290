//! Large objects and stacks.

mod common;

use common::*;
use std::collections::HashSet;
use tutti_base::NodeId;

#[test]
fn a_stack_has_an_unmapped_page_on_each_side() {
    let heap = machine(2, 1, 16);
    let sizes = [1, 4096, 12 << 10, 16 << 10, 60 << 10, 64 << 10];
    let stacks = sizes.map(|bytes| [(); 3].map(|()| heap.allocate_stack(bytes, NodeId(1)).unwrap()));
    for (stack, bytes) in
        stacks.iter().zip(sizes).flat_map(|(three, bytes)| three.map(|stack| (stack, bytes)))
    {
        let (low, high) = (stack.addr().get(), stack.addr().get() + stack.len());
        assert_eq!(stack.len(), bytes.next_multiple_of(4096));
        let nodes = [low - 1, low, high - 1, high].map(|address| heap.platform().node_at(address));
        assert_eq!(nodes, [None, Some(NodeId(1)), Some(NodeId(1)), None]);
        let guards = [low - 4097, low - 4096, low - 1, low].map(|address| heap.is_stack_guard(address));
        assert_eq!(guards, [false, true, true, false]);
    }
    let object = heap.malloc(64 << 10);
    assert!([object as usize - 1, 0, usize::MAX].iter().all(|&address| !heap.is_stack_guard(address)));
    free_all(&heap, stacks.as_flattened().iter().map(|stack| stack.as_ptr().cast()).chain([object]));
    assert!(!heap.is_stack_guard(stacks[0][0].addr().get() - 1));
    assert_all_back(&heap);
}

/// The host panics if a page is mapped again before a flush.
#[test]
fn freed_ranges_are_reused_and_share_their_flushes() {
    let heap = machine(1, 1, 16);
    let churn = |_| {
        let object = heap.malloc(20_000);
        free_all(&heap, [object]);
        object
    };
    let addresses: HashSet<_> = (0..1000).map(churn).collect();
    assert!((2..200).contains(&addresses.len()), "{}", addresses.len());
    assert!((1..10).contains(&heap.stats().range_flushes));
    assert_eq!(heap.platform().call_backs(), 0);
    assert_all_back(&heap);
}

#[test]
fn a_large_object_takes_only_its_own_pages() {
    let heap = machine(1, 1, 64);
    let objects = malloc_all(&heap, MIB + 1, 40);
    let stats = heap.stats();
    assert_eq!((stats.live_objects, stats.live_bytes), (40, 40 * (MIB + 4096)));
    assert_eq!(heap.platform().frames_in_use(), 40 * 257 + stats.index_frames);
    free_all(&heap, objects);
    assert_eq!(heap.platform().frames_in_use(), stats.index_frames);
    assert_all_back(&heap);
}

#[test]
fn a_full_region_overflows_into_the_next() {
    // The host's regions are 512 MiB, so one holds 256 slots of 2 MiB.
    let heap = machine(1, 1, 16);
    let objects: HashSet<_> = (0..300).map(|_| heap.aligned_alloc(2 * MIB, 1)).collect();
    assert!(objects.len() == 300 && objects.iter().all(|o| !o.is_null() && o.addr() % (2 * MIB) == 0));
    free_all(&heap, objects);
    assert_all_back(&heap);
}

#[test]
fn the_impossible_fails_at_once_and_the_unaffordable_after_one_call_back() {
    let heap = machine(1, 1, 4);
    assert!(
        [1 << 40, isize::MAX as usize - 4096, usize::MAX].iter().all(|&size| heap.malloc(size).is_null())
    );
    assert!(heap.aligned_alloc(1 << 40, 1).is_null() && heap.allocate_stack(usize::MAX, NodeId(0)).is_none());
    assert_eq!(heap.platform().call_backs(), 0);
    assert!(heap.malloc(5 * MIB).is_null());
    assert_eq!(heap.platform().call_backs(), 1);
    assert_all_back(&heap);
}
