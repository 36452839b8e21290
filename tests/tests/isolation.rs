//! A process that faults, races, exhausts memory or calls at random harms only itself.

mod oracle;

use oracle::{assert_same_on_linux, built};
use std::process::Command;
use tutti_tests::Run;

/// Little memory, since these tests fill it.
const SMALL: &str = "--nodes 4 --memory 128M --poison";

#[test]
fn faults_end_one_process_with_linux_statuses() {
    let groups = ["linux.faults", "linux.lifetimes", "linux.races"];
    // By its path, as a user's own program would be, it must still be able to spawn itself.
    Run::new("--norun --exec isolate").run().assert_status(0);
    let own = built("isolate");
    let outcome = Run::bios("--nodes 4 --poison").exec(&own, &groups).run();
    assert_same_on_linux(&outcome, &own, &groups, &[]);
    // The line that says why a process was killed gives the address that it tried.
    outcome.assert_log("0xffff800001000000");
}

#[test]
fn abort_in_the_first_program_gives_134() {
    let outcome = Run::bios("--nodes 4").cmd("log=error").exec("isolate", &["--play", "abort"]).run();
    outcome.assert_log("process 1 (isolate) killed by signal 6");
    let summary = outcome.assert_status(134).summary();
    assert_eq!((&summary["exit_status"], &summary["leaked_frames"]), (&134.into(), &0.into()));
}

#[test]
fn crowds_of_processes_and_threads_share_four_cores() {
    let outcome = Run::bios("--nodes 4 --cores 4 --add bare").exec("isolate", &["linux.crowds"]).run();
    assert_same_on_linux(&outcome, &built("isolate"), &["linux.crowds"], &[]);
}

#[test]
fn running_out_of_memory_is_survived() {
    Run::bios(SMALL).exec("isolate", &["exhaustion"]).run().assert_clean().assert_log("out of memory");
}

/// The fuzzer also fails if the kernel has a call that it does not know.
#[test]
fn random_calls_never_panic_or_hang_the_kernel() {
    let seed = std::env::var("TUTTI_SEED").unwrap_or("1".into());
    let outcome = Run::bios(SMALL)
        .cmd(&format!("fail-allocations=1000 seed={seed} log=error"))
        .exec("fuzz", &["100000", &seed])
        .timeout(400)
        .run();
    let report = outcome.assert_clean().text().lines().last().expect("a report");
    let (calls, _) = report.split_once(" calls").expect("a count");
    assert!(calls.parse::<u64>().expect("a count") >= 100_000);

    // Asked for no calls, it would do the host no harm even if it did not refuse.
    let on_linux = Command::new(built("fuzz")).args(["0", "1"]).output().expect("cannot run fuzz");
    assert_eq!(on_linux.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&on_linux.stderr).contains("only on Tutti"));
}
