//! Which frames a request gets, and what the counters say about it.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use std::sync::Mutex;
use tutti_base::{NodeId, NodeSet, PageSize};
use tutti_frames::{Frame, Frames, OutOfFrames, Placement, Pool, Request, RunShape};

fn free_large(frames: &Frames<'_>) -> u64 {
    frames.counters(NodeId(0), Pool::General).free_large
}

#[test]
fn high_addresses_go_first_and_ragged_low_memory_last() {
    let frames =
        machine(1, &[general(0, 0..0x9f000), general(0, BLOCK..256 * MIB), general(0, GIB..GIB + 256 * MIB)]);
    for request in [SMALL, LARGE] {
        let mut cache = cache(&frames, 0, 0);
        let all = take_all(&mut cache, request);
        assert!(all.is_sorted_by(|a, b| a.address() > b.address()));
        free_all(&mut cache, all);
    }
}

#[test]
fn all_memory_serves_every_size_in_turn() {
    let frames = machine(2, &[general(0, GIB..2 * GIB), general(1, 2 * GIB..3 * GIB)]);
    for (turn, size) in PageSize::ALL.into_iter().cycle().take(5).enumerate() {
        let mut all = take_all(&mut cache(&frames, turn as u16, 0), Request::program(size));
        assert_eq!(all.len() as u64, 2 * GIB / size.bytes());
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        free_all(&mut cache(&frames, 9, 1), all);
    }
    assert_all_free(&frames);
}

#[test]
fn a_huge_frame_comes_back_in_pieces() {
    let frames = machine(1, &[general(0, GIB..2 * GIB)]);
    let mut cache = cache(&frames, 0, 0);
    let mut pieces: Vec<_> =
        (cache.alloc(HUGE).unwrap().into_raw()..2 * GIB).step_by(FRAME as usize).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    // SAFETY: each piece of the frame is owned once.
    let mut pieces = pieces.into_iter().map(|address| unsafe { Frame::from_raw(address, PageSize::Small) });
    let last = pieces.next().unwrap();
    free_all(&mut cache, pieces);
    assert_eq!(cache.alloc(HUGE), Err(OutOfFrames));
    cache.free(last);
    assert_eq!(cache.alloc(HUGE).map(Frame::into_raw), Ok(GIB));
}

#[test]
fn an_aligned_range_over_two_nodes_goes_home_to_both() {
    let frames = machine(2, &[general(0, BLOCK..3 * MIB), general(1, 3 * MIB..2 * BLOCK)]);
    let mut cache = cache(&frames, 0, 0);
    assert_eq!(cache.alloc(LARGE), Err(OutOfFrames));
    assert_eq!(take_all(&mut cache, SMALL).len(), 512);
    // SAFETY: all of it was just allocated.
    unsafe { cache.free_range(BLOCK..2 * BLOCK) };
    assert_all_free(&frames);
}

#[test]
fn the_fullest_block_is_filled_first() {
    let frames = machine(1, &[general(0, GIB..GIB + 4 * BLOCK)]);
    let mut cache = cache(&frames, 0, 0);
    assert_eq!(take_all(&mut cache, LARGE).len(), 4);
    for (block, count) in [(0, 300), (1, 10), (2, 512), (3, 150)] {
        // SAFETY: parts of the frames that were just allocated.
        unsafe { cache.free_range(GIB + block * BLOCK..GIB + block * BLOCK + count * FRAME) };
    }
    let mut blocks: Vec<_> =
        take_all(&mut cache, SMALL).iter().map(|f| (f.address() - GIB) / BLOCK).collect();
    blocks.dedup();
    assert_eq!(blocks, [1, 3, 0, 2]);
}

#[test]
fn churn_brings_large_frames_back_whichever_cores_do_it() {
    for cores in [1, 4] {
        let frames = machine(1, &[general(0, GIB..2 * GIB)]);
        let mut caches: Vec<_> = (0..cores).map(|core| cache(&frames, core, 0)).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut held = take_all(&mut caches[0], SMALL);
        let half = held.len() / 2;
        free_all(&mut caches[0], (0..half).map(|_| held.swap_remove(random.usize(..held.len()))));
        for round in 0..100 {
            let cache = &mut caches[round % usize::from(cores)];
            free_all(cache, (0..half / 10).map(|_| held.swap_remove(random.usize(..held.len()))));
            held.extend((0..half / 10).map(|_| cache.alloc(SMALL).unwrap()));
        }
        drop(caches);
        frames.validate().unwrap();
        assert!(free_large(&frames) * 100 >= 256 * 97, "{} of 256 with {cores} cores", free_large(&frames));
    }
}

#[test]
fn a_core_fills_the_holes_that_another_left_before_it_splits_more() {
    let frames = machine(1, &[general(0, GIB..2 * GIB)]);
    let (mut first, mut second) = (cache(&frames, 0, 0), cache(&frames, 1, 0));
    let own = second.alloc(SMALL).unwrap();
    let held: Vec<_> = (0..200 * 512).map(|_| first.alloc(SMALL).unwrap()).collect();
    free_all(&mut first, held.into_iter().step_by(2));
    second.free(own);
    first.drain();
    second.drain();
    let before = free_large(&frames);
    (0..190 * 256).for_each(|_| _ = second.alloc(SMALL).unwrap());
    assert_eq!(free_large(&frames), before);
    frames.validate().unwrap();
}

#[test]
fn the_kernel_gets_the_reserve_first_and_programs_never() {
    let frames = machine(
        1,
        &[general(0, BLOCK..2 * BLOCK), reserve(0, 2 * BLOCK..3 * BLOCK), general(0, 3 * BLOCK..4 * BLOCK)],
    );
    let in_reserve = |frame: &Frame| frame.address() / BLOCK == 2;
    let mut cache = cache(&frames, 0, 0);
    let kernel = take_all(&mut cache, Request::kernel(PageSize::Small));
    assert!(kernel.len() == 1536 && kernel[..512].iter().all(in_reserve));
    free_all(&mut cache, kernel.into_iter().rev());
    let program = take_all(&mut cache, SMALL);
    assert!(program.len() == 1024 && !program.iter().any(in_reserve));
    assert_eq!(frames.counters(NodeId(0), Pool::Reserve).free, 512);
}

#[test]
fn parked_large_frames_are_split_before_another_node_is_used() {
    let frames = machine(2, &[general(0, BLOCK..2 * BLOCK), general(1, GIB..2 * GIB)]);
    let mut cache = cache(&frames, 0, 0);
    let large = cache.alloc(LARGE).unwrap();
    cache.free(large);
    assert_eq!(frames.node_of(cache.alloc(SMALL).unwrap().address()), Some(NodeId(0)));
}

#[test]
fn interleaving_takes_turns_and_skips_nodes_without_memory() {
    let frames =
        machine(64, &[1, 2, 5, 63].map(|n| general(n, u64::from(n) * GIB..u64::from(n) * GIB + 8 * MIB)));
    let mut cache = cache(&frames, 0, 2);
    let nodes = Placement::Interleaved([0, 1, 5, 63].map(NodeId).into_iter().collect());
    for request in [SMALL, LARGE] {
        let turns =
            [(); 6].map(|_| frames.node_of(cache.alloc(request.on(nodes)).unwrap().address()).unwrap().0);
        assert_eq!(turns, [1, 5, 63, 1, 5, 63]);
    }
}

#[test]
fn impossible_requests_just_fail() {
    let frames = machine(2, &[general(0, 0..GIB)]);
    let mut cache = cache(&frames, 0, 0);
    let one = RunShape::exactly(1);
    let none = [RunShape::exactly(0), RunShape::up_to(0), RunShape::exactly(!0)];
    for shape in none.into_iter().chain([
        one.aligned(0),
        one.aligned(3 * FRAME),
        one.aligned(1 << 63),
        one.below(8191),
    ]) {
        assert_eq!(cache.alloc_run(SMALL, shape), Err(OutOfFrames), "{shape:?}");
    }
    for nodes in [0, 2, 1 << 63] {
        assert_eq!(cache.alloc(SMALL.on(Placement::Bound(NodeSet(nodes)))), Err(OutOfFrames));
    }
    assert_eq!(cache.alloc_run(SMALL, RunShape::up_to(!0)).unwrap().range(), FRAME..GIB);
}

#[test]
fn exactly_the_zeroed_requests_reach_the_hook() {
    let zeroed = Mutex::new(Vec::new());
    let hook = |range| zeroed.lock().unwrap().push(range);
    let frames =
        Frames::new(&[general(0, GIB..4 * GIB)], 1, distance, |_, n| vec![0; n].leak(), &hook).unwrap();
    let mut cache = cache(&frames, 0, 0);
    let mut expected = Vec::new();
    for request in [SMALL, SMALL, LARGE, HUGE] {
        let (_, frame) = (cache.alloc(request).unwrap(), cache.alloc(request.zeroed()).unwrap());
        expected.push(frame.address()..frame.address() + frame.size().bytes());
    }
    let _ = cache.alloc_run(SMALL, RunShape::exactly(7)).unwrap();
    expected.push(cache.alloc_run(SMALL.zeroed(), RunShape::up_to(7)).unwrap().into_raw());
    assert_eq!(*zeroed.lock().unwrap(), expected);
}

#[test]
fn alternating_calls_do_not_go_to_the_pool_at_any_depth() {
    let frames = machine(2, &[general(0, GIB..2 * GIB), general(1, 2 * GIB..3 * GIB)]);
    for (request, depth) in [(SMALL, 1500), (LARGE, 100), (SMALL.on(Placement::Preferred(NodeId(1))), 100)] {
        let mut cache = cache(&frames, 0, 0);
        for frame in (0..depth).map(|_| cache.alloc(request).unwrap()).collect::<Vec<_>>() {
            cache.free(frame);
            let before = cache.counters();
            for _ in 0..4 {
                let frame = cache.alloc(request).unwrap();
                cache.free(frame);
            }
            let after = cache.counters();
            assert_eq!(
                (after.refills, after.overflows, after.hits),
                (before.refills, before.overflows, before.hits + 4)
            );
        }
        let counters = cache.counters();
        assert!(
            counters.overflows > 0 && (counters.refills + counters.overflows) * 3 < depth,
            "{counters:?}"
        );
    }
}

#[test]
fn counters_follow_a_frame_home() {
    let frames = machine(2, &[general(0, GIB..2 * GIB), general(1, 2 * GIB..3 * GIB)]);
    let (mut near, mut far) = (cache(&frames, 0, 0), cache(&frames, 1, 1));
    let pool = |node| frames.counters(NodeId(node), Pool::General);
    let held: Vec<_> = (0..1000).map(|_| near.alloc(SMALL).unwrap()).collect();
    let counters = near.counters();
    assert_eq!((counters.hits + counters.refills, counters.refills), (1000, pool(0).refills));
    assert_eq!(pool(0).used, 1000 + counters.cached);
    assert_eq!(near.drain(), counters.cached);
    free_all(&mut far, held);
    assert_eq!((far.counters().remote_frees, near.counters().remote_frees), (1000, 0));
    far.drain();
    assert_eq!((pool(0).remote_frees, pool(1).remote_frees), (1000, 0));
    assert_all_free(&frames);
}
