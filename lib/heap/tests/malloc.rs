//! The malloc family, and what happens to callers' mistakes.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "objects are used within their sizes, or misused on purpose"
)]

mod common;

use common::*;
use std::{ptr, slice};
use tutti_heap::{Growth, Misuse};

const SIZES: [usize; 5] = [1, 100, 3000, 12_000, 50_000];

#[test]
fn calloc_zeroes_used_memory() {
    let heap = machine(1, 1, 16);
    for size in SIZES {
        let dirty = heap.malloc(size);
        unsafe { dirty.write_bytes(0xff, size) };
        free_all(&heap, [dirty]);
        heap.reap();
        let object = heap.calloc(size, 1);
        assert!(unsafe { slice::from_raw_parts(object, size) }.iter().all(|&byte| byte == 0));
        free_all(&heap, [object]);
    }
    assert_all_back(&heap);
}

#[test]
fn overflow_and_bad_alignment_give_null() {
    let heap = machine(1, 1, 16);
    // The first product wraps round to 2.
    for (count, size) in [(usize::MAX / 2 + 2, 2), (1 << 32, 1 << 32), (usize::MAX, 1)] {
        assert!(heap.calloc(count, size).is_null());
        assert!(unsafe { heap.reallocarray(ptr::null_mut(), count, size) }.is_null());
    }
    assert!([0, 3, 48].iter().all(|&align| heap.aligned_alloc(align, 96).is_null()));
    assert_all_back(&heap);
}

#[test]
fn nothing_is_an_object_and_null_is_not() {
    let heap = machine(1, 1, 16);
    let objects = [heap.malloc(0), heap.calloc(0, 7), unsafe { heap.realloc(heap.malloc(500), 0) }];
    assert!(!objects.contains(&ptr::null_mut()) && objects[0] != objects[1] && objects[1] != objects[2]);
    free_all(&heap, objects.into_iter().chain([ptr::null_mut()]));
    assert_all_back(&heap);
}

#[test]
fn realloc_keeps_contents_and_a_failure_keeps_the_block() {
    let heap = machine(1, 1, 4);
    for (from, to) in SIZES.into_iter().flat_map(|from| SIZES.map(|to| (from, to))) {
        let pattern: Vec<u8> = (0..from).map(|n| (n % 251) as u8).collect();
        unsafe {
            let old = heap.reallocarray(ptr::null_mut(), from, 1);
            old.copy_from(pattern.as_ptr(), from);
            assert!([5 * MIB, usize::MAX].iter().all(|&size| heap.realloc(old, size).is_null()));
            assert!(heap.reallocarray(old, usize::MAX / 2 + 2, 2).is_null());
            let new = heap.realloc(old, to);
            assert_eq!(new == old, from == to);
            assert_eq!(slice::from_raw_parts(new, from.min(to)), &pattern[..from.min(to)]);
            heap.free(new);
        }
    }
    assert_all_back(&heap);
}

#[test]
fn an_address_that_starts_no_object_is_refused_with_a_report() {
    let heap = machine(1, 1, 16);
    let objects = SIZES.map(|size| heap.malloc(size));
    let [small, _, medium, _, large] = objects.map(|object| object as usize);
    let on_stack = 0u64;
    let unmapped = [8, 0x1000, usize::MAX, large - 4096, large + 4096 * 13, small | 1 << 60];
    let inside = [small + 8, medium + 16, large + 8, large + 4096];
    let slab_tails = [(small | 0xfff) - 127, (medium | 0xffff) - 1023];
    let strangers = [&raw const on_stack as usize, heap.platform().memory_of(Default::default()).start];
    for address in [&unmapped[..], &inside, &slab_tails, &strangers].concat() {
        unsafe { heap.free(address as _) };
        assert!(unsafe { heap.realloc(address as _, 10) }.is_null());
        assert_eq!(heap.platform().take_reports(), [(Misuse::NotAnObject, address); 2], "{address:#x}");
    }
    free_all(&heap, objects);
    assert_all_back(&heap);
}

#[test]
fn an_object_of_a_named_cache_is_not_for_free() {
    let heap = machine(1, 1, 16);
    let cache = heap.create_cache("mine", std::alloc::Layout::new::<u64>(), Growth::Automatic).unwrap();
    let object = cache.alloc().unwrap();
    free_all(&heap, [object.as_ptr()]);
    assert_eq!(heap.platform().take_reports(), [(Misuse::WrongOwner, object.addr().get())]);
    assert_eq!(cache.in_use(), 1);
}

#[test]
fn a_double_free_is_caught_once_the_object_has_left_the_magazine() {
    let heap = machine(1, 1, 16);
    for size in SIZES {
        let [object, neighbour] = [heap.malloc(size), heap.malloc(size)];
        free_all(&heap, [object]);
        heap.drain();
        free_all(&heap, [object]);
        assert_eq!(heap.platform().take_reports(), [(Misuse::DoubleFree, object as usize)], "{size}");
        free_all(&heap, [neighbour]);
    }
    assert_all_back(&heap);
}

#[cfg(feature = "poison")]
mod poison {
    use super::*;
    use std::alloc::{GlobalAlloc, Layout};
    use tutti_base::CoreId;
    use tutti_heap::host::Host;

    #[test]
    fn a_double_free_is_caught_at_once_on_any_core() {
        let heap = machine(2, 2, 16);
        for (size, core) in SIZES.into_iter().flat_map(|size| [0, 1, 2].map(|core| (size, core))) {
            Host::enter(CoreId(0));
            let [object, neighbour] = [heap.malloc(size), heap.malloc(size)];
            free_all(&heap, [object]);
            Host::enter(CoreId(core));
            free_all(&heap, [object]);
            unsafe { heap.dealloc(object, Layout::array::<u8>(size).unwrap()) };
            assert_eq!(heap.platform().take_reports(), [(Misuse::DoubleFree, object as usize); 2]);
            free_all(&heap, [neighbour]);
        }
        assert_all_back(&heap);
    }

    #[test]
    fn freed_memory_is_poisoned_and_a_write_to_it_is_reported() {
        let heap = machine(1, 1, 16);
        let object = heap.calloc(96, 1);
        free_all(&heap, [object]);
        assert_eq!(unsafe { slice::from_raw_parts(object, 96) }[8..], [0xdd; 88]);
        unsafe { object.add(95).write(0) };
        assert_eq!(heap.malloc(96), object);
        assert_eq!(heap.platform().take_reports(), [(Misuse::WriteAfterFree, object as usize)]);
    }

    #[test]
    fn a_free_with_the_wrong_size_is_refused() {
        let heap = machine(1, 1, 16);
        for (size, said) in [(64, 200), (64, 50_000), (50_000, 64)] {
            let object = heap.malloc(size);
            unsafe { heap.dealloc(object, Layout::array::<u8>(said).unwrap()) };
            assert_eq!(heap.platform().take_reports(), [(Misuse::WrongOwner, object as usize)]);
            free_all(&heap, [object]);
        }
        assert_all_back(&heap);
    }
}
