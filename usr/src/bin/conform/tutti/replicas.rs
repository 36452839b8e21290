//! The replicas of the address space, as a program can see them.

use super::resolve;
use libc::*;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::machine::{self, Baseline, agreed_digest};
use tutti_usr::memory::*;
use tutti_usr::{cases, check, cores, expect};

pub const CASES: &[Case] = cases![digests_follow_changes, one_page_one_frame, used_at_once_elsewhere];

fn digests_follow_changes() {
    expect!(tutti_abi::digests(&mut []), Ok(machine::core_of_each_node().len()));
    // The first call may itself touch new stack.
    agreed_digest();
    let empty = agreed_digest();
    let region = Region::new(1);
    let reserved = agreed_digest();
    poke(region.start, 1);
    let filled = agreed_digest();
    expect!(protect(region.start, PAGE, PROT_READ), Ok(0));
    let protected = agreed_digest();
    drop(region);
    expect!(agreed_digest(), empty);
    let all = [empty, reserved, filled, protected];
    expect!(all.iter().flatten().collect::<std::collections::BTreeSet<_>>().len(), 4);
}

/// All nodes fault on the same pages together. With two frames for a page, an increment would be lost.
fn one_page_one_frame() {
    let (cores, baseline) = (machine::core_of_each_node(), Baseline::now());
    for (step, advice) in [(PAGE, MADV_NOHUGEPAGE), (LARGE, MADV_HUGEPAGE)] {
        let region = Region::new(4096);
        expect!(advise(region.start, region.bytes, advice), Ok(0));
        let pages = || region.pages().step_by(step / PAGE);
        let arrived = AtomicUsize::new(0);
        let frames = cores::on_each(&cores, |_| {
            arrived.fetch_add(1, SeqCst);
            cores::spin_until(|| arrived.load(SeqCst) == cores.len());
            pages().for_each(increment);
            pages().map(|page| resolve(page).expect("resolve").physical).collect::<Vec<_>>()
        });
        check!(pages().all(|page| peek(page) == cores.len() as u64));
        check!(frames.iter().all(|seen| *seen == frames[0]));
        check!(agreed_digest().is_some());
    }
    baseline.check();
}

/// Each node in turn maps a page or makes it writable, and the others use it with no call in between that
/// would have brought their replicas up to date.
fn used_at_once_elsewhere() {
    let cores = machine::core_of_each_node();
    let (page, step) = (AtomicUsize::new(0), Barrier::new(cores.len()));
    cores::on_each(&cores, |node| {
        for round in 0..5 * cores.len() {
            let mine = round % cores.len() == node;
            let region = mine.then(|| Region::with(PAGE, PROT_READ, MAP_POPULATE).expect("mmap"));
            region.iter().for_each(|region| page.store(region.start, SeqCst));
            step.wait();
            let page = page.load(SeqCst);
            expect!(peek(page), 0);
            step.wait();
            check!(!mine || protect(page, PAGE, READ_WRITE).is_ok());
            step.wait();
            increment(page);
            step.wait();
            check!(!mine || peek(page) == cores.len() as u64);
        }
    });
}
