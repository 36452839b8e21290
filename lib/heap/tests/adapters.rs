//! The early heap, and allocators made of others.

mod common;

use allocator_api2::{alloc::Allocator, boxed::Box, vec::Vec};
use common::*;
use std::{alloc::Layout, ptr::NonNull};
use tutti_base::NodeId;
use tutti_heap::{Chain, EarlyHeap, Failing, Growth, Owns};

#[test]
fn the_early_heap_aligns_fills_up_and_regains_its_newest_object() {
    let early = &EarlyHeap::<1024>::new();
    let (byte, aligned) = (Layout::new::<u8>(), Layout::from_size_align(100, 256).unwrap());
    let first = early.allocate(byte).unwrap().cast::<u8>();
    let second = early.allocate(aligned).unwrap().cast::<u8>();
    assert!(second > first && second.addr().get().is_multiple_of(256));
    let used = early.used();
    // SAFETY: each is freed once, with its layout.
    unsafe {
        early.deallocate(first, byte);
        assert_eq!(early.used(), used);
        early.deallocate(second, aligned);
        assert_eq!(early.used(), used - 100);
    }
    assert!(early.allocate(Layout::array::<u8>(isize::MAX as usize).unwrap()).is_err());
    let rest: std::vec::Vec<_> = std::iter::from_fn(|| early.allocate(Layout::new::<()>()).ok()).collect();
    assert_eq!(rest.len(), 1024 - (used - 100));
    assert!(rest.iter().all(|block| early.owns(block.cast())) && !early.owns(NonNull::from(&used).cast()));
}

#[test]
fn a_chain_moves_on_when_the_first_is_full_and_frees_to_the_right_one() {
    let (early, heap) = (EarlyHeap::<4096>::new(), machine(2, 1, 16));
    let mut numbers = Vec::new_in(Chain(&early, heap.on(NodeId(1))));
    numbers.push(0u32);
    assert_eq!((heap.node_of(numbers.as_ptr().cast()), early.used() > 0), (None, true));
    (1..10_000).for_each(|n| numbers.push(n));
    assert_eq!(heap.node_of(numbers.as_ptr().cast()), Some(NodeId(1)));
    assert!(numbers.into_iter().eq(0..10_000));
    assert_all_back(&heap);
}

#[test]
fn a_fixed_cache_can_overflow_into_the_heap() {
    let heap = machine(1, 1, 16);
    let cache = heap.create_cache("fixed", Layout::new::<[u8; 128]>(), Growth::Manual).unwrap();
    cache.grow(1, NodeId(0)).unwrap();
    let boxes = [(); 50].map(|()| Box::try_new_in([0u8; 128], Chain(&cache, &*heap)).unwrap());
    assert_eq!(cache.in_use(), 31);
    drop(boxes);
    cache.destroy().unwrap();
    assert_all_back(&heap);
}

#[test]
fn a_failing_allocator_fails_when_told_and_harms_nothing() {
    let heap = machine(1, 1, 16);
    let failing = Failing::new(&*heap);
    let mut bytes = Vec::new_in(&failing);
    failing.fail_after(2);
    bytes.extend_from_slice(b"kept");
    assert_eq!([100, 1000, 2000].map(|more| bytes.try_reserve(more).is_ok()), [true, false, false]);
    failing.fail_after(usize::MAX);
    assert!(bytes.try_reserve(1000).is_ok() && bytes[..] == *b"kept");
    drop(bytes);
    assert_all_back(&heap);
}
