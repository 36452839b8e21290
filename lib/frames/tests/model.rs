//! Seeded random machines and operations, checked against a list of free ranges.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::ops::Range;
use tutti_base::{NodeId, NodeSet, PageSize};
use tutti_frames::{Frame, FrameCacheSmall, Frames, Placement, Pool, Region, Request, RunShape};

type Owner = (NodeId, Pool);

/// Free ranges by their start, joined where they touch and have the same owner.
struct Model {
    regions: Vec<Region>,
    free: BTreeMap<u64, (u64, Owner)>,
}

impl Model {
    fn new(regions: Vec<Region>) -> Self {
        let mut model = Self { regions: regions.clone(), free: BTreeMap::new() };
        regions.iter().for_each(|region| model.give(region.range.start.max(FRAME)..region.range.end));
        model
    }

    fn give(&mut self, range: Range<u64>) {
        for region in &self.regions {
            let (mut start, mut end) = (range.start.max(region.range.start), range.end.min(region.range.end));
            let owner = (region.node, region.pool);
            if start >= end {
                continue;
            }
            if self.free.get(&end).is_some_and(|next| next.1 == owner) {
                end = self.free.remove(&end).unwrap().0;
            }
            if let Some((&before, _)) =
                self.free.range(..start).next_back().filter(|r| *r.1 == (start, owner))
            {
                start = before;
            }
            self.free.insert(start, (end, owner));
        }
    }

    fn take(&mut self, range: Range<u64>) -> Owner {
        let (&start, &(end, owner)) = self.free.range(..=range.start).next_back().expect("handed out twice");
        assert!(range.end <= end, "{range:x?} was not free");
        self.free.remove(&start);
        let rest = [start..range.start, range.end..end].into_iter().filter(|rest| !rest.is_empty());
        self.free.extend(rest.map(|rest| (rest.start, (rest.end, owner))));
        owner
    }

    fn ranges(&self, owner: Owner) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.free.iter().filter(move |range| range.1.1 == owner).map(|(&start, &(end, _))| start..end)
    }

    fn highest(&self, owner: Owner, bytes: u64, align: u64, below: u64) -> Option<u64> {
        self.ranges(owner).rev().find_map(|free| {
            Some(free.end.min(below).checked_sub(bytes)? / align * align).filter(|&start| start >= free.start)
        })
    }
}

/// A size from one frame to `1 << most_bits` frames, small ones as likely as large ones.
fn any_frames(random: &mut Rng, most_bits: u32) -> u64 {
    let bits = random.u32(..=most_bits);
    random.u64(1..=1 << bits)
}

/// Holes from none to terabytes, boundaries anywhere, nodes in any order, and some nodes left without memory.
fn any_regions(random: &mut Rng, nodes: u8) -> Vec<Region> {
    let mut end = 0;
    let region = |_| {
        let hole = [0, 0, any_frames(random, 10), any_frames(random, 30)][random.usize(..4)];
        let (start, node) = (end + hole * FRAME, random.u8(..nodes));
        let region = if random.u8(..5) == 0 {
            let start = start.next_multiple_of(BLOCK);
            reserve(node, start..start + random.u64(..6) * BLOCK)
        } else {
            let frames = [any_frames(random, 12), any_frames(random, 20)][random.usize(..2)];
            general(node, start..start + frames * FRAME)
        };
        end = region.range.end;
        region
    };
    (0..4 + 2 * nodes).map(region).collect()
}

struct Trial<'m> {
    random: Rng,
    nodes: u8,
    frames: &'m Frames<'m>,
    caches: Vec<(NodeId, FrameCacheSmall<'m>)>,
    model: Model,
    held: Vec<Range<u64>>,
}

impl Trial<'_> {
    fn drain(&mut self) {
        self.caches.iter_mut().for_each(|(_, cache)| _ = cache.drain());
    }

    /// A request from `core`, and the pools that it may use in their order.
    fn any_request(&mut self, core: usize, size: PageSize) -> (Request, Vec<Owner>) {
        let (here, there) = (self.caches[core].0, NodeId(self.random.u8(..self.nodes)));
        let (all, some) = (NodeSet(!0), NodeSet(self.random.u64(..)));
        let has_memory =
            self.model.regions.iter().any(|r| r.node == there && r.range.end > r.range.start.max(FRAME));
        let (placement, origin, allowed) = match self.random.u8(..6) {
            0 => (Placement::Preferred(there), there, all),
            1 => (Placement::Bound(some), here, some),
            2 => (Placement::Interleaved(NodeSet::of(there)), if has_memory { there } else { here }, all),
            _ => (Placement::Local, here, all),
        };
        let (request, pools) = match self.random.u8(..3) {
            0 => (Request::kernel(size), &[Pool::Reserve, Pool::General][..]),
            _ => (Request::program(size), &[Pool::General][..]),
        };
        let mut nodes: Vec<_> = (0..self.nodes).map(NodeId).filter(|&node| allowed.contains(node)).collect();
        nodes.sort_by_key(|&node| distance(origin, node));
        (request.on(placement), nodes.iter().flat_map(|&n| pools.iter().map(move |&p| (n, p))).collect())
    }

    fn alloc(&mut self, core: usize) {
        let size = PageSize::ALL[[0, 0, 0, 0, 1, 1, 1, 2][self.random.usize(..8)]];
        let (request, pools) = self.any_request(core, size);
        // Frames parked by other cores may rightly send a request further away.
        let exact = self.random.u8(..4) == 0;
        if exact {
            self.drain();
        }
        for index in 0..any_frames(&mut self.random, if size == PageSize::Small { 11 } else { 7 }) {
            let first_choice = |model: &Model| {
                pools
                    .iter()
                    .copied()
                    .find(|&pool| model.highest(pool, size.bytes(), size.bytes(), !0).is_some())
            };
            let expected = (exact && index == 0).then(|| first_choice(&self.model));
            let Ok(frame) = self.caches[core].1.alloc(request).or_else(|_| {
                self.drain();
                self.caches[core].1.alloc(request)
            }) else {
                return assert_eq!(first_choice(&self.model), None, "{request:?} failed");
            };
            assert_eq!((frame.size(), frame.address() % size.bytes()), (size, 0));
            let range = frame.address()..frame.into_raw() + size.bytes();
            let owner = self.model.take(range.clone());
            assert!(pools.contains(&owner), "{request:?} got memory of {owner:?}");
            assert!(
                expected.is_none_or(|pool| pool == Some(owner)),
                "{request:?}: {owner:?}, not {expected:?}"
            );
            assert_eq!(self.frames.node_of(range.end - 1), Some(owner.0));
            self.held.push(range);
        }
    }

    fn alloc_run(&mut self, core: usize) {
        let size = PageSize::ALL[usize::from(self.random.u8(..4) == 0)];
        let (request, pools) = self.any_request(core, size);
        let (count, unit) =
            (any_frames(&mut self.random, if size == PageSize::Small { 18 } else { 8 }), size.bytes());
        let align = 1 << self.random.u32(..24);
        let inside = &self.model.regions[self.random.usize(..self.model.regions.len())].range;
        let below = if self.random.bool() { !0 } else { self.random.u64(inside.start..=inside.end) };
        let up_to = self.random.u8(..3) == 0;
        let shape = if up_to { RunShape::up_to(count) } else { RunShape::exactly(count) };
        self.drain();
        let got = self.caches[core].1.alloc_run(request, shape.aligned(align).below(below)).ok();
        let highest = |pool, count: u64| self.model.highest(pool, count * unit, align.max(unit), below);
        let pool = pools.iter().copied().find(|&pool| highest(pool, if up_to { 1 } else { count }).is_some());
        assert_eq!(got.is_some(), pool.is_some(), "{request:?} {shape:?}");
        let (Some(run), Some(pool)) = (got.map(|run| run.into_raw()), pool) else { return };
        let length = (run.end - run.start) / unit;
        assert_eq!(Some(run.start), highest(pool, length), "{request:?} {shape:?}");
        assert!(length == count || up_to && length < count && highest(pool, count.min(2 * length)).is_none());
        self.model.take(run.clone());
        self.held.push(run);
    }

    /// Frees things that are held, in order or not, whole or in part.
    fn free(&mut self, core: usize) {
        let in_order = self.random.bool();
        for _ in 0..any_frames(&mut self.random, 12).min(self.held.len() as u64) {
            let index = if in_order { self.held.len() - 1 } else { self.random.usize(..self.held.len()) };
            let whole = self.held.swap_remove(index);
            let frames = (whole.end - whole.start) / FRAME;
            let start = whole.start + self.random.u64(..frames) * FRAME;
            let part = match self.random.u8(..6) {
                0 => start..start + FRAME,
                1 => start..(start + any_frames(&mut self.random, 16) * FRAME).min(whole.end),
                2 => (start / BLOCK * BLOCK).max(whole.start)..(start / BLOCK * BLOCK + BLOCK).min(whole.end),
                _ => whole.clone(),
            };
            self.held
                .extend([whole.start..part.start, part.end..whole.end].into_iter().filter(|r| !r.is_empty()));
            self.free_range(core, part);
        }
    }

    /// Frees a little of many blocks of one range, which makes other cores take over their groups.
    fn perforate(&mut self, core: usize) {
        let longest = (0..self.held.len()).max_by_key(|&index| self.held[index].end - self.held[index].start);
        let Some(mut rest) = longest.map(|index| self.held.swap_remove(index)) else { return };
        for _ in 0..((rest.end - rest.start - 1) / BLOCK).min(200) {
            let cut = rest.start + any_frames(&mut self.random, 8) * FRAME;
            self.free_range(core, rest.start..cut);
            self.held.push(cut..rest.start + BLOCK);
            rest.start += BLOCK;
        }
        self.held.push(rest);
    }

    fn free_range(&mut self, core: usize, range: Range<u64>) {
        let fits = |size: &PageSize| {
            size.bytes() == range.end - range.start && range.start.is_multiple_of(size.bytes())
        };
        let cache = &mut self.caches[core].1;
        match PageSize::ALL.into_iter().find(fits).filter(|_| self.random.bool()) {
            // SAFETY: the range was held, and no longer is.
            Some(size) => cache.free(unsafe { Frame::from_raw(range.start, size) }),
            // SAFETY: as above.
            None => unsafe { cache.free_range(range.clone()) },
        }
        self.model.give(range);
    }

    fn audit(&mut self) {
        self.frames.validate().unwrap();
        self.drain();
        self.frames.validate().unwrap();
        for owner in
            (0..self.nodes).flat_map(|node| [(NodeId(node), Pool::General), (NodeId(node), Pool::Reserve)])
        {
            let counters = self.frames.counters(owner.0, owner.1);
            let free = self.model.ranges(owner).map(|range| (range.end - range.start) / FRAME).sum();
            let large = self
                .model
                .ranges(owner)
                .map(|r| (r.end / BLOCK).saturating_sub(r.start.div_ceil(BLOCK)))
                .sum();
            assert_eq!((counters.free, counters.free_large), (free, large), "{owner:?}");
        }
    }
}

#[test]
fn random_operations_agree_with_the_model() {
    for seed in seeds(120) {
        let mut random = Rng::with_seed(seed);
        // With 40 nodes, pools share a cache's stacks.
        let nodes = [1, 1, 2, 3, 5, 40][seed as usize % 6];
        let regions = any_regions(&mut random, nodes);
        let frames = &machine(nodes.into(), &regions);
        let homes = (0..5).map(|core| (core, random.u8(..nodes)));
        let caches = homes.map(|(core, node)| (NodeId(node), cache(frames, core, node))).collect();
        let mut trial = Trial { random, nodes, frames, caches, model: Model::new(regions), held: Vec::new() };
        for _ in 0..300 {
            let core = trial.random.usize(..trial.caches.len());
            match trial.random.u8(..20) {
                0 => trial.audit(),
                1 => trial.perforate(core),
                2..4 => trial.alloc_run(core),
                4..13 => trial.alloc(core),
                _ => trial.free(core),
            }
        }
        while let Some(range) = trial.held.pop() {
            trial.free_range(0, range);
        }
        trial.audit();
        assert_all_free(frames);
    }
}
