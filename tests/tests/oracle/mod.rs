//! Linux as the oracle: the very file that ran on Tutti is run on the host, and has to print the same.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tutti_tests::Outcome;

/// The file of a program of usr/, once a run has made `run.py` build it.
pub fn built(name: &str) -> PathBuf {
    tutti_tests::root().join("target/artifacts").join(name)
}

/// Asserts that `outcome` is clean, and has the output that `program` gives on Linux.
#[track_caller]
pub fn assert_same_on_linux(outcome: &Outcome, program: &Path, arguments: &[&str], env: &[(&str, &str)]) {
    let mut command = Command::new("timeout");
    command.arg("120").arg(program).args(arguments).envs(env.iter().copied()).stdin(Stdio::null());
    let linux = command.output().expect("cannot run the program on the host");
    let [out, log] = [&linux.stdout, &linux.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(linux.status.success(), "on Linux it ended with {}:\n{out}{log}", linux.status);
    let lines = |bytes: &[u8]| -> Vec<String> {
        bytes.split_inclusive(|byte| *byte == b'\n').map(|line| line.escape_ascii().to_string()).collect()
    };
    let (ours, theirs) = (lines(&outcome.stdout), lines(&linux.stdout));
    for index in 0..ours.len().max(theirs.len()) {
        assert_eq!(ours.get(index), theirs.get(index), "line {} differs: Tutti, then Linux", index + 1);
    }
    assert!(!ours.is_empty(), "neither printed anything");
    outcome.assert_clean();
}
