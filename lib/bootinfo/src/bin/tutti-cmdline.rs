//! Checks a kernel command line on the host, so that a typo is not first seen on a server's console.

use std::process::ExitCode;
use tutti_bootinfo::CommandLine;

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    match CommandLine::parse(&words.join(" ")).1 {
        None => ExitCode::SUCCESS,
        Some(error) => {
            eprintln!("{error}");
            ExitCode::from(2)
        }
    }
}
