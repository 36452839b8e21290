//! Benchmarks in the guest and on the host, and the way from a console to a report.

use std::fs;
use tutti_tests::{Run, Value, json, scratch};

/// Runs `run.py` with `--json`, and gives its table and that file.
fn with_json(run: Run) -> (String, Value) {
    let folder = scratch();
    let file = folder.path().join("results.json");
    let outcome = run.arg("--json").arg(&file).timeout(600).run();
    (outcome.assert_status(0).text().into(), serde_json::from_slice(&fs::read(file).unwrap()).unwrap())
}

/// The values of `key` in those entries of a list that belong to `benchmark`.
fn column(list: &Value, benchmark: &str, key: &str) -> Value {
    let entries = list.as_array().unwrap().iter().filter(|entry| entry["benchmark"] == benchmark);
    entries.map(|entry| entry[key].clone()).collect()
}

#[test]
fn a_capture_of_every_benchmark_becomes_a_report() {
    let outcome = Run::new("--nodes 2 --cores 2 --records --add vmbench").cmd("bench=all").timeout(600).run();
    outcome.assert_clean();
    // On a server the program's records share the console, ahead of the summary.
    let (before, summary) = outcome.log.split_at(outcome.log.rfind("@tutti").unwrap());
    let folder = scratch();
    let (log, page) = (folder.path().join("console.log"), folder.path().join("report.html"));
    fs::write(&log, [before, outcome.text(), summary].concat()).unwrap();

    let (table, report) = with_json(Run::new("report").arg(&log).arg("--html").arg(&page));
    assert_eq!((&report["problems"], &report["skipped"]), (&json!([]), &json!([])));
    assert_eq!(report["machine"]["nodes"][1]["distances"], json!([20, 10]));
    assert_eq!(report["machine"]["emulated"], table.contains("Emulated"));
    let results = &report["results"];
    for benchmark in ["frames.repeat", "heap.pair", "vspace.map", "vm.churn", "vm.shootdown"] {
        assert_eq!(column(results, benchmark, "cores"), json!([1, 2]), "{benchmark}");
        assert!(column(results, benchmark, "min")[0].as_f64() > Some(0.0), "{benchmark}");
    }
    assert_eq!(column(results, "detalloc.follow", "unit"), json!(["ns"]));
    assert_eq!(column(&report["matrix"], "frames.matrix", "to_node"), json!([0, 1, 0, 1]));
    // A page that only the unmapping core has used needs no interrupt, and one more user needs one.
    // Freeing a table may add another now and then.
    let interrupts = column(results, "vm.shootdown-interrupts", "median");
    assert_eq!([0, 1].map(|set| interrupts[set].as_f64().unwrap().round()), [0.0, 1.0]);
    // A GiB takes 512 tables of the last level on each replica.
    let tables = column(results, "vm.table-memory", "median")[0].as_f64().unwrap() / 4096.0 / 2.0;
    assert!((490.0..600.0).contains(&tables), "{tables} tables on each replica");
    let page = fs::read_to_string(page).unwrap();
    assert!(
        ["Scaling", "Latency", "Node matrix", "Counters of frames"].iter().all(|part| page.contains(part))
    );
}

#[test]
fn nodes_without_cores_or_memory_are_measured_where_they_can_be() {
    let machine = "--node 1:0 --node 1:256M --node 0:256M --timeout 600";
    let (_, report) = with_json(Run::new(&format!("bench frames.matrix detalloc vspace.fault {machine}")));
    assert_eq!(report["skipped"], json!([]));
    assert_eq!(column(&report["matrix"], "frames.matrix", "from_node"), json!([0, 0, 1, 1]));
    assert_eq!(column(&report["matrix"], "frames.matrix", "to_node"), json!([1, 2, 1, 2]));
    assert_eq!(column(&report["results"], "detalloc.shared", "cores"), json!([2]));
}

#[test]
fn linux_runs_the_same_program_and_both_are_counted() {
    let (_, report) = with_json(Run::new("bench vm.null-call --vs linux --count-instructions --timeout 600"));
    let column = |key| column(&report["results"], "vm.null-call", key);
    assert_eq!(column("subject"), json!(["tutti", "linux"]));
    assert_eq!(column("unit"), json!(["instructions", "instructions"]));
    // The two clocks tick at different rates; a mistake there would be a factor of 32.
    for count in column("median").as_array().unwrap() {
        assert!((20.0..600.0).contains(&count.as_f64().unwrap()), "{count} instructions");
    }
}

#[test]
fn the_host_measures_peers_too() {
    let (table, report) = with_json(Run::new("bench --host heap.pair"));
    let subjects = column(&report["results"], "heap.pair", "subject");
    assert_eq!(subjects.as_array().unwrap()[..3], ["tutti", "mimalloc", "slabmalloc"]);
    assert!(table.contains("tutti / peer"));
}

#[test]
fn an_unknown_benchmark_is_refused_with_the_nearest() {
    Run::new("bench haep.pair --timeout 180").run().assert_refused("heap.pair");
    Run::new("bench heap.piar --host").run().assert_refused("heap.pair");
    Run::new("bench vm.mpa --vs linux --timeout 180").run().assert_refused("vm.map");
}
