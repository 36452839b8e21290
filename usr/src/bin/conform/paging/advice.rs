//! Advice that has an effect.

use super::*;
use std::sync::atomic::AtomicU64;
use tutti_usr::cases::Case;
use tutti_usr::sys::Word;
use tutti_usr::{check, expect};

pub const CASES: &[Case] = cases![
    data_comes_back_from_the_file,
    zeroed_data_comes_back_as_zeroes,
    populate,
    populate_refuses,
    done_or_refused,
    long_ranges_with_holes
];

#[repr(align(4096))]
struct Pages(#[expect(dead_code, reason = "it is used by its address")] [AtomicU64; 1024]);

fn data_comes_back_from_the_file() {
    static DATA: Pages = Pages([const { AtomicU64::new(0x5eed) }; 1024]);
    static CONSTANT: [u64; 1024] = [0xc0de; 1024];
    let start = (&DATA).word();
    for _ in 0..2 {
        mark(start, 0..2);
        expect!(advise(start, PAGE, MADV_DONTNEED), Ok(0));
        check!((start..start + PAGE).step_by(8).all(|word| peek(word) == 0x5eed) && is_marked(start, 1..2));
    }
    for advice in [MADV_FREE, MADV_WIPEONFORK] {
        expect!(advise(start, PAGE, advice), Err(EINVAL));
    }
    // A write as the first touch keeps the rest of the page.
    expect!(advise(start, PAGE, MADV_DONTNEED), Ok(0));
    increment(start);
    expect!((peek(start), peek(start + 8)), (0x5eee, 0x5eed));

    let constant = (&CONSTANT).word().next_multiple_of(PAGE);
    let code = data_comes_back_from_the_file as fn() as usize & !(PAGE - 1);
    for page in [constant, code] {
        expect!(advise(page, PAGE, MADV_DONTNEED), Ok(0));
    }
    expect!((peek(constant), rights(constant, 1)), (0xc0de, "r".into()));
}

fn zeroed_data_comes_back_as_zeroes() {
    static ZEROED: Pages = Pages([const { AtomicU64::new(0) }; 1024]);
    let start = (&ZEROED).word();
    mark(start, 0..2);
    expect!(advise(start, 2 * PAGE, MADV_DONTNEED), Ok(0));
    check!(is_zero(start, 2 * PAGE));
}

fn populate() {
    let region = small(4096);
    taking_no_memory(|| expect!(advise(region.page(1), region.bytes - PAGE, MADV_POPULATE_READ), Ok(0)));
    expect!(runs_of(&region), [-ENOENT, -EFAULT]);
    poke(region.page(2), 7);
    expect!(advise(region.start, 4 * PAGE, MADV_POPULATE_WRITE), Ok(0));
    expect!(nodes_of(&region).iter().position(|node| *node < 0), Some(4));
    expect!(peek(region.page(2)), 7);
}

fn populate_refuses() {
    let region = small(4);
    expect!(protect(region.start, PAGE, PROT_NONE), Ok(0));
    expect!(protect(region.page(1), PAGE, PROT_READ), Ok(0));
    expect!(unmap(region.page(3), PAGE), Ok(0));
    let each = |advice| Vec::from_iter(region.pages().map(|page| advise(page, PAGE, advice)));
    expect!(each(MADV_POPULATE_READ), [Err(EINVAL), Ok(0), Ok(0), Err(ENOMEM)]);
    expect!(each(MADV_POPULATE_WRITE), [Err(EINVAL), Err(EINVAL), Ok(0), Err(ENOMEM)]);
    expect!(protect(region.page(2), PAGE, PROT_WRITE), Ok(0));
    expect!([MADV_POPULATE_READ, MADV_POPULATE_WRITE].map(|advice| each(advice)[2]), [Err(EINVAL), Ok(0)]);
    expect!(advise(KERNEL, PAGE, MADV_POPULATE_READ), Err(ENOMEM));
}

/// Tutti refuses to collapse. It may not report success without the effect.
fn done_or_refused() {
    const COLLAPSE: i32 = 25;
    let region = aligned(1);
    poke(region.start, 1);
    check!(advise(region.start, LARGE, COLLAPSE).is_err() || resident(region.page(511), 1) == "#");
    expect!(advise(region.start, PAGE, MADV_REMOVE), Err(EINVAL));
}

/// Tutti takes a range of many pages in stretches, which must not show.
fn long_ranges_with_holes() {
    const PAGES: usize = 10_000;
    let region = small(PAGES);
    let ends = || [region.start, region.page(PAGES - 1)];
    expect!(advise(region.start, region.bytes, MADV_POPULATE_READ), Ok(0));
    expect!(protect(region.start, region.bytes, PROT_READ), Ok(0));
    expect!(ends().map(|page| rights(page, 1)), ["r", "r"]);
    expect!(protect(region.start, region.bytes, READ_WRITE), Ok(0));
    ends().into_iter().for_each(increment);
    expect!(unmap(region.page(5), PAGE), Ok(0));
    expect!(advise(region.start, region.bytes, MADV_DONTNEED), Err(ENOMEM));
    expect!(ends().map(peek), [0, 0]);
    expect!(protect(region.start, region.bytes, PROT_READ), Err(ENOMEM));
}
