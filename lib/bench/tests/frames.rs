//! The kernel's frame workloads, on a made-up machine of three nodes.

use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tutti_base::{CoreId, NodeId};
use tutti_bench::workloads::frames::{NAMES, Target, run};
use tutti_bench::{Bench, Clock, Platform, Selection};
use tutti_frames::{FrameCacheSmall, Frames, Pool, Region};

/// Nodes 0 and 1 have a core each, and nodes 0 and 2 have memory.
struct Machine {
    frames: &'static Frames<'static>,
    caches: [Mutex<FrameCacheSmall<'static>>; 2],
    clock: AtomicU64,
    records: Mutex<Vec<serde_json::Value>>,
}

impl Platform for Machine {
    fn system(&self) -> &str {
        "test"
    }
    fn commit(&self) -> &str {
        ""
    }
    fn nodes(&self) -> usize {
        3
    }
    fn memory(&self, node: NodeId) -> Option<u64> {
        let pool = self.frames.counters(node, Pool::General);
        Some((pool.free + pool.used) * 4096)
    }
    fn distance(&self, _: NodeId, _: NodeId) -> Option<u8> {
        None
    }
    fn cores(&self) -> usize {
        2
    }
    fn node_of(&self, core: CoreId) -> Option<NodeId> {
        Some(NodeId(core.0 as u8))
    }
    fn run(&self, cores: &[CoreId], job: &(dyn Fn(usize) + Sync)) {
        std::thread::scope(|scope| (0..cores.len()).for_each(|index| _ = scope.spawn(move || job(index))));
    }
    fn clock(&self) -> Clock<'_> {
        Clock { source: "a count of its readings", hz: 1000, ticks_per_instruction: None }
    }
    fn ticks(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }
    fn relax(&self) {
        // Sleeping hands the processor over even where yielding does not.
        std::thread::sleep(std::time::Duration::from_micros(1));
    }
    fn emit(&self, line: &dyn Display) {
        let line = line.to_string();
        let json = &line[line.find('{').unwrap()..=line.rfind('}').unwrap()];
        self.records.lock().unwrap().push(serde_json::from_str(json).unwrap());
    }
}

impl Target for Machine {
    fn frames(&self) -> &Frames<'_> {
        self.frames
    }
    fn with_frame_cache<R>(&self, core: CoreId, work: impl FnOnce(&mut FrameCacheSmall<'_>) -> R) -> R {
        work(&mut self.caches[core.index()].lock().unwrap())
    }
}

/// Runs everything with `bytes` on each node that has memory, checks that all of it came back, and returns the
/// benchmarks that were skipped.
fn skipped_with(bytes: u64) -> Vec<String> {
    let region = |node: u8| {
        let start = u64::from(node + 1) << 30;
        Region { range: start..start + bytes, node: NodeId(node), pool: Pool::General }
    };
    let frames = Frames::new(&[region(0), region(2)], 3, |_, _| 20, |_, n| vec![0; n].leak(), &|_| {});
    let frames = &*Box::leak(Box::new(frames.unwrap()));
    let caches =
        [0, 1].map(|core| Mutex::new(FrameCacheSmall::new(frames, CoreId(core), NodeId(core as u8))));
    let machine = Machine { frames, caches, clock: AtomicU64::new(0), records: Mutex::default() };
    run(&Bench::new(&machine, Selection("frames")).unwrap(), &machine);

    drop(machine.caches);
    frames.validate().unwrap();
    assert_eq!([0, 2].map(|node| frames.counters(NodeId(node), Pool::General).used), [0, 0]);
    let records = machine.records.into_inner().unwrap();
    let of = |kind: &'static str| records.iter().filter(move |record| record["type"] == kind);
    assert!(NAMES.iter().all(|name| records.iter().any(|record| record["benchmark"] == *name)));
    assert_eq!((of("matrix").count(), of("counters").count()), (2 * 4, 2 + 2));
    let mut names: Vec<_> =
        of("skipped").map(|record| record["benchmark"].as_str().unwrap().into()).collect();
    names.dedup();
    names
}

#[test]
fn every_workload_reports_and_gives_its_frames_back() {
    assert_eq!(skipped_with(64 << 20), [""; 0]);
}

#[test]
fn a_machine_without_a_large_frame_skips_only_those_workloads() {
    assert_eq!(skipped_with(1 << 20), NAMES[4..8]);
}
