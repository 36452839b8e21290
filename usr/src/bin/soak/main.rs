//! Keeps the memory system busy and audits it: `soak SECONDS SEED`.
//!
//! Children map, touch, protect, lock, move and unmap memory, and check it against a model. They fork, start programs,
//! send signals and use files, pipes and sockets, and now and then one takes all the memory there is. The kernel should
//! be booted with `fail-allocations=N`, which spares only this supervisor.
//!
//! So a child may be refused memory or die for lack of it, but may never see a wrong byte.
//! `soak --worker SEED` and `soak --hog SEED` repeat one child.

mod execs;
mod files;
mod forked;
mod hog;
mod model;
mod signals;
mod sockets;
mod worker;

use libc::*;
use std::time::{Duration, Instant};
use tutti_usr::child::{self, End};
use tutti_usr::machine::{self, Baseline};
use tutti_usr::memory::{Region, is_marked};
use tutti_usr::{cases, check, number, sys};

/// How long children are replaced as they end, before all are waited for and the machine is audited.
const ROUND: Duration = Duration::from_secs(3);
const AT_ONCE: usize = 6;
/// The status of a child that saw something wrong.
const WRONG: i32 = 99;

fn main() {
    machine::require_tutti("takes all of the machine's memory");
    match &tutti_usr::arguments()[..] {
        [flag, seed] if flag == "--worker" => as_child(|| worker::run(number("SEED", seed))),
        [flag, seed] if flag == "--hog" => as_child(|| hog::run(number("SEED", seed))),
        [flag, text] if flag == "--echo" => as_child(|| execs::echo(text)),
        [seconds, seed] => supervise(Duration::from_secs(number("SECONDS", seconds)), number("SEED", seed)),
        _ => tutti_usr::refuse("usage: soak SECONDS SEED"),
    }
}

/// A panic would abort, which is also how a child ends that was refused memory. So our own get a status.
fn as_child(work: impl FnOnce()) {
    std::panic::set_hook(Box::new(|panic| {
        if panic.location().is_some_and(|place| !place.file().contains("library/std")) {
            eprintln!("{panic}");
            sys::exit(WRONG);
        }
    }));
    work();
}

#[derive(Default)]
struct Tally {
    finished: u64,
    starved: u64,
    refused: u64,
    hogs: u64,
}

fn supervise(length: Duration, seed: u64) {
    println!("seed {seed}");
    let (mut random, mut tally) = (fastrand::Rng::with_seed(seed), Tally::default());
    let (own, start) = (Region::marked(64), Instant::now());
    child::prepare_for_exhaustion();
    let baseline = Baseline::now();
    while start.elapsed() < length && cases::status() == 0 {
        round(&mut random, &mut tally);
        baseline.check_roughly();
        check!(machine::agreed_digest().is_some() && is_marked(own.start, 0..64));
        let Tally { finished, starved, refused, hogs } = tally;
        println!(
            "{:5} s: {finished} workers finished, {starved} died for lack of memory, \
             {refused} could not start; {hogs} hogs; {} KiB above the baseline",
            start.elapsed().as_secs(),
            baseline.growth() >> 10,
        );
    }
    // If allocations fail so often that nobody gets far, nothing has been shown.
    check!(tally.finished > 0);
    std::process::exit(cases::status())
}

/// One child of each round is a hog, which starts when the others are under way.
fn round(random: &mut fastrand::Rng, tally: &mut Tally) {
    let (start, mut hog_started) = (Instant::now(), false);
    let mut running: Vec<(i32, &str, u64)> = Vec::with_capacity(AT_ONCE);
    loop {
        while running.len() < AT_ONCE && (start.elapsed() < ROUND || !hog_started) {
            let hog = !hog_started && start.elapsed() > ROUND / 3;
            let (role, seed) = (if hog { "--hog" } else { "--worker" }, random.u64(..));
            match child::start_self(&[role, &seed.to_string()]) {
                Ok(id) => running.push((id, role, seed)),
                Err(ENOMEM) => {
                    tally.refused += 1;
                    break;
                }
                Err(errno) => panic!("spawn failed with errno {errno}"),
            }
            hog_started |= hog;
        }
        let (id, end) = match child::reap(-1, 0) {
            Err(ECHILD) if running.is_empty() => return,
            answer => answer.expect("wait4").expect("a child"),
        };
        let Some(index) = running.iter().position(|child| child.0 == id) else {
            // It is a fork whose parent has died.
            check!(end == End::Exited(0) || forked::has_starved(end));
            continue;
        };
        let (_, role, seed) = running.swap_remove(index);
        let starved = forked::has_starved(end);
        match end {
            _ if !starved && end != End::Exited(0) => {
                cases::fail(format_args!("{role} {seed} ended with {end}"))
            }
            _ if role == "--hog" => tally.hogs += 1,
            _ if starved => tally.starved += 1,
            _ => tally.finished += 1,
        }
    }
}
