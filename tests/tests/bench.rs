//! Benchmarks in the guest and on the host, and the way from a console to a report.

use std::fs;
use tutti_tests::{Run, Value, json, qemu10, scratch};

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
    // A GiB takes 512 tables of the last level, on the one node that uses it.
    let tables = column(results, "vm.table-memory", "median")[0].as_f64().unwrap() / 4096.0;
    assert!((490.0..600.0).contains(&tables), "{tables} tables");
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

/// The figure in `unit` that `subject` has for `benchmark`.
#[track_caller]
fn figure(report: &Value, benchmark: &str, subject: &str, unit: &str) -> f64 {
    let wanted =
        |each: &&Value| each["benchmark"] == benchmark && each["subject"] == subject && each["unit"] == unit;
    report["results"].as_array().unwrap().iter().find(wanted).expect("no such result")["median"]
        .as_f64()
        .unwrap()
}

#[test]
fn counts_hold_the_operations_of_both_kernels_and_nothing_of_the_harness() {
    let Some(_) = qemu10() else { return };
    let names = "frames.repeat vm.null-call vm.shootdown vm.walk";
    let run = Run::new(&format!("bench {names} --counted --vs linux --nodes 2 --cores 2 --timeout 600"));
    let (table, report) = with_json(run.cmd("log=warn"));
    assert_eq!((&report["problems"], &report["skipped"]), (&json!([]), &json!([])));
    assert!(table.contains("tutti log=warn") && table.contains("Linux 6.12"));
    let tutti = |benchmark, unit| figure(&report, benchmark, "tutti", unit);

    // A core's frame cache is its own, so any shared write here would be the harness's barrier.
    for benchmark in ["frames.repeat", "vm.null-call"] {
        assert_eq!(
            [tutti(benchmark, "shared-writes"), tutti(benchmark, "interrupts")],
            [0.0; 2],
            "{benchmark}"
        );
    }
    assert!((5.0..60.0).contains(&tutti("frames.repeat", "kernel-instructions")));
    for subject in ["tutti", "linux"] {
        let count = |benchmark, unit| figure(&report, benchmark, subject, unit);
        assert!((20.0..600.0).contains(&count("vm.null-call", "kernel-instructions")), "{subject}");
        // The one other core has used the page. Freeing a table may add an interrupt now and then.
        assert_eq!(count("vm.shootdown", "interrupts").round(), 1.0, "{subject}");
        assert!(count("vm.shootdown", "hottest-line-writes") >= 1.0, "{subject}");
    }
    assert!(table.contains("smp_call_function"), "Linux's writers have no names");
    // Linux has one copy of the 64 leaf tables, which is remote for one core of the two.
    assert!((45.0..55.0).contains(&figure(&report, "vm.walk", "linux", "remote-walk-percent")));
    assert!(tutti("vm.walk", "remote-walk-percent") <= 5.0);
    let tables = |subject| (figure(&report, "vm.walk-memory", subject, "bytes") / 4096.0 / 64.0).round();
    assert_eq!([tables("tutti"), tables("linux")], [2.0, 1.0]);
}

#[test]
fn a_real_program_gives_its_answer_and_is_counted() {
    let Some(_) = qemu10() else { return };
    let (_, report) =
        with_json(Run::new("bench apps.sqlite --counted --cores 1 --memory 512M --timeout 600"));
    assert_eq!(report["problems"], json!([]));
    // A transaction makes, writes and removes a journal.
    let instructions = figure(&report, "apps.sqlite", "tutti", "kernel-instructions");
    assert!((5e3..2e5).contains(&instructions), "{instructions} instructions");
}
