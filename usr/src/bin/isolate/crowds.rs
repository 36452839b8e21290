//! Many processes and many threads.

use crate::{Role, sleep_for_ever, start, without_leak};
use libc::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::child::End::{Exited, Killed};
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, child, cores, expect, sys};

pub const CASES: &[Case] = cases![processes_at_once, processes_in_turn, threads_on_few_cores];
pub const ROLES: &[Role] = &[("chain", chain), ("linger", linger)];

/// Holds memory of its own while it waits for the rest of the chain, so all links are alive together.
fn chain(links: usize) {
    let region = Region::new(32);
    region.pages().for_each(|page| poke(page, links as u64));
    let rest = links == 1 || crate::ending("chain", links - 1) == Exited(links as i32 - 1);
    let intact = region.pages().all(|page| peek(page) == links as u64);
    sys::exit(if rest && intact { links as i32 } else { 0 })
}

fn linger(_: usize) {
    let _held = Region::marked(32);
    sleep_for_ever();
}

fn processes_at_once() {
    without_leak(|| {
        expect!(crate::ending("chain", 64), Exited(64));
        let siblings: Vec<_> = (0..64).map(|_| start("linger", 0)).collect();
        expect!(child::reap(-1, WNOHANG), Ok(None));
        siblings.iter().copied().for_each(child::kill);
        check!(siblings.into_iter().map(child::wait).all(|end| end == Killed(SIGKILL)));
    });
}

/// Most are `bare`, which has to be beside this program, or in the boot archive.
fn processes_in_turn() {
    let path = std::path::PathBuf::from(std::env::args().next().expect("argv[0]")).with_file_name("bare");
    let bare = path.to_str().expect("made from a string");
    let begin = |number: usize| match number % 25 {
        0 => start("exit", number % 3),
        _ => child::start(&[bare, "one", "two"][..=number % 3]).expect("cannot start `bare`; add it"),
    };
    without_leak(|| {
        for first in (0..1000).step_by(4) {
            let batch = [0, 1, 2, 3].map(|index| first + index);
            expect!(batch.map(begin).map(child::wait), batch.map(|number| Exited(number as i32 % 3)));
        }
    });
}

fn threads_on_few_cores() {
    const THREADS: usize = 256;
    let all = cores::allowed();
    let few = &all[..all.len().min(4)];
    let (together, total, strays) = (Barrier::new(THREADS), Mutex::new(0), AtomicUsize::new(0));
    cores::confine(few);
    thread::scope(|scope| {
        let work = || {
            together.wait();
            for _ in 0..10 {
                let own = Region::marked(1);
                *total.lock().expect("lock") += 1;
                expect!(call!(SYS_sched_yield), Ok(0));
                strays.fetch_add((!few.contains(&cores::current().0)).into(), SeqCst);
                check!(is_marked(own.start, 0..1));
            }
            together.wait();
        };
        for _ in 0..THREADS {
            thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, work).expect("spawn");
        }
    });
    cores::confine(&all);
    expect!((total.into_inner().expect("lock"), strays.into_inner()), (THREADS * 10, 0));
}
