//! Named caches and the dump.

mod common;

use allocator_api2::boxed::Box;
use common::*;
use std::{alloc::Layout, ptr::NonNull};
use tutti_base::{CoreId, NodeId};
use tutti_heap::{Cache, CacheError, Growth, Misuse, host::Host};

fn free(cache: &Cache<'_, Host>, objects: impl IntoIterator<Item = NonNull<u8>>) {
    // SAFETY: the tests are done with these objects.
    objects.into_iter().for_each(|object| unsafe { cache.free(object) });
}

/// Size, slabs, in use and waste, from the one line of `dump` that has `name` and `size`.
fn row(dump: impl ToString, name: &str, size: usize) -> Option<Vec<usize>> {
    let dump = dump.to_string();
    assert_eq!(
        dump.split_whitespace().take(6).collect::<Vec<_>>(),
        ["cache", "size", "slabs", "in", "use", "waste"]
    );
    let rows = dump.lines().filter_map(|line| line.strip_prefix(name));
    rows.map(|row| row.split_whitespace().map(|n| n.parse().unwrap()).collect::<Vec<_>>())
        .find(|row| row[0] == size)
}

#[test]
fn objects_of_any_shape_are_aligned_apart_and_local() {
    let heap = machine(2, 1, 64);
    for (size, align) in [(0, 1), (24, 8), (200, 64), (257, 1), (1000, 64), (16 << 10, 64), (32 << 10, 4096)]
    {
        let layout = Layout::from_size_align(size, align).unwrap();
        let cache = heap.create_cache("shape", layout, Growth::Automatic).unwrap();
        Host::enter(CoreId(1));
        let mut objects: Vec<_> = (0..300).map(|_| cache.alloc().unwrap()).collect();
        objects.sort();
        assert!(objects.windows(2).all(|pair| pair[1].addr().get() - pair[0].addr().get() >= size.max(1)));
        for object in &objects {
            assert_eq!(object.addr().get() % align, 0);
            assert_eq!(heap.platform().node_at(object.addr().get()), Some(NodeId(1)));
            // SAFETY: the object is that long.
            unsafe { object.write_bytes(0xff, size) };
        }
        Host::enter(CoreId(0));
        free(&cache, objects);
        cache.destroy().unwrap();
    }
    for layout in [Layout::new::<[u8; (32 << 10) + 1]>(), Layout::from_size_align(1, 64 << 10).unwrap()] {
        assert_eq!(heap.create_cache("big", layout, Growth::Manual).err(), Some(CacheError::TooLarge));
    }
    assert_all_back(&heap);
}

#[test]
fn a_manual_cache_has_what_it_was_given_until_it_is_reaped() {
    let heap = machine(2, 1, 16);
    let cache = heap.create_cache("manual", Layout::new::<[u8; 128]>(), Growth::Manual).unwrap();
    assert_eq!(cache.alloc(), None);
    cache.grow(100, NodeId(1)).unwrap();
    assert_eq!(cache.alloc_on(NodeId(0)), None);
    assert_eq!(heap.platform().call_backs(), 0);

    heap.platform().fail_after(0);
    for _ in 0..2 {
        heap.reclaim();
        let objects: Vec<_> = std::iter::from_fn(|| cache.alloc()).collect();
        assert_eq!(objects.len(), 4 * 31);
        free(&cache, objects);
    }
    let frames = heap.platform().frames_in_use();
    cache.reap();
    assert_eq!((heap.platform().frames_in_use(), cache.alloc()), (frames - 4, None));
}

#[test]
fn growing_beyond_memory_fails_and_adds_nothing() {
    let heap = machine(1, 1, 8);
    let cache = heap.create_cache("greedy", Layout::new::<[u8; 1024]>(), Growth::Automatic).unwrap();
    assert_eq!(cache.grow(usize::MAX, NodeId(0)), Err(CacheError::NoMemory));
    assert_eq!(cache.grow(1, NodeId(200)), Err(CacheError::NoMemory));
    assert_eq!(row(cache.dump(), "greedy", 1024), Some(vec![1024, 0, 0, 0]));
    drop(cache);
    assert_all_back(&heap);
}

#[test]
fn a_cache_with_live_objects_is_not_destroyed() {
    let heap = machine(1, 1, 16);
    let cache = heap.create_cache("busy", Layout::new::<u128>(), Growth::Automatic).unwrap();
    let object = cache.alloc().unwrap();
    let cache = cache.destroy().unwrap_err();
    free(&cache, [object]);
    cache.destroy().unwrap();
    assert_all_back(&heap);

    let cache = heap.create_cache("dropped", Layout::new::<u128>(), Growth::Automatic).unwrap();
    cache.alloc().unwrap();
    drop(cache);
    assert_eq!(row(heap.dump(), "dropped", 16), Some(vec![16, 1, 1, 4080]));
}

#[test]
fn a_cache_refuses_strangers_and_double_frees() {
    let heap = machine(1, 1, 16);
    let [ours, theirs] =
        ["a", "b"].map(|name| heap.create_cache(name, Layout::new::<u64>(), Growth::Automatic).unwrap());
    let (object, stranger) = (ours.alloc().unwrap(), theirs.alloc().unwrap());
    free(&ours, [object, object, stranger, NonNull::dangling()]);
    let reports: Vec<_> = heap.platform().take_reports().into_iter().map(|(misuse, _)| misuse).collect();
    assert_eq!(reports, [Misuse::DoubleFree, Misuse::WrongOwner, Misuse::NotAnObject]);
    assert_eq!((ours.in_use(), theirs.in_use()), (0, 1));
}

#[test]
fn as_an_allocator_a_cache_serves_only_what_fits() {
    let heap = machine(1, 1, 16);
    #[repr(align(32))]
    struct Aligned(#[expect(dead_code)] u8);
    let cache = heap.create_cache("boxes", Layout::new::<[u8; 48]>(), Growth::Automatic).unwrap();
    let fits = Box::try_new_in([1u8; 48], &cache).unwrap();
    assert!(Box::try_new_in([1u8; 49], &cache).is_err() && Box::try_new_in(Aligned(1), &cache).is_err());
    assert_eq!(cache.in_use(), 1);
    drop(fits);
    assert_eq!(cache.in_use(), 0);
}

#[test]
fn the_dump_shows_every_class_and_cache() {
    let heap = machine(1, 1, 16);
    let [first, middle, last] = ["first", "middle", "last"]
        .map(|name| heap.create_cache(name, Layout::new::<[u8; 1000]>(), Growth::Automatic).unwrap());
    drop(middle);
    let _kept = (malloc_all(&heap, 64, 100), last.alloc(), heap.malloc(40_000));
    heap.reclaim();
    assert_eq!(row(heap.dump(), "(class)", 64), Some(vec![64, 2, 100, 2 * 4096 - 6400]));
    assert_eq!(row(heap.dump(), "(class)", 16 << 10), Some(vec![16 << 10, 0, 0, 0]));
    assert_eq!(row(heap.dump(), "first", 1008), row(first.dump(), "first", 1008));
    assert_eq!(row(heap.dump(), "first", 1008), Some(vec![1008, 0, 0, 0]));
    assert_eq!(row(heap.dump(), "middle", 1008), None);
    assert_eq!(row(heap.dump(), "last", 1008), Some(vec![1008, 1, 1, 65536 - 1008]));
    assert!(heap.dump().to_string().contains("1 large objects in 10 pages"));
}
