//! The file system in memory. host.rs has the host's folders.

mod oracle;

use oracle::{assert_same_on_linux, built};
use std::fs::{self, File};
use std::io::{PipeReader, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use tutti_tests::Run;

#[test]
fn files_behave_as_on_linux() {
    let outcome = Run::bios("--nodes 3 --cores 4 --poison").exec("conform", &["files"]).run();
    assert_same_on_linux(&outcome, &built("conform"), &["files"], &[]);
}

#[test]
fn memory_runs_out_cleanly() {
    const BYTES: u64 = 160 << 20;
    const MANY_FOLDERS: usize = 200;
    let folder = tempfile::tempdir().unwrap();
    let large = File::create(folder.path().join("large")).unwrap();
    large.set_len(BYTES).unwrap();
    (0..BYTES).step_by(1 << 20).for_each(|offset| large.write_all_at(&offset.to_le_bytes(), offset).unwrap());
    for name in 0..MANY_FOLDERS {
        let one = folder.path().join(format!("many/{name}"));
        fs::create_dir_all(one.join("more")).unwrap();
        fs::write(one.join("file"), "text").unwrap();
        std::os::unix::fs::symlink("file", one.join("link")).unwrap();
    }
    let run = Run::bios("--node 2:96M --node 1:48M --poison -i --env CONFORM_LARGE_FILE=large");
    let run = run
        .arg("--env=CONFORM_MANY_FOLDERS=many")
        .arg("--env=CONFORM_PASSING_FOLDER=passing")
        .stdin(remove_once_read(folder.path().join("passing")));
    let outcome = run.in_folder(folder.path()).exec("conform", &["storage", "retried"]).run();
    outcome.assert_clean();
    assert!(!outcome.log.contains("skipped"));
}

/// Makes a folder, and an input that ends when that is gone again. It is more than any buffer on its way holds, so
/// the folder stays until the guest begins to read.
fn remove_once_read(folder: PathBuf) -> PipeReader {
    fs::create_dir_all(folder.join("c")).unwrap();
    for name in ["a", "b"] {
        fs::write(folder.join(name), name).unwrap();
    }
    let (reader, mut writer) = std::io::pipe().unwrap();
    std::thread::spawn(move || writer.write_all(&vec![0; 2 << 20]).and_then(|()| fs::remove_dir_all(folder)));
    reader
}
