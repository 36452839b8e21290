#![allow(dead_code, reason = "each test binary uses a part")]

use tutti_heap::{Heap, host::Host};

pub const MIB: usize = 1 << 20;

pub fn machine(nodes: u8, cores_per_node: usize, mib_per_node: usize) -> Box<Heap<Host>> {
    Box::new(Heap::new(Host::new(nodes, cores_per_node, mib_per_node * MIB)))
}

/// Everything was freed, so after one reclaim every frame is back.
#[track_caller]
pub fn assert_all_back(heap: &Heap<Host>) {
    assert_eq!(heap.stats().held_bytes, heap.platform().frames_in_use() * 4096, "held_bytes is wrong");
    heap.reclaim();
    let stats = heap.stats();
    assert_eq!(heap.platform().take_reports(), []);
    assert_eq!((stats.live_objects, stats.live_bytes, stats.held_bytes), (0, 0, 0), "{}", heap.dump());
    assert_eq!(heap.platform().frames_in_use(), 0);
}

pub fn malloc_all(heap: &Heap<Host>, size: usize, most: usize) -> Vec<*mut u8> {
    (0..most).map(|_| heap.malloc(size)).take_while(|object| !object.is_null()).collect()
}

pub fn free_all(heap: &Heap<Host>, objects: impl IntoIterator<Item = *mut u8>) {
    // SAFETY: the tests pass only objects that they are done with.
    objects.into_iter().for_each(|object| unsafe { heap.free(object) });
}

/// `TUTTI_SEED` replays or varies a run.
pub fn seed() -> u64 {
    let seed =
        std::env::var("TUTTI_SEED").map_or(1, |text| text.parse().expect("TUTTI_SEED is not a number"));
    println!("TUTTI_SEED={seed}");
    seed
}
