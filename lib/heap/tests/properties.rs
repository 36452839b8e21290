//! Seeded property tests over sizes, alignments and failure points.

mod common;

use allocator_api2::alloc::Allocator;
use common::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use tutti_base::{CoreId, NodeId};
use tutti_heap::{Growth, Heap, host::Host};

#[derive(Clone, Debug)]
enum Step {
    Allocate { layout: Layout, node: Option<u8>, count: usize },
    Resize { which: usize, size: usize },
    Free { which: usize, by_address: bool },
    MoveTo(u16),
    FailAfter(usize),
    Fragment(bool),
    Reclaim,
}

fn size() -> impl Strategy<Value = usize> {
    let near_a_power_of_two = (3..18u32, 0..3usize).prop_map(|(bits, extra)| (1usize << bits) + extra - 1);
    prop_oneof![3 => 1..300usize, 3 => 1..5000usize, 1 => 1..70_000usize, 2 => near_a_power_of_two]
}

fn step() -> impl Strategy<Value = Step> {
    let align = prop_oneof![8 => 0..7u32, 1 => 0..=21u32];
    let layout = (size(), align).prop_map(|(size, bits)| Layout::from_size_align(size, 1 << bits).unwrap());
    let count = prop_oneof![6 => Just(1usize), 1 => 1..40usize];
    prop_oneof![
        8 => (layout, prop::option::of(0..2u8), count)
            .prop_map(|(layout, node, count)| Step::Allocate { layout, node, count }),
        2 => (any::<usize>(), size()).prop_map(|(which, size)| Step::Resize { which, size }),
        12 => any::<(usize, bool)>().prop_map(|(which, by_address)| Step::Free { which, by_address }),
        2 => (0..4u16).prop_map(Step::MoveTo),
        2 => prop_oneof![0..20usize, Just(usize::MAX)].prop_map(Step::FailAfter),
        1 => any::<bool>().prop_map(Step::Fragment),
        1 => Just(Step::Reclaim),
    ]
}

/// The live objects by address, each filled with one byte.
#[derive(Default)]
struct Model(BTreeMap<usize, (Layout, u8)>);

impl Model {
    fn add(&mut self, object: *mut u8, layout: Layout, fill: u8) {
        let start = object as usize;
        assert_eq!(start % layout.align(), 0, "{layout:?}");
        let before = self.0.range(..start + layout.size()).next_back();
        assert!(before.is_none_or(|(other, (room, _))| other + room.size() <= start), "overlap");
        // SAFETY: the object is that long.
        unsafe { object.write_bytes(fill, layout.size()) };
        self.0.insert(start, (layout, fill));
    }

    fn remove(&mut self, which: usize) -> Option<(*mut u8, Layout, u8)> {
        let start = *self.0.keys().nth(which.checked_rem(self.0.len())?)?;
        let (layout, fill) = self.0.remove(&start)?;
        assert_filled(start as _, layout.size(), fill);
        Some((start as _, layout, fill))
    }
}

fn assert_filled(object: *mut u8, size: usize, fill: u8) {
    // SAFETY: the object is live, and that much of it was written.
    assert!(unsafe { std::slice::from_raw_parts(object, size) } == vec![fill; size], "contents changed");
}

fn play(steps: Vec<Step>) {
    let (heap, mut model, mut may_fail, mut home) = (machine(2, 2, 256), Model::default(), false, 0);
    Host::enter(CoreId(0));
    for (step, fill) in steps.into_iter().zip((0..=255).cycle()) {
        match step {
            Step::Allocate { layout, node, count } => {
                for _ in 0..count {
                    let block =
                        node.map_or_else(|| heap.allocate(layout), |n| heap.on(NodeId(n)).allocate(layout));
                    let Ok(object) = block.map(|block| block.cast::<u8>().as_ptr()) else {
                        assert!(may_fail, "{layout:?} failed with memory to spare");
                        break;
                    };
                    if node.is_some() || !may_fail {
                        let wanted = Some(NodeId(node.unwrap_or(home)));
                        assert_eq!(
                            (heap.platform().node_at(object as _), heap.node_of(object)),
                            (wanted, wanted)
                        );
                    }
                    model.add(object, layout, fill);
                }
            }
            Step::Resize { which, size } => {
                let Some((old, layout, old_fill)) = model.remove(which) else { continue };
                // SAFETY: the object is live with this layout.
                let new = unsafe { GlobalAlloc::realloc(&*heap, old, layout, size) };
                let (object, size) = if new.is_null() { (old, layout.size()) } else { (new, size) };
                assert!(may_fail || !new.is_null());
                assert_filled(object, size.min(layout.size()), old_fill);
                model.add(object, Layout::from_size_align(size, layout.align()).unwrap(), fill);
            }
            Step::Free { which, by_address } => {
                let Some((object, layout, _)) = model.remove(which) else { continue };
                // SAFETY: the object is live with this layout.
                unsafe { if by_address { heap.free(object) } else { heap.dealloc(object, layout) } }
            }
            Step::MoveTo(core) => {
                Host::enter(CoreId(core));
                home = core as u8 / 2;
            }
            Step::FailAfter(count) => {
                heap.platform().fail_after(count);
                may_fail = count != usize::MAX;
            }
            Step::Fragment(fragmented) => heap.platform().set_fragmented(fragmented),
            Step::Reclaim => {
                heap.reclaim();
                assert_eq!(heap.stats().live_objects, model.0.len());
            }
        }
    }
    // Freeing and reclaiming must need no memory.
    heap.platform().fail_after(0);
    free_all(&heap, std::iter::from_fn(|| Some(model.remove(0)?.0)));
    assert_all_back(&heap);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(seed()),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_sequence_agrees_with_the_model(steps in prop::collection::vec(step(), 0..250)) {
        play(steps);
    }
}

#[test]
fn every_alignment_works_at_every_boundary_of_size() {
    let heap = machine(1, 1, 64);
    let sizes = (0..=21).flat_map(|bits| [(1 << bits) - 1, 1 << bits, (1 << bits) + 1, 3 << bits >> 1]);
    for (size, align) in sizes.flat_map(|size| (0..=21).map(move |bits| (size, 1 << bits))) {
        if size > 128 << 10 && ![1, 4096, 2 * MIB].contains(&align) {
            continue;
        }
        let layout = Layout::from_size_align(size, align).unwrap();
        // Two, because the first object of a slab is aligned whatever its class.
        let objects = [(); 2].map(|()| heap.allocate(layout).unwrap().cast::<u8>());
        assert!(objects[0].addr().get().abs_diff(objects[1].addr().get()) >= size.max(1));
        for object in objects {
            assert_eq!(object.addr().get() % align, 0, "{layout:?}");
            // SAFETY: the object is live with this layout; even an empty one has a byte.
            unsafe {
                object.add(size.saturating_sub(1)).write(1);
                heap.deallocate(object, layout);
            }
        }
    }
    assert_all_back(&heap);
}

/// Uses every path that takes frames, and says whether all succeeded.
fn use_every_path(heap: &Heap<Host>) -> bool {
    let mut objects = [48, 1000, 9000, 40_000].map(|size| heap.malloc(size)).to_vec();
    let bound = heap.on(NodeId(1)).allocate(Layout::new::<[u8; 700]>()).ok();
    let stack = heap.allocate_stack(16 << 10, NodeId(1));
    objects.extend(
        [bound, stack].map(|block| block.map_or(std::ptr::null_mut(), |b| NonNull::as_ptr(b).cast())),
    );
    let cache = heap.create_cache("swept", Layout::new::<[u8; 200]>(), Growth::Manual);
    let all =
        cache.is_ok_and(|cache| cache.grow(50, NodeId(0)).is_ok()) && !objects.iter().any(|o| o.is_null());
    free_all(heap, objects);
    all
}

#[test]
fn running_out_at_any_frame_leaks_nothing_and_the_heap_goes_on() {
    for fragmented in [false, true] {
        let heap = machine(2, 1, 16);
        heap.platform().set_fragmented(fragmented);
        let enough = (0..1000).find(|&frames| {
            heap.platform().fail_after(frames);
            let all = use_every_path(&heap);
            assert_all_back(&heap);
            all
        });
        assert!(enough.is_some_and(|frames| frames > 20), "{enough:?}");
    }
}
