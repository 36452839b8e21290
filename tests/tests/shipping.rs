//! Tutti works away from this checkout: as a clone, as a `dist` archive, and as a dependency.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use tutti_tests::{Run, Value, root, scratch, skip};

/// Runs a tool that has to succeed, and gives what it printed.
#[track_caller]
fn output(command: &mut Command) -> String {
    let done = command.output().expect("cannot start it");
    assert!(done.status.success(), "{command:?}: {}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8_lossy(&done.stdout).trim_end().to_owned()
}

/// These tests see what was committed, not the work tree.
fn has_history() -> bool {
    let present = root().join(".git").exists();
    if !present {
        skip("this is not a git checkout");
    }
    present
}

#[test]
fn a_clone_at_an_awkward_path_runs_the_demo_and_profiles_a_host_program() {
    if !has_history() {
        return;
    }
    let clone = scratch();
    output(Command::new("git").args(["clone", "--quiet"]).arg(root()).arg(clone.path()));
    // Building `core` again would take minutes, and QEMU need not be fetched again.
    fs::create_dir(clone.path().join("target")).unwrap();
    for kept in ["target/sysroot", "target/qemu"].into_iter().filter(|kept| root().join(kept).exists()) {
        symlink(root().join(kept), clone.path().join(kept)).unwrap();
    }
    Run::at(clone.path(), "--nodes 2").run().assert_clean();
    let again = Run::at(clone.path(), "--norun -v").run();
    assert!(!again.assert_status(0).log.contains("cargo"), "something was built twice");
    if let Some(qemu) = tutti_tests::qemu10() {
        let profile = Run::at(clone.path(), "profile --timeout 180 --firmware bios --qemu").arg(qemu);
        let profile = profile.exec("/usr/bin/head", &["-n1", "README.md"]).run();
        let text = profile.assert_status(0).text();
        assert!(text.starts_with("# Tutti\n") && text.contains("Instructions by function"), "{text}");
    }
    assert_eq!(output(Command::new("git").args(["status", "--short"]).current_dir(clone.path())), "");
}

#[test]
fn a_dist_runs_with_only_python_and_qemu() {
    let place = scratch();
    let at = |name: &str| place.path().join(name);
    Run::new("dist -o").arg(at("t.tar.gz")).run().assert_status(0);
    output(Command::new("tar").args(["-xf", "t.tar.gz"]).current_dir(place.path()));

    fs::create_dir(at("bin")).unwrap();
    let python = output(Command::new("python3").args(["-c", "import sys; print(sys.executable)"]));
    symlink(python, at("bin/python3")).unwrap();
    symlink(tutti_tests::qemu(), at("bin/qemu-system-x86_64")).unwrap();
    let run = |words| Run::at(&at("tutti"), words).env("PATH", at("bin")).env("HOME", place.path());

    run("--nodes 2").run().assert_clean();

    let source = "#include <stdio.h>\nint main(int n, char **words) { puts(words[1]); return n; }\n";
    fs::write(at("echo.c"), source).unwrap();
    output(Command::new("gcc").args(["-static", "echo.c", "-o", "my é,cho"]).current_dir(place.path()));
    let echo = run("").exec(at("my é,cho"), &["a \"b\", 'é'", "", "--"]).run();
    assert_eq!(echo.assert_status(4).text(), "a \"b\", 'é'\n");

    fs::write(at("tutti/note"), "from the host\n").unwrap();
    assert_eq!(run("").exec("/usr/bin/cat", &["note"]).run().assert_clean().text(), "from the host\n");

    run("bench frames.repeat --cores 1 --timeout 180 --json").arg(at("bench.json")).run().assert_status(0);
    let bench: Value = serde_json::from_slice(&fs::read(at("bench.json")).unwrap()).unwrap();
    assert_eq!(bench["results"][0]["benchmark"], "frames.repeat");
    if let Some(qemu) = tutti_tests::qemu10() {
        // The script that starts that QEMU needs the usual tools.
        let profile =
            run("profile --timeout 180 --firmware uefi --qemu").arg(qemu).env("PATH", "/usr/bin:/bin").run();
        assert!(profile.assert_status(0).text().contains("Instructions by function"));
    }
    assert!(!at("tutti/target").exists(), "something was built or installed");
}

const OUTSIDE_MAIN: &str = r#"
use {tutti_detalloc as _, tutti_frames as _, tutti_heap as _, tutti_replicated as _};

fn main() {
    print!("{}", tutti_base::PageSize::Large.bytes());
}
"#;

#[test]
fn an_outside_crate_depends_on_the_libraries_by_git_url() {
    if !has_history() {
        return;
    }
    let outside = scratch();
    let mut manifest = String::from("[package]\nname = \"outside\"\nedition = \"2024\"\n[workspace]\n");
    for name in ["base", "detalloc", "frames", "heap", "replicated"] {
        manifest += &format!("[dependencies.tutti-{name}]\ngit = \"{}\"\n", file_url(root()));
    }
    fs::create_dir(outside.path().join("src")).unwrap();
    fs::write(outside.path().join("Cargo.toml"), manifest).unwrap();
    fs::write(outside.path().join("src/main.rs"), OUTSIDE_MAIN).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    assert_eq!(output(cargo.args(["run", "--target-dir=target"]).current_dir(outside.path())), "2097152");
}

fn file_url(path: &Path) -> String {
    let escape = |&byte: &u8| match byte {
        b'/' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    format!("file://{}", path.as_os_str().as_encoded_bytes().iter().map(escape).collect::<String>())
}
