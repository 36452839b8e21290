//! Threads that use a page while another takes it away.

use crate::{Role, SURVIVED, ending};
use libc::*;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::child::End::Killed;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, cores, expect, sys};

pub const CASES: &[Case] = cases![pointer_vanishes_in_a_call, old_rights_are_gone, old_frames_are_gone];
pub const ROLES: &[Role] =
    &[("use-after-unmap", use_after::<true>), ("use-after-protect", use_after::<false>)];

/// The first core, and a few of the others that are far apart.
fn places() -> Vec<usize> {
    let all = cores::allowed();
    let mut places = vec![all[0], all[1 % all.len()], all[all.len() / 2], all[all.len() - 1]];
    places.dedup();
    places.resize(places.len().max(2), all[0]);
    places
}

/// Goes on until the calls have both worked and failed many times, so the race has really been run.
fn pointer_vanishes_in_a_call() {
    // Nothing else in the process can be given this address while it is unmapped.
    const START: usize = 0x2100_0000_0000;
    let (worked, failed) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let (places, done) = (places(), AtomicBool::new(false));
    cores::on_each(&places, |index| {
        let mut rounds = 0;
        while !done.load(SeqCst) {
            if index == 0 {
                expect!(map(START, 2 * PAGE, READ_WRITE, MAP_FIXED), Ok(START));
                expect!(protect(START + PAGE, PAGE, READ_WRITE), Ok(0));
                std::thread::yield_now();
                expect!(protect(START + PAGE, PAGE, PROT_READ), Ok(0));
                expect!(unmap(START, 2 * PAGE), Ok(0));
                rounds += 1;
                done.store(rounds >= 200 && worked.load(SeqCst).min(failed.load(SeqCst)) >= 200, SeqCst);
                continue;
            }
            for answer in [
                call!(SYS_uname, START + PAGE - 200),
                call!(SYS_getrandom, START + 64, PAGE, 0),
                call!(SYS_futex, START, FUTEX_WAIT, 1)
                    .or_else(|errno| if errno == EAGAIN { Ok(0) } else { Err(errno) }),
            ] {
                check!(matches!(answer, Ok(_) | Err(EFAULT)));
                if answer.is_ok() { &worked } else { &failed }.fetch_add(1, SeqCst);
            }
        }
    });
}

/// A writer on the `core`-th core keeps a page in its TLB. It exits if a write works that began after the
/// other thread's call had returned.
fn use_after<const UNMAP: bool>(core: usize) {
    let (all, page, returned) = (cores::allowed(), Region::new(1), AtomicBool::new(false));
    cores::on_each(&[all[0], all[core]], |index| {
        if index == 0 {
            cores::yield_until(|| peek(page.start) > 1000);
            if UNMAP { unmap(page.start, PAGE) } else { protect(page.start, PAGE, PROT_READ) }
                .expect("revoke");
            returned.store(true, SeqCst);
            crate::sleep_for_ever();
        }
        loop {
            let too_late = returned.load(SeqCst);
            increment(page.start);
            if too_late {
                sys::exit(SURVIVED);
            }
        }
    });
}

fn old_rights_are_gone() {
    for core in 0..cores::allowed().len().min(8) {
        for role in ["use-after-unmap", "use-after-protect"] {
            expect!((role, core, ending(role, core)), (role, core, Killed(SIGSEGV)));
        }
    }
}

/// One thread replaces a page again and again, in every way there is. The others make no call between their
/// reads, so only a shootdown makes them see the new frame.
fn old_frames_are_gone() {
    const ROUNDS: u64 = 40;
    let (places, pages) = (places(), Region::new(2));
    let (page, aside) = (pages.page(0), pages.page(1));
    let (published, seen) = (AtomicU64::new(0), AtomicU64::new(0));
    cores::on_each(&places, |index| {
        for round in 1..=ROUNDS {
            if index > 0 {
                cores::spin_until(|| published.load(SeqCst) == round);
                expect!(peek(page), round);
                seen.fetch_add(1, SeqCst);
                continue;
            }
            let replace = || map(page, PAGE, READ_WRITE, MAP_FIXED);
            let relocate = || call!(SYS_mremap, page, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, aside);
            let replaced = match round % 4 {
                // The other threads map nothing by now, so the hole stays ours.
                0 => unmap(page, PAGE).and_then(|_| replace()),
                1 => advise(page, PAGE, MADV_DONTNEED),
                2 => relocate().and_then(|_| replace()),
                _ => replace(),
            };
            check!(replaced.is_ok());
            // Takes the frame that was just freed, which the page would otherwise get back.
            let _decoy = Region::marked(1);
            poke(page, round);
            published.store(round, SeqCst);
            cores::yield_until(|| seen.load(SeqCst) == round * (places.len() as u64 - 1));
        }
    });
}
