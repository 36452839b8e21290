//! Calls on another process's memory.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::{check, expect};

pub const CASES: &[Case] = cases![reading_and_writing, as_far_as_it_can, refusals, advice, release];

type Ranges<'a> = &'a [[usize; 2]];

fn transfer(number: i64, process: i32, own: Ranges, other: Ranges) -> Answer {
    call!(number, process, own, own.len(), other, other.len(), 0)
}

fn open_process(id: i32) -> Fd {
    Fd::from(call!(SYS_pidfd_open, id, 0)).expect("pidfd_open")
}

/// It is long enough to take several turns, and the two lists are cut at different places.
fn reading_and_writing() {
    const PAGES: usize = 1000;
    let (theirs, untouched, copy) = (small(PAGES), Region::marked(PAGES), small(PAGES));
    let halves = |region: &Region, cut| [[region.start, cut], [region.start + cut, region.bytes - cut]];
    let work = |child| {
        expect!(
            transfer(SYS_process_vm_readv, child, &halves(&copy, 5), &halves(&theirs, 9999)),
            Ok(copy.bytes)
        );
        check!(is_marked(copy.start, 0..PAGES));
        poke(copy.page(PAGES - 1), 7);
        let written =
            transfer(SYS_process_vm_writev, child, &halves(&copy, 0), &halves(&untouched, PAGE + 1));
        expect!(written, Ok(copy.bytes));
        // The child has got copies of the pages that it shared.
        check!(is_marked(untouched.start, 0..PAGES));
    };
    let last = || check!(is_marked(untouched.start, 0..PAGES - 1) && peek(untouched.page(PAGES - 1)) == 7);
    with_child(|| mark(theirs.start, 0..PAGES), work, last);
}

fn as_far_as_it_can() {
    let (own, fenced, open) = (std::process::id() as i32, Region::marked(3), Region::marked(3));
    expect!([protect(fenced.page(1), PAGE, PROT_READ), protect(fenced.page(2), PAGE, PROT_NONE)], [Ok(0); 2]);
    let (fenced, open) = ([[fenced.start + 8, 3 * PAGE - 8]], [[open.start, 3 * PAGE]]);
    for (number, into_fence, out_of_fence) in [
        (SYS_process_vm_readv, (&fenced, &open), (&open, &fenced)),
        (SYS_process_vm_writev, (&open, &fenced), (&fenced, &open)),
    ] {
        expect!(transfer(number, own, into_fence.0, into_fence.1), Ok(PAGE - 8));
        expect!(transfer(number, own, out_of_fence.0, out_of_fence.1), Ok(2 * PAGE - 8));
    }
}

fn refusals() {
    let (own, page) = (std::process::id() as i32, Region::marked(1));
    let good = [[page.start, 8]];
    for number in [SYS_process_vm_readv, SYS_process_vm_writev] {
        for (bad, errno) in
            [([PAGE, 8], EFAULT), ([usize::MAX, 8], EFAULT), ([page.start, usize::MAX], EINVAL)]
        {
            expect!(
                [transfer(number, own, &good, &[bad]), transfer(number, own, &[bad], &good)],
                [Err(errno); 2]
            );
        }
        expect!([transfer(number, -1, &good, &good), transfer(number, -1, &[], &good)], [Err(ESRCH), Ok(0)]);
        expect!(call!(number, own, &good, 1, &good, 1, 1), Err(EINVAL));
        expect!(call!(number, own, &good, 1, KERNEL, 1, 0), Err(EFAULT));
        in_child(|| {
            become_nobody();
            expect!(transfer(number, own, &good, &good), Err(EPERM));
        });
    }
}

fn advice() {
    let region = Region::marked(3);
    let work = |child| {
        let process = open_process(child);
        let advise =
            |ranges: Ranges, advice| call!(SYS_process_madvise, process.0, ranges, ranges.len(), advice, 0);
        let (mapped, hole) = ([region.start, 2 * PAGE], [region.page(2), PAGE]);
        expect!(
            [advise(&[mapped, hole], MADV_COLD), advise(&[hole], MADV_PAGEOUT)],
            [Ok(2 * PAGE), Err(ENOMEM)]
        );
        expect!(advise(&[mapped], MADV_DONTNEED), Err(EINVAL));
    };
    with_child(
        || expect!(unmap(region.page(2), PAGE), Ok(0)),
        work,
        || check!(is_marked(region.start, 0..2)),
    );
}

fn release() {
    let child = start_child(|| _ = call!(SYS_pause));
    let process = open_process(child);
    let release = |descriptor: i32| call!(SYS_process_mrelease, descriptor, 0);
    expect!([release(process.0), release(-1)], [Err(EINVAL), Err(EBADF)]);
    expect!(call!(SYS_kill, child, SIGKILL), Ok(0));
    // It may have ended already.
    check!([Ok(0), Err(ESRCH)].contains(&release(process.0)));
    expect!((child_status(child), release(process.0)), (SIGKILL, Err(ESRCH)));
}
