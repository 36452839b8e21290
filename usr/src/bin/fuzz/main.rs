//! Makes system calls with random arguments: `fuzz CALLS [SEED]`. The kernel has to survive them.
//!
//! Children make the calls, a batch each, since a call may kill or block its maker. Several run at once and meet on the
//! same files, addresses and keys. A batch's choices depend only on its seed, which is `SEED` plus its number, and on
//! what the kernel answers. `fuzz --batch SEED` makes one alone, and prints each call. With `fail-allocations=N` the
//! batches are also refused memory.
//!
//! It fails if the kernel has a call that `calls/` does not describe. Its report names those that never succeeded.
#![no_main]
#![expect(non_upper_case_globals, reason = "libc's call numbers are matched by their own names")]

mod arguments;
mod batch;
mod calls;
mod kinds;
mod ledger;
mod litter;

use ledger::Ledger;
use libc::*;
use std::time::{Duration, Instant, SystemTime};
use tutti_usr::machine::{self, Baseline};
use tutti_usr::memory::{MIB, READ_WRITE, Region, is_marked};
use tutti_usr::{call, cases, check, child, expect, number, sys};

const AT_ONCE: usize = 5;
/// After so many batches, all that they have left is removed.
const BATCHES_A_ROUND: u64 = 48;
/// A batch that takes longer is taken to be stopped, or blocked for good.
const PATIENCE: Duration = Duration::from_secs(8);

/// Rust's own start would map a stack for signals, and complain aloud whenever that is refused.
#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    machine::require_tutti("makes system calls at random");
    // SAFETY: the name ends with a zero.
    if unsafe { if_nametoindex(c"eth0".as_ptr()) } != 0 {
        tutti_usr::refuse("this runs only without a network card, because it sends to random addresses");
    }
    let clock = || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64);
    match &tutti_usr::arguments()[..] {
        [flag, seed] if flag == "--supervised" => batch::run(number("SEED", seed), false),
        [flag, seed] if flag == "--batch" => {
            Ledger::create();
            batch::run(number("SEED", seed), true)
        }
        // What a batch starts when it gets `spawn` or `execve` right.
        [flag, ..] if flag == "--exit" => {}
        [calls] => supervise(number("CALLS", calls), clock()),
        [calls, seed] => supervise(number("CALLS", calls), number("SEED", seed)),
        _ => tutti_usr::refuse("usage: fuzz CALLS [SEED]"),
    }
    cases::status()
}

fn supervise(wanted: u64, seed: u64) {
    println!("seed {seed}");
    for number in ledger::numbers().filter(|&number| !calls::is_known(number)) {
        if sys::call(number as usize, &[usize::MAX; 6]) != Err(ENOSYS) {
            cases::fail(format_args!("the kernel has call {number}, which the fuzzer does not know"));
        }
    }
    let (ledger, own, start) = (Ledger::create(), Region::marked(64), Instant::now());
    // Batches make themselves real-time threads, and send signals astray.
    call!(SYS_sched_setscheduler, 0, SCHED_FIFO | SCHED_RESET_ON_FORK, &99).expect("sched_setscheduler");
    call!(SYS_rt_sigprocmask, SIG_BLOCK, &u64::MAX, 0, 8).expect("sigprocmask");
    child::prepare_for_exhaustion();
    let (baseline, mut next, mut overdue) = (Baseline::now(), seed, 0);
    while ledger.made() < wanted && cases::status() == 0 {
        // Files may come to fill all other memory, and removing them takes some.
        let reserve = Region::with(2 * MIB, READ_WRITE, MAP_POPULATE).expect("mmap");
        overdue += round(&mut next, || ledger.made() < wanted);
        drop(reserve);
        litter::remove();
        println!(
            "{:5} s: {} calls before batch {next}; {overdue} batches overdue; {} KiB above the baseline",
            start.elapsed().as_secs(),
            ledger.made(),
            baseline.growth() >> 10,
        );
    }
    baseline.check_roughly();
    check!(is_marked(own.start, 0..64));
    expect!(machine::agreed_digest().is_some(), true);
    println!("never made: {:?}", ledger.select(|made, _| made == 0));
    println!("never successful: {:?}", ledger.select(|made, successes| made > 0 && successes == 0));
    println!("{} calls, of which {} succeeded", ledger.made(), ledger.successes());
}

/// Runs batches, from the seed `next` on, and leaves no process. Returns how many it had to kill.
fn round(next: &mut u64, wants_more: impl Fn() -> bool) -> u64 {
    let mut running: Vec<(i32, Instant)> = Vec::with_capacity(AT_ONCE);
    let (mut left, mut overdue) = (BATCHES_A_ROUND, 0);
    loop {
        while running.len() < AT_ONCE && left > 0 && wants_more() {
            match child::start_self(&["--supervised", &next.to_string()]) {
                Ok(id) => running.push((id, Instant::now())),
                // Another batch has all the memory for the moment, or files have.
                Err(ENOMEM | EAGAIN) => break,
                Err(errno) => panic!("spawn failed with errno {errno}"),
            }
            (*next, left) = (next.wrapping_add(1), left - 1);
        }
        if running.is_empty() {
            break;
        }
        _ = call!(SYS_rt_sigtimedwait, &(1u64 << (SIGCHLD - 1)), 0, &[0, 100_000_000u64], 8);
        // The batches' orphans come here too.
        while let Ok(Some((id, _))) = child::reap(-1, WNOHANG | __WALL) {
            running.retain(|batch| batch.0 != id);
        }
        for (id, _) in running.extract_if(.., |(_, since)| since.elapsed() > PATIENCE) {
            child::kill(id);
            overdue += 1;
        }
    }
    // If the kernel has lost one, this is where the run times out.
    _ = call!(SYS_kill, -1, SIGKILL);
    while child::reap(-1, __WALL).is_ok() {}
    overdue
}
