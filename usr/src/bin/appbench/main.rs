//! Gives Debian's programs a fixed piece of work each, checks the answer, and marks the work for the profiler's
//! plugin. The same binary runs on Linux and on Tutti.
//!
//! Usage: `appbench NAME...`, with whole names such as `apps.redis`. It prints records.

mod build;
mod commands;
mod memcached;
mod openmp;
mod redis;
mod server;
mod sqlite;
mod window;

use std::process::ExitCode;
use std::{env, fs, io};
use tutti_bench::{Bench, Selection, Threads};
use window::Window;

type Workload = fn(&Window) -> io::Result<()>;

const WORKLOADS: [(&str, Workload); 5] = [
    ("apps.redis", redis::run),
    ("apps.memcached", memcached::run),
    ("apps.sqlite", sqlite::run),
    ("apps.build", build::run),
    ("apps.openmp", openmp::run),
];

fn main() -> ExitCode {
    let find = |name: String| {
        let found = WORKLOADS.into_iter().find(|(known, _)| *known == name);
        found.unwrap_or_else(|| tutti_usr::refuse(format_args!("appbench: unknown benchmark '{name}'")))
    };
    let chosen: Vec<_> = tutti_usr::arguments().into_iter().map(find).collect();
    match run(&chosen) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("appbench: error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(chosen: &[(&str, Workload)]) -> io::Result<()> {
    let threads = Threads::new("", None)?;
    let bench = Bench::new(&threads, Selection("all")).map_err(|error| io::Error::other(error.0))?;
    bench.begin();
    for &(name, workload) in chosen {
        let window = Window { benchmark: name, cores: bench.cores().len() };
        in_own_folder(|| workload(&window)).map_err(|error| io::Error::other(format!("{name}: {error}")))?;
    }
    bench.end();
    Ok(())
}

/// The folder is in memory on either kernel.
fn in_own_folder(work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let folder = format!("/dev/shm/appbench-{}", std::process::id());
    fs::create_dir(&folder)?;
    env::set_current_dir(&folder)?;
    let outcome = work();
    env::set_current_dir("/")?;
    outcome.and(fs::remove_dir_all(folder))
}
