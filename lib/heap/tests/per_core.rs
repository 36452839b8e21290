//! What a core keeps: magazines within a budget, recent slabs, parked large objects, and named caches' objects.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "objects are used within their sizes, or misused on purpose"
)]

mod common;

use common::*;
use std::alloc::{GlobalAlloc, Layout};
use std::thread;
use tutti_base::{CoreId, NodeId};
use tutti_heap::{CoreHeap, Growth, Heap, Misuse, host::Host};

fn pair(heap: &Heap<Host>, size: usize) -> *mut u8 {
    let layout = Layout::array::<u8>(size).unwrap();
    let object = unsafe { heap.alloc(layout) };
    unsafe { heap.dealloc(object, layout) };
    object
}

#[test]
fn the_budget_goes_to_whatever_a_core_does_now() {
    let heap = machine(1, 1, 64);
    for size in [16 << 10, 3000, 48, 64 << 10] {
        for other in
            (16..=14 << 10).step_by(16).filter(|other: &usize| other.ilog2() <= other.trailing_zeros() + 2)
        {
            free_all(&heap, malloc_all(&heap, other, 200));
        }
        (0..200).for_each(|_| _ = pair(&heap, size));
        // With neither a frame nor a lane's object taken or given, this is all in the core.
        heap.platform().fail_after(0);
        let before = heap.stats();
        assert!(before.live_bytes + size_of::<CoreHeap>() <= CoreHeap::MAX_IDLE_BYTES);
        if size <= 16 << 10 || !cfg!(feature = "poison") {
            let layout = Layout::array::<u8>(size).unwrap();
            let object = unsafe { heap.alloc(layout) };
            assert_eq!(heap.stats(), before, "{size}");
            unsafe { heap.dealloc(object, layout) };
        }
        heap.platform().fail_after(usize::MAX);
    }
    assert_all_back(&heap);
}

#[test]
fn a_remembered_slab_still_refuses_what_is_not_a_live_object() {
    let heap = machine(1, 1, 16);
    for size in (16..=16 << 10).step_by(16).filter(|size: &usize| size.ilog2() <= size.trailing_zeros() + 2) {
        let [first, second, kept] = [(); 3].map(|()| heap.malloc(size));
        free_all(&heap, [first, second]);
        heap.drain();
        // Gives the magazine room again, and leaves `second` in its slab.
        let other = heap.malloc(size);
        let slab = if size <= 256 { 4096 } else { 64 << 10 };
        let (base, capacity) = (kept.addr() / slab * slab, (slab - 128) / size);
        let offsets = (0..slab).step_by(8).filter(|offset| offset % size != 0 || offset / size >= capacity);
        for address in
            offsets.map(|offset| base + offset).filter(|address| address / 4096 == first.addr() / 4096)
        {
            free_all(&heap, [address as *mut u8]);
            assert_eq!(heap.platform().take_reports(), [(Misuse::NotAnObject, address)], "{size}");
        }
        free_all(&heap, [kept, other]);
    }
    assert_all_back(&heap);
}

#[test]
fn a_core_forgets_a_slab_that_another_has_given_back_and_made_anew() {
    let heap = machine(1, 2, 16);
    Host::enter(CoreId(0));
    let old = heap.malloc(64);
    free_all(&heap, [old]);
    heap.drain();
    // Core 0 has room for 64-byte objects again, from another slab than the one that it remembers.
    let old_slab = malloc_all(&heap, 64, 62);
    let kept = heap.malloc(64);
    Host::enter(CoreId(1));
    free_all(&heap, old_slab);
    heap.drain();
    heap.reap();
    let new = malloc_all(&heap, 128, 31);
    assert_eq!(new[0].addr() / 4096, old.addr() / 4096, "the frame is used again");
    Host::enter(CoreId(0));
    free_all(&heap, new.into_iter().chain([kept]));
    assert_all_back(&heap);
}

#[cfg(not(feature = "poison"))]
#[test]
fn a_parked_large_object_is_used_again_and_is_not_freed_twice() {
    let (heap, layout) = (machine(2, 1, 16), Layout::new::<[u8; 64 << 10]>());
    let object = pair(&heap, layout.size());
    assert!((0..1000).all(|_| pair(&heap, layout.size() - 100) == object));
    unsafe { heap.dealloc(object, layout) };
    free_all(&heap, [object]);
    assert_eq!(heap.platform().take_reports(), [(Misuse::DoubleFree, object.addr()); 2]);
    let others = (17..60).map(|pages| pair(&heap, pages * 4096 / 2));
    assert_eq!(others.filter(|&other| other.is_null()).count(), 0);
    assert!(heap.stats().live_bytes < CoreHeap::MAX_IDLE_BYTES);
    assert_all_back(&heap);
}

#[test]
fn a_large_object_that_spilled_to_another_node_is_not_kept() {
    let (heap, layout) = (machine(2, 1, 2), Layout::new::<[u8; 64 << 10]>());
    let filler = heap.malloc(2 * MIB - (48 << 10));
    let spilled = unsafe { heap.alloc(layout) };
    assert_eq!(heap.platform().node_at(spilled.addr() + layout.size() - 1), Some(NodeId(1)));
    unsafe { heap.dealloc(spilled, layout) };
    free_all(&heap, [filler]);
    assert_eq!(heap.stats().live_objects, 0);
    assert_all_back(&heap);
}

#[test]
fn a_caches_count_is_exact_and_it_is_destroyed_without_asking_any_core() {
    let heap = machine(2, 2, 16);
    let cache = heap.create_cache("spread", Layout::new::<[u8; 200]>(), Growth::Automatic).unwrap();
    let (mut random, mut live) = (fastrand::Rng::with_seed(seed()), Vec::new());
    for step in 0..3000 {
        Host::enter(CoreId(random.u16(..4)));
        if live.is_empty() || random.usize(..3000) > step {
            live.push(cache.alloc().unwrap());
        } else {
            unsafe { cache.free(live.swap_remove(random.usize(..live.len()))) };
        }
        assert_eq!(cache.in_use(), live.len());
    }
    live.into_iter().for_each(|object| unsafe { cache.free(object) });
    cache.destroy().unwrap();
    assert_eq!(heap.platform().call_backs(), 0);
    assert_all_back(&heap);
}

#[test]
fn a_cache_finds_a_second_free_on_any_core_and_is_not_fooled_by_contents() {
    let heap = machine(2, 2, 16);
    let cache = heap.create_cache("twice", Layout::new::<[u64; 8]>(), Growth::Automatic).unwrap();
    for core in [0, 1, 2, 0] {
        Host::enter(CoreId(core));
        unsafe { cache.free(cache.alloc().unwrap()) };
        Host::enter(CoreId(0));
        let object = cache.alloc().unwrap();
        unsafe { cache.free(object) };
        let tag = unsafe { object.cast::<u64>().read() };
        Host::enter(CoreId(core));
        unsafe { cache.free(object) };
        assert_eq!(heap.platform().take_reports(), [(Misuse::DoubleFree, object.addr().get())]);
        if !cfg!(feature = "poison") {
            Host::enter(CoreId(0));
            assert_eq!(cache.alloc(), Some(object));
            unsafe { object.cast().write(tag) };
            unsafe { cache.free(object) };
        }
        assert_eq!((cache.in_use(), heap.platform().take_reports()), (0, vec![]));
    }
    cache.reap();
    assert!(cache.dump().to_string().ends_with("64       0         0          0\n"), "{}", cache.dump());
}

#[test]
fn caches_come_and_go_while_other_cores_drain() {
    let heap = machine(1, 4, 64);
    let layout = Layout::new::<[usize; 5]>();
    let churn = |cache: &tutti_heap::Cache<'_, Host>, core: u16| {
        Host::enter(CoreId(core));
        for _ in 0..10 {
            let objects = [(); 40].map(|()| cache.alloc().unwrap().cast::<[usize; 5]>());
            objects.iter().for_each(|object| unsafe { object.write([core.into(); 5]) });
            assert!(objects.iter().all(|object| unsafe { object.read_volatile() } == [core.into(); 5]));
            objects.iter().for_each(|object| unsafe { cache.free(object.cast()) });
        }
    };
    thread::scope(|scope| {
        let user = scope.spawn(|| {
            for _ in 0..100 {
                let cache = heap.create_cache("brief", layout, Growth::Automatic).unwrap();
                thread::scope(|scope| {
                    [1, 2]
                        .map(|core| (core, &cache))
                        .into_iter()
                        .for_each(|(core, cache)| _ = scope.spawn(move || churn(cache, core)))
                });
                cache.destroy().unwrap();
            }
        });
        Host::enter(CoreId(3));
        while !user.is_finished() {
            heap.reclaim();
            thread::yield_now();
        }
    });
    assert_all_back(&heap);
}

#[test]
fn a_caches_objects_go_home_to_other_nodes_in_batches() {
    let heap = machine(3, 1, 16);
    // Fifteen to a slab, so a batch of 31 is more than the one empty slab that a node keeps.
    let cache = heap.create_cache("far", Layout::new::<[u8; 256]>(), Growth::Automatic).unwrap();
    let slabs = || cache.dump().to_string().split_whitespace().nth_back(2).unwrap().parse::<usize>().unwrap();
    Host::enter(CoreId(0));
    let far: Vec<_> = (0..150).map(|n| cache.alloc_on(NodeId(1 + n / 30 % 2)).unwrap()).collect();
    assert_eq!(slabs(), 10);
    for (freed, &object) in (1..).zip(&far) {
        unsafe { cache.free(object) };
        assert_eq!(cache.in_use(), far.len() - freed);
        // The first two slabs are all free after 30, but hear of it only with the batch.
        assert!(freed > 32 || slabs() == if freed < 32 { 10 } else { 9 }, "{freed}");
    }
    unsafe { cache.free(far[149]) };
    assert_eq!(heap.platform().take_reports(), [(Misuse::DoubleFree, far[149].addr().get())]);
    let near = cache.alloc().unwrap();
    assert_eq!(heap.node_of(near.as_ptr()), Some(NodeId(0)));
    unsafe { cache.free(near) };
    heap.reclaim();
    assert_eq!(slabs(), 0);
    cache.destroy().unwrap();
    assert_all_back(&heap);
}
