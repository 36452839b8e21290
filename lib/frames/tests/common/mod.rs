//! Made-up machines for the tests.
#![allow(dead_code, reason = "each test file uses a part")]

use std::ops::Range;
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_frames::{Frame, FrameCacheSmall, Frames, Pool, Region, Request};

pub const FRAME: u64 = 4096;
pub const MIB: u64 = 1 << 20;
pub const BLOCK: u64 = 2 * MIB;
pub const GIB: u64 = 1 << 30;
pub const SMALL: Request = Request::program(PageSize::Small);
pub const LARGE: Request = Request::program(PageSize::Large);
pub const HUGE: Request = Request::program(PageSize::Huge);

pub fn general(node: u8, range: Range<u64>) -> Region {
    Region { range, node: NodeId(node), pool: Pool::General }
}

pub fn reserve(node: u8, range: Range<u64>) -> Region {
    Region { range, node: NodeId(node), pool: Pool::Reserve }
}

/// Nodes in a row, with no two at the same distance from a third: of two neighbours the lower is nearer.
pub fn distance(from: NodeId, to: NodeId) -> u8 {
    10 + 2 * from.0.abs_diff(to.0) + u8::from(to > from)
}

/// The metadata starts out as rubbish, misaligned, and no larger than was asked for. It is leaked.
pub fn machine(nodes: usize, regions: &[Region]) -> Frames<'static> {
    Frames::new(regions, nodes, distance, |_, bytes| &mut vec![0xa5; bytes + 1].leak()[1..], &|_| {}).unwrap()
}

pub fn cache<'m>(frames: &'m Frames<'m>, core: u16, node: u8) -> FrameCacheSmall<'m> {
    FrameCacheSmall::new(frames, CoreId(core), NodeId(node))
}

pub fn take_all(cache: &mut FrameCacheSmall<'_>, request: Request) -> Vec<Frame> {
    std::iter::from_fn(|| cache.alloc(request).ok()).collect()
}

pub fn free_all(cache: &mut FrameCacheSmall<'_>, frames: impl IntoIterator<Item = Frame>) {
    frames.into_iter().for_each(|frame| cache.free(frame));
}

#[track_caller]
pub fn assert_all_free(frames: &Frames<'_>) {
    frames.validate().unwrap();
    for node in (0..64).map(NodeId) {
        for pool in [Pool::General, Pool::Reserve] {
            assert_eq!(frames.counters(node, pool).used, 0, "node {node}, {pool:?}");
        }
    }
}

/// `0..count`, or only the seed in `TUTTI_SEED`. Each is printed, which a failing test shows.
pub fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let chosen = std::env::var("TUTTI_SEED").ok().map(|seed| seed.parse().expect("TUTTI_SEED is a number"));
    chosen.map_or(0..count, |seed| seed..seed + 1).inspect(|seed| println!("TUTTI_SEED={seed}"))
}
