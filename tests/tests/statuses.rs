//! Each way in which a run can go wrong gives its own status, and says what happened.

use std::process::Command;

use tutti_tests::Run;

#[test]
fn a_panic_gives_123_and_a_backtrace_with_names_and_lines() {
    let outcome = Run::new("--nodes 2").cmd("test=panic").run();
    outcome.assert_status(123).assert_log("the kernel panicked");
    let backtrace = outcome.log.split_once("#0 kernel+0x").expect("no backtrace").1;
    let ours = backtrace.lines().filter(|line| line.contains(" at kernel/src/") && line.contains(".rs:"));
    assert!(ours.count() >= 2, "too few frames with a file and line");
    assert!(backtrace.contains("tutti_kernel::"), "no function is named");
}

#[test]
fn a_triple_fault_gives_123() {
    Run::new("").cmd("test=triple-fault").run().assert_status(123).assert_log("triple fault");
}

#[test]
fn a_hang_gives_124() {
    // A slow boot would time out too; the kernel's log shows that it got further than that.
    let outcome = Run::new("--cores 1").cmd("test=hang").timeout(25).run();
    outcome.assert_status(124).assert_log("] INFO ").assert_log("timed out after 25 s");
}

#[test]
fn a_failure_of_qemu_gives_125_with_its_reason() {
    let outcome = Run::new("").arg("--qemu-settings=-device no-such-device").run();
    outcome.assert_status(125).assert_log("'no-such-device' is not a valid device").assert_log("QEMU failed");
}

#[test]
fn an_unknown_kernel_test_gives_2_and_the_nearest() {
    Run::new("").cmd("test=panik").run().assert_refused("panic");
}

#[test]
fn an_unknown_key_gives_2_and_the_nearest() {
    Run::new("").cmd("resreve=1M").run().assert_refused("reserve");
}

#[test]
fn a_reserve_that_cannot_be_had_gives_2() {
    Run::new("").cmd("reserve=100G").run().assert_refused("reserve");
}

#[test]
fn too_little_memory_gives_2() {
    Run::new("--memory 8M").run().assert_refused("too little memory");
    // Enough for the firmware, so this time it is the guest that has to notice.
    Run::new("--nodes 16 --cores 16 --memory 64M").run().assert_refused("memory");
}

#[test]
fn gdb_stops_in_the_kernel_with_its_symbols() {
    if Command::new("gdb").arg("--version").output().is_err() {
        return tutti_tests::skip("gdb is not installed");
    }
    let mut running = Run::new("--gdb").start();
    let attach = running.wait_for("attach with: ");
    let script = format!("timeout 120 {attach} -batch -ex 'info symbol $pc' -ex 'bt 5' -ex detach");
    let gdb = Command::new("sh").args(["-c", &script]).output().expect("cannot run gdb");
    let said = String::from_utf8_lossy(&gdb.stdout);
    eprintln!("{said}{}", String::from_utf8_lossy(&gdb.stderr));
    assert!(said.contains(" in section .text"), "the symbols are not where the kernel is");
    assert!(said.contains(" at kernel/src/"), "no source line");
    running.finish().assert_clean();
}
