//! Measures the libraries on the host's threads, beside their peers, and prints records.
//!
//! Usage: `tutti-bench [--list] [--commit=TEXT] [NAME...]`. `./run.py bench --host` is the usual way in.

mod frames;
mod heap;
mod replicas;

use std::process::ExitCode;
use tutti_bench::workloads::{detalloc, vspace};
use tutti_bench::{Bench, Selection, Threads};

type Family = (&'static [&'static str], fn(&Bench<'_>));

const FAMILIES: &[Family] = &[
    (frames::NAMES, frames::run),
    (heap::NAMES, heap::run),
    (detalloc::NAMES, replicas::detalloc),
    (vspace::NAMES, replicas::vspace),
];

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("tutti-bench: error: {message}");
            ExitCode::from(2)
        }
    }
}

fn run() -> Result<(), String> {
    let names = FAMILIES.iter().flat_map(|(names, _)| names.iter().copied());
    let (mut commit, mut words) = (String::new(), Vec::new());
    for argument in std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into_owned()) {
        if argument == "--list" {
            names.for_each(|name| println!("{name}"));
            return Ok(());
        }
        match argument.strip_prefix("--commit=") {
            Some(text) => commit = text.into(),
            None => words.push(argument),
        }
    }
    let words = if words.is_empty() { "all".into() } else { words.join(",") };
    let selection = Selection(&words);
    if let Some(word) = selection.unknown(names) {
        return Err(format!("unknown benchmark '{word}'; --list shows them"));
    }
    let threads = Threads::new(&commit, None).map_err(|error| format!("cannot find the cores: {error}"))?;
    let bench = Bench::new(&threads, selection).map_err(|error| error.0)?;
    bench.begin();
    FAMILIES.iter().filter(|(names, _)| selection.includes_any(names)).for_each(|(_, run)| run(&bench));
    bench.end();
    Ok(())
}
