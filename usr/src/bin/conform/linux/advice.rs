//! `madvise`.

use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{cases, check, expect};

pub const CASES: &[Case] = cases![dont_need, free, hints_keep_contents, bad_arguments];

fn dont_need() {
    let region = Region::marked(6);
    expect!(protect(region.page(2), PAGE, PROT_READ), Ok(0));
    expect!(protect(region.page(3), PAGE, PROT_NONE), Ok(0));
    expect!(advise(region.page(1), 3 * PAGE + 1, MADV_DONTNEED), Ok(0));
    expect!(region.rights(), "wwr-ww");
    expect!(protect(region.page(3), PAGE, PROT_READ), Ok(0));
    check!(is_zero(region.page(1), 4 * PAGE));
    check!(is_marked(region.start, 0..1) && is_marked(region.start, 5..6));
}

/// The kernel may drop the contents or not, but a later write stays.
fn free() {
    let region = Region::marked(2);
    expect!(advise(region.start, region.bytes, MADV_FREE), Ok(0));
    check!([0, !0].contains(&peek(region.start)));
    poke(region.page(1), 5);
    expect!(peek(region.page(1)), 5);
}

fn hints_keep_contents() {
    let region = Region::marked(1100);
    let paging = [MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_HUGEPAGE, MADV_NOHUGEPAGE];
    for advice in paging.into_iter().chain([MADV_DONTFORK, MADV_DOFORK, MADV_DONTDUMP, MADV_DODUMP]) {
        expect!((advice, advise(region.start, region.bytes, advice)), (advice, Ok(0)));
        check!(is_marked(region.start, 0..1100));
    }
}

fn bad_arguments() {
    let region = Region::marked(3);
    expect!(unmap(region.page(1), PAGE), Ok(0));
    expect!(advise(region.start + 1, PAGE, MADV_DONTNEED), Err(EINVAL));
    expect!(advise(region.start, PAGE, 999), Err(EINVAL));
    expect!(advise(region.start, usize::MAX, MADV_DONTNEED), Err(EINVAL));
    expect!(advise(region.start, 0, MADV_DONTNEED), Ok(0));
    expect!(advise(region.page(1), PAGE, MADV_DONTNEED), Err(ENOMEM));
    expect!(advise(region.start, region.bytes, MADV_NORMAL), Err(ENOMEM));
    expect!(advise(KERNEL, PAGE, MADV_DONTNEED), Err(ENOMEM));
    check!(is_marked(region.start, 0..1));
    // The error does not spare the parts that are mapped.
    expect!(advise(region.start, region.bytes, MADV_DONTNEED), Err(ENOMEM));
    expect!((peek(region.start), peek(region.page(2))), (0, 0));
}
