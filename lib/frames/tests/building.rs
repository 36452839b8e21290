//! Memory maps, good and bad, and the metadata that they need.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use tutti_base::{NodeId, PageSize};
use tutti_frames::{BuildError, FrameCacheSmall, Frames, OutOfFrames, Pool, Region, Request, RunShape};

/// A PC's map: ragged low memory, a hole under 4 GiB, and a reserve at the top of each node.
fn server(bytes: u64, nodes: u8) -> Vec<Region> {
    let mut regions = vec![general(0, 0..0x9f000)];
    regions.extend((1..20).map(|n| general(0, n * MIB + FRAME..(n + 1) * MIB - 3 * FRAME)));
    let (each, mut start) = (bytes / u64::from(nodes), 4 * GIB);
    for node in 0..nodes {
        let end = start + each - if node == 0 { 20 * MIB } else { 0 };
        let split = end - (each / 256).next_multiple_of(BLOCK);
        regions.extend([general(node, start..split), reserve(node, split..end)]);
        start = end;
    }
    regions
}

#[test]
fn metadata_stays_under_a_two_thousandth_of_memory() {
    for (bytes, nodes) in
        [(128 * MIB, 1), (128 * MIB, 2), (GIB, 16), (256 * GIB, 4), (1 << 46, 1), (1 << 46, 64)]
    {
        let regions = server(bytes, nodes);
        let metadata: usize = (0..nodes).map(|node| Frames::metadata_bytes(&regions, NodeId(node))).sum();
        assert!((metadata as u64) < bytes / 2000, "{metadata} bytes for {bytes} on {nodes} nodes");
    }
    assert!(size_of::<FrameCacheSmall<'_>>() < 16 << 10);
}

#[test]
fn holes_cost_no_metadata() {
    let need = |start| {
        Frames::metadata_bytes(&[general(0, GIB..2 * GIB), general(0, start..start + GIB)], NodeId(0))
    };
    assert_eq!(need(3 * GIB), need(1 << 51));
}

#[test]
fn carving_metadata_out_of_the_regions_never_raises_the_need() {
    for seed in seeds(300) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut end = 0;
        let region = |index: u8| {
            let start = end + random.u64(..2) * random.u64(..999) * FRAME;
            end = start + random.u64(2..99_999) * FRAME;
            general(index / 3, start..end)
        };
        let mut regions: Vec<_> = (0..9).map(region).collect();
        let needs = |regions: &[Region]| [0, 1, 2].map(|node| Frames::metadata_bytes(regions, NodeId(node)));
        let before = needs(&regions);
        for range in regions.iter_mut().map(|region| &mut region.range) {
            let cut = random.u64(..(range.end - range.start) / FRAME) * FRAME;
            *range = if random.bool() { range.start + cut..range.end } else { range.start..range.end - cut };
        }
        assert!(needs(&regions).iter().zip(before).all(|(&after, before)| after <= before));
        assert_all_free(&machine(3, &regions));
    }
}

#[test]
fn tebibytes_at_the_top_of_the_direct_map_work() {
    exercise(4 << 40);
}

#[test]
#[ignore = "needs over 2 GiB of memory"]
fn sixty_four_tebibytes_work() {
    exercise(1 << 46);
}

fn exercise(bytes: u64) {
    let start = (1 << 46) - bytes;
    let regions = [general(0, start + FRAME..1 << 46)];
    let mut metadata = vec![0; Frames::metadata_bytes(&regions, NodeId(0))];
    let mut memory = Some(metadata.as_mut_slice());
    let frames = Frames::new(&regions, 1, distance, |_, _| memory.take().unwrap(), &|_| {}).unwrap();
    let mut cache = cache(&frames, 3, 0);
    let small = cache.alloc(SMALL).unwrap();
    assert_eq!(small.address(), (1 << 46) - FRAME);
    let rest = cache.alloc_run(HUGE, RunShape::exactly(bytes / GIB - 2)).unwrap();
    assert_eq!(rest.range(), start + GIB..(1 << 46) - GIB);
    assert_eq!(cache.alloc(HUGE), Err(OutOfFrames));
    cache.free(small);
    cache.free_run(rest);
    drop(cache);
    assert_eq!(frames.counters(NodeId(0), Pool::General).free, bytes / FRAME - 1);
    assert_all_free(&frames);
}

#[test]
fn every_frame_of_the_map_is_handed_out_once_and_frame_zero_never() {
    let regions = server(128 * MIB, 2);
    let frames = machine(2, &regions);
    let mut got: Vec<_> = take_all(&mut cache(&frames, 0, 0), Request::kernel(PageSize::Small));
    got.sort_by_key(|frame| frame.address());
    let expected = regions.iter().flat_map(|region| region.range.clone().step_by(FRAME as usize)).skip(1);
    assert!(got.iter().map(|frame| frame.address()).eq(expected));
    assert_eq!([0, 0x9f000, 3 * GIB, !0].map(|address| frames.node_of(address)), [None; 4]);
}

#[test]
fn a_machine_without_memory_just_fails() {
    let frames = machine(2, &[general(0, 0..FRAME), reserve(1, GIB..GIB)]);
    assert_eq!(cache(&frames, 0, 1).alloc(Request::kernel(PageSize::Small)), Err(OutOfFrames));
    assert_eq!(frames.counters(NodeId(200), Pool::General).free, 0);
}

#[test]
fn bad_input_is_named() {
    let refusal = |nodes, regions: &[Region]| {
        Frames::new(regions, nodes, distance, |_, n| vec![0; n].leak(), &|_| {}).err().unwrap().to_string()
    };
    let good = general(0, MIB..GIB);
    assert_eq!(refusal(0, &[]), "0 nodes, but 1 to 64 are supported");
    assert_eq!(refusal(65, &[]), "65 nodes, but 1 to 64 are supported");
    for (bad, problem) in [
        (general(0, std::ops::Range { start: 2 * GIB, end: GIB }), "ends before it starts"),
        (general(0, GIB - FRAME..2 * GIB), "overlaps the one before or is out of order"),
        (general(0, GIB..!0 - 4095), "ends above the 52-bit physical address space"),
        (general(200, GIB..2 * GIB), "is on a node that does not exist"),
        (general(0, GIB..2 * GIB + 1), "is not aligned to 4 KiB"),
        (reserve(0, GIB..GIB + MIB), "is a reserve that is not aligned to 2 MiB"),
    ] {
        let regions = [good.clone(), bad];
        // A kernel asks this before it learns that the map is bad.
        assert!(Frames::metadata_bytes(&regions, NodeId(0)) > 0);
        assert_eq!(
            refusal(1, &regions),
            format!("the memory region at {:#x} {problem}", regions[1].range.start)
        );
    }
    let regions = [good];
    let short = Frames::new(&regions, 1, distance, |_, bytes| vec![0; bytes - 1].leak(), &|_| {});
    let needed = Frames::metadata_bytes(&regions, NodeId(0));
    assert_eq!(short.err(), Some(BuildError::Metadata { node: NodeId(0), needed }));
}
