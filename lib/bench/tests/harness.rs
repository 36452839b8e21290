//! The harness on a platform whose clock moves only when a workload says so, which makes every figure exact.

use serde_json::{Value, json};
use std::cell::Cell;
use std::fmt::Display;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use tutti_base::{CoreId, NodeId};
use tutti_bench::{Bench, Clock, Error, Platform, Selection, Worker};

thread_local!(static NOW: Cell<u64> = const { Cell::new(0) });

/// Ticks that a reading of the clock takes. The harness must not charge them to a workload.
const READING: u64 = 30;

fn spend(ticks: u64) {
    NOW.set(NOW.get() + ticks);
}

/// Node 0 has three cores, one of which did not start; node 1 has two and no memory; node 2 only memory.
#[derive(Default)]
struct Fake {
    ticks_per_instruction: Option<u64>,
    lines: Mutex<Vec<String>>,
}

impl Platform for Fake {
    fn system(&self) -> &str {
        "fake"
    }
    fn commit(&self) -> &str {
        "abc"
    }
    fn nodes(&self) -> usize {
        3
    }
    fn memory(&self, node: NodeId) -> Option<u64> {
        Some([100, 0, 300][node.index()])
    }
    fn distance(&self, from: NodeId, to: NodeId) -> Option<u8> {
        Some(if from == to { 10 } else { 21 })
    }
    fn cores(&self) -> usize {
        6
    }
    fn node_of(&self, core: CoreId) -> Option<NodeId> {
        [Some(0), None, Some(0), Some(0), Some(1), Some(1)][core.index()].map(NodeId)
    }
    fn run(&self, cores: &[CoreId], job: &(dyn Fn(usize) + Sync)) {
        std::thread::scope(|scope| (0..cores.len()).for_each(|index| _ = scope.spawn(move || job(index))));
    }
    fn clock(&self) -> Clock<'_> {
        Clock { source: "fake", hz: 2_000_000_000, ticks_per_instruction: self.ticks_per_instruction }
    }
    fn ticks(&self) -> u64 {
        spend(READING);
        NOW.get()
    }
    fn relax(&self) {
        std::thread::yield_now();
    }
    fn emit(&self, line: &dyn Display) {
        self.lines.lock().unwrap().push(line.to_string());
    }
}

fn records(fake: Fake, selection: &str, run: impl FnOnce(&Bench<'_>)) -> Vec<Value> {
    run(&Bench::new(&fake, Selection(selection)).unwrap());
    let json = |line: &String| serde_json::from_str(&line["@tutti ".len()..line.len() - 10]).unwrap();
    fake.lines.into_inner().unwrap().iter().map(json).collect()
}

fn column(records: &[Value], key: &str) -> Value {
    records.iter().map(|record| record[key].clone()).collect()
}

fn costing(ticks: u64) -> impl Fn(&mut Worker<'_>) -> Result<(), Error> {
    move |worker| worker.time(10, || spend(10 * ticks))
}

#[test]
fn the_machine_record_describes_the_topology() {
    let machine = &records(Fake::default(), "all", |bench| bench.begin())[0];
    assert_eq!(
        (&machine["type"], &machine["commit"], &machine["cores"]),
        (&json!("machine"), &json!("abc"), &json!(5))
    );
    assert_eq!(machine["nodes"][1], json!({"cores": 2, "memory_bytes": 0, "distances": [21, 10, 21]}));
    assert_ne!(machine["processor"], "");
}

#[test]
fn a_sweep_doubles_the_cores_taking_one_from_each_node_in_turn() {
    let found = records(Fake::default(), "all", |bench| {
        assert_eq!(bench.cores(), [0, 4, 2, 5, 3].map(CoreId));
        bench.sweep("x", &[("tutti", &costing(8))]);
    });
    assert_eq!(column(&found, "cores"), json!([1, 2, 4, 5]));
    assert_eq!(column(&found, "nodes"), json!([1, 2, 2, 2]));
    assert_eq!(column(&found, "median"), json!([4.0, 4.0, 4.0, 4.0]));
    assert_eq!(column(&found, "ops_per_second"), json!([2.5e8, 5e8, 1e9, 1.25e9]));
}

#[test]
fn subjects_take_turns_and_the_warm_up_is_not_counted() {
    let calls = AtomicU64::new(0);
    let sample = |worker: &mut Worker<'_>| worker.time(1, || spend(2 * calls.fetch_add(1, SeqCst)));
    let found = records(Fake::default(), "all", |b| {
        b.measure("x", &b.cores()[..1], &[("a", &sample), ("b", &sample)])
    });
    let samples = found[0]["samples"].as_f64().unwrap();
    assert_eq!(column(&found, "min"), json!([2.0, 3.0]));
    assert_eq!(column(&found, "median"), json!([samples + 1.0, samples + 2.0]));
    assert_eq!(column(&found, "max"), json!([2.0 * samples, 2.0 * samples + 1.0]));
}

#[test]
fn no_core_starts_before_all_are_ready_or_tidies_up_before_all_are_done() {
    let (ready, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let sample = |worker: &mut Worker<'_>| {
        let all = (ready.fetch_add(1, SeqCst) / worker.count() + 1) * worker.count();
        let together =
            worker.time(1, || (ready.load(SeqCst), std::thread::yield_now(), done.fetch_add(1, SeqCst)).0)?;
        if (together, done.load(SeqCst)) == (all, all) { Ok(()) } else { Err(Error("apart")) }
    };
    let found = records(Fake::default(), "all", |bench| bench.measure("x", bench.cores(), &[("a", &sample)]));
    assert_eq!(column(&found, "type"), json!(["result"]));
}

#[test]
fn a_core_that_fails_frees_the_others_and_costs_only_its_own_subject() {
    for failing_call in [0, 1, 3] {
        let calls = AtomicUsize::new(0);
        let flaky = |worker: &mut Worker<'_>| {
            if worker.index() == 2 && calls.fetch_add(1, SeqCst) == failing_call {
                return Err(Error::OUT_OF_MEMORY);
            }
            costing(2)(worker)
        };
        let found = records(Fake::default(), "all", |b| {
            b.measure("x", b.cores(), &[("a", &flaky), ("b", &costing(6))])
        });
        assert_eq!(column(&found, "reason"), json!(["out of memory", null]));
        assert_eq!(column(&found, "median"), json!([null, 3.0]));
    }
}

#[test]
fn a_helping_core_is_not_counted_and_no_work_gives_no_figure() {
    let helped = |worker: &mut Worker<'_>| {
        let (operations, ticks) = [(10, 40), (0, 9000)][worker.index()];
        worker.time(operations, || spend(ticks))
    };
    let found = records(Fake::default(), "all", |b| {
        b.measure("x", &b.cores()[..2], &[("a", &helped), ("b", &|_| Ok(()))])
    });
    assert_eq!(column(&found, "median"), json!([2.0, null]));
    assert_eq!(column(&found, "type"), json!(["result", "skipped"]));
}

#[test]
fn cores_that_take_turns_have_the_throughput_of_one() {
    let in_turn = |worker: &mut Worker<'_>| {
        let late = 40 * worker.index() as u64;
        spend(late);
        worker.time(10, || spend(40)).map(|()| spend(40 - late))
    };
    let found = &records(Fake::default(), "all", |b| b.measure("x", &b.cores()[..2], &[("a", &in_turn)]))[0];
    assert_eq!((&found["median"], &found["ops_per_second"]), (&json!(2.0), &json!(5e8)));
}

#[test]
fn probes_give_percentiles() {
    let sample = |worker: &mut Worker<'_>| {
        (0..100).for_each(|index| worker.probe(|| spend([10, 20, 6000][index / 60 + index / 99])));
        Ok(())
    };
    let found = &records(Fake::default(), "all", |b| b.measure("x", &b.cores()[..2], &[("a", &sample)]))[0];
    let latency = ["p50", "p90", "p99", "max"].map(|key| found["latency"][key].as_f64().unwrap());
    assert_eq!(latency, [5.0, 10.0, 10.0, 3000.0]);
    assert_eq!(found["median"], 36.9);
}

#[test]
fn counted_instructions_are_for_one_core() {
    let fake = Fake { ticks_per_instruction: Some(32), ..Fake::default() };
    let found = records(fake, "all", |bench| bench.sweep("x", &[("tutti", &costing(320))]));
    assert_eq!((column(&found, "unit"), column(&found, "median")), (json!(["instructions"]), json!([10.0])));
}

#[test]
fn the_matrix_goes_from_nodes_with_cores_to_nodes_with_memory() {
    let found = records(Fake::default(), "all", |bench| {
        bench.matrix("x", "tutti", &|worker, to| costing(u64::from(20 * worker.node().0 + 2 * to.0))(worker));
    });
    assert_eq!(
        (column(&found, "from_node"), column(&found, "to_node")),
        (json!([0, 0, 1, 1]), json!([0, 2, 0, 2]))
    );
    assert_eq!(column(&found, "median"), json!([0.0, 2.0, 10.0, 12.0]));
}

#[test]
fn only_what_was_selected_runs() {
    let found = records(Fake::default(), "heap.p, frames", |bench| {
        bench.sweep("heap.mixed", &[("tutti", &|_| panic!("not selected"))]);
        for name in ["heap.pair", "heap.bulk", "frames.repeat"] {
            bench.figure(name, "tutti", 1, "bytes", 1.0);
        }
    });
    assert_eq!(column(&found, "benchmark"), json!(["heap.pair", "frames.repeat"]));
    assert_eq!(Selection("all,vm.,heep,x").unknown(tutti_bench::names()), Some("heep"));
    assert_eq!(Selection("frames,heap,detalloc,vspace,vm").unknown(tutti_bench::names()), None);
}
