//! A guest has the host's programs, folders and streams, on Tutti as on Linux, and changes only `--output`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tutti_tests::{Run, TempDir, scratch};

const ODD: &str = "a b,c 'd' \"é\":f";

const SCRIPT: &str = r#"#!/usr/bin/env bash
set -e
echo "$0 [$1] $PATH"; pwd; cat here; cat "$2"/*; ls /data/many | wc -l
"$3"
head -c 300000 > /out/input; cat
echo changed >> here; echo changed > /data/*:f; rm -r /data/many; touch /usr/new /etc/new /tmp/new; cat here
cd /out
mkdir -p 'deep/é é/was a link' $'line\nbreak'; echo inside > 'deep/é é/was a link/file'
cp /data/*:f deep; printf '\xff' > $'\xff'; chmod 4751 $'\xff'; touch -d @1000000000 $'\xff'
ln -s "$2" absolute; ln -s ../../up relative; echo new > 'was a hard link'; echo new > 'was a link'
truncate -s 1T sparse; echo end >> sparse
echo failing >&2; exit 7
"#;

/// A current folder, two to share, and a program whose library lies in a fourth.
struct Host(TempDir);

impl Host {
    fn new() -> Self {
        let host = Self(scratch());
        for folder in ["current", "own", "data/many", "program", "libraries"] {
            fs::create_dir_all(host.at(folder)).unwrap();
        }
        for index in 0..1500 {
            host.write(&format!("data/many/{index:0200}"), "");
        }
        host.write("current/here", "here\n");
        host.write(&format!("own/{ODD}"), "own\n");
        host.write(&format!("data/{ODD}"), "data\n");
        host.write("current/the script", SCRIPT);
        fs::set_permissions(host.at("current/the script"), fs::Permissions::from_mode(0o755)).unwrap();
        host.write("word.c", "const char *word(void) { return \"library\"; }");
        host.write("main.c", "#include <stdio.h>\nconst char *word(void);\nint main(void) { puts(word()); }");
        host.gcc("-shared -fPIC word.c -o libraries/libword.so");
        host.gcc("main.c -Llibraries -lword -Wl,-rpath,$ORIGIN/../libraries -o program/word");
        host
    }

    fn at(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.at(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.at(name)).unwrap()
    }

    fn gcc(&self, words: &str) {
        assert!(
            Command::new("gcc").args(words.split(' ')).current_dir(self.0.path()).status().unwrap().success()
        );
    }

    fn run(&self, words: &str) -> Run {
        Run::new(words).in_folder(&self.at("current"))
    }
}

fn files_and_streams(kernel: &str) {
    let host = Host::new();
    let input: Vec<u8> =
        (0..1_000_000u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    fs::write(host.at("input"), &input).unwrap();
    // What an earlier guest may have left, to lead this one out of the folder.
    let out = host.at(ODD);
    fs::create_dir_all(out.join("deep/é é")).unwrap();
    symlink(host.at("own"), out.join("deep/é é/was a link")).unwrap();
    symlink(host.at("current/here"), out.join("was a link")).unwrap();
    fs::hard_link(host.at("current/here"), out.join("was a hard link")).unwrap();

    let [own, word] = ["own", "program/word"].map(|name| host.at(name).display().to_string());
    let flags = "--firmware bios --nodes 2 -i --share ../own --share ../data:/data --share ../program --share ../libraries";
    let run = host.run(&format!("--on {kernel} {flags} --output")).arg(&out);
    let outcome =
        run.stdin(File::open(host.at("input")).unwrap()).exec("./the script", &[ODD, &own, &word]).run();

    outcome.assert_status(7).assert_log("failing\n");
    let path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    let start =
        format!("./the script [{ODD}] {path}\n{}\nhere\nown\n1500\nlibrary\n", host.at("current").display());
    assert!(outcome.stdout == [start.as_bytes(), &input[300_000..], b"here\nchanged\n"].concat());

    assert_eq!([host.read("current/here"), host.read(&format!("data/{ODD}"))], ["here\n", "data\n"]);
    assert_eq!([1500, 1], ["data/many", "own"].map(|name| fs::read_dir(host.at(name)).unwrap().count()));
    assert!(!Path::new("/usr/new").exists() && !Path::new("/etc/new").exists());

    let text = |name: &str| fs::read_to_string(out.join(name)).unwrap();
    assert!(fs::read(out.join("input")).unwrap() == input[..300_000]);
    assert_eq!([text("deep/é é/was a link/file"), text(&format!("deep/{ODD}"))], ["inside\n", "changed\n"]);
    assert_eq!([text("was a link"), text("was a hard link")], ["new\n", "new\n"]);
    assert_eq!(fs::read_link(out.join("absolute")).unwrap(), host.at("own"));
    assert_eq!(fs::read_link(out.join("relative")).unwrap(), Path::new("../../up"));
    assert!(out.join("line\nbreak").is_dir());
    let odd =
        out.join(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"\xff")).metadata().unwrap();
    assert_eq!((odd.len(), odd.mode() & 0o7777, odd.mtime()), (1, 0o751, 1_000_000_000));
    let sparse = out.join("sparse").metadata().unwrap();
    assert!(sparse.len() == (1 << 40) + 4 && sparse.blocks() < 1000);
}

#[test]
fn files_and_streams_on_tutti() {
    files_and_streams("tutti");
}

#[test]
fn files_and_streams_on_linux() {
    files_and_streams("linux");
}

#[test]
fn late_input_wakes_its_reader_and_an_interrupted_run_still_delivers() {
    let host = Host::new();
    let (reader, mut writer) = std::io::pipe().unwrap();
    let script = "echo waiting >&2; read line; echo $line > /out/line; echo has it >&2; read line";
    let run = host.run("--firmware bios -i --output ../made/here").stdin(reader);
    let mut running = run.exec("sh", &["-c", script]).start();
    running.wait_for("waiting");
    writer.write_all(b"late\n").unwrap();
    running.wait_for("has it");
    running.interrupt();
    running.finish().assert_status(143);
    assert_eq!(host.read("made/here/line"), "late\n");
}

#[test]
fn output_that_cannot_be_read_fails_the_run() {
    let (folder, (reader, writer)) = (scratch(), std::io::pipe().unwrap());
    let file = folder.path().join("file");
    fs::write(&file, "never fetched").unwrap();
    let run = Run::bios("--cores 1 -i --output made").in_folder(folder.path()).stdin(reader);
    let mut running = run.exec("sh", &["-c", "mv file /out && echo moved >&2; cat"]).start();
    running.wait_for("moved");
    fs::remove_file(file).unwrap();
    drop(writer);
    running.finish().assert_status(123).assert_log("cannot deliver 'file' of /out");
}

#[test]
fn an_image_carries_a_dynamic_program_and_the_shared_folders() {
    let host = Host::new();
    let script = "word; cat /data/*:f; ls /data/many | wc -l; ls /etc/passwd here || echo no host";
    let run = host.run("image --format efi -o ../image --rehearse --timeout 180 --share ../data:/data");
    let run = run.arg("--share=../program:/usr/local/bin").arg("--share=../libraries:/usr/local/libraries");
    let run = ["cat", "ls", "wc"].iter().fold(run, |run, program| run.arg("--add").arg(program));
    let console = run.exec("sh", &["-c", script]).run().assert_status(0).stdout.clone();
    let console = String::from_utf8_lossy(&console);
    assert!(console.contains("library\r\ndata\r\n1500\r\n") && console.contains("no host"));
}

#[test]
fn a_missing_library_is_named() {
    let host = Host::new();
    fs::remove_file(host.at("libraries/libword.so")).unwrap();
    host.run("").exec("../program/word", &[]).run().assert_refused("needs libword.so");
}
