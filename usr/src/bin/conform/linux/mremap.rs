//! `mremap`.

use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![shrink, grow_in_place, grow_by_moving, fixed, keep_growing, bad_arguments];

const TO: i32 = MREMAP_MAYMOVE | MREMAP_FIXED;

fn remap(address: usize, old_pages: usize, new_pages: usize, flags: i32, target: usize) -> Answer {
    call!(SYS_mremap, address, old_pages * PAGE, new_pages * PAGE, flags, target)
}

fn shrink() {
    let region = Region::marked(5);
    expect!(remap(region.start, 5, 5, 0, 0), Ok(region.start));
    expect!(remap(region.start, 4, 3, MREMAP_MAYMOVE, 0), Ok(region.start));
    expect!(call!(SYS_mremap, region.start, 3 * PAGE - 1, PAGE + 1, 0), Ok(region.start));
    expect!(region.rights(), "ww..w");
    check!(is_marked(region.start, 0..2));
}

fn grow_in_place() {
    let region = Region::marked(6);
    expect!(unmap(region.page(2), 3 * PAGE), Ok(0));
    expect!(protect(region.start, 2 * PAGE, PROT_READ), Ok(0));
    expect!(remap(region.start, 2, 6, 0, 0), Err(ENOMEM));
    expect!(remap(region.start, 2, 4, 0, 0), Ok(region.start));
    expect!(region.rights(), "rrrr.w");
    check!(is_marked(region.start, 0..2) && is_zero(region.page(2), 2 * PAGE));
}

fn grow_by_moving() {
    let region = Region::marked(4);
    let start = remap(region.page(1), 2, 5, MREMAP_MAYMOVE, 0).expect("mremap");
    let moved = Region { start, bytes: 5 * PAGE };
    expect!(region.rights(), "w..w");
    expect!(moved.rights(), "wwwww");
    check!(is_marked(moved.start - PAGE, 1..3) && is_zero(moved.page(2), 3 * PAGE));
}

fn fixed() {
    let (source, target) = (Region::marked(5), Region::new(6));
    target.pages().for_each(|page| poke(page, 9));
    expect!(protect(source.start, 2 * PAGE, PROT_READ), Ok(0));
    expect!(remap(source.start, 2, 3, TO, target.start), Ok(target.start));
    expect!(remap(source.page(2), 3, 1, TO, target.page(4)), Ok(target.page(4)));
    expect!(source.rights(), ".....");
    expect!(target.rights(), "rrrwww");
    expect!(target.pages().map(peek).collect::<Vec<_>>(), [!0, !1, 0, 9, !2, 9]);
}

/// What `realloc` does to a large block, with some pages never touched.
fn keep_growing() {
    let (mut start, mut pages) = (map(0, PAGE, READ_WRITE, 0).expect("mmap"), 1);
    while pages < 2000 {
        mark(start, pages / 3..pages);
        start = remap(start, pages, pages * 3, MREMAP_MAYMOVE, 0).expect("mremap");
        check!(is_marked(start, 0..pages));
        expect!(peek(start + (pages * 3 - 1) * PAGE), 0);
        pages *= 3;
    }
    expect!(unmap(start, pages * PAGE), Ok(0));
}

fn bad_arguments() {
    let region = Region::marked(8);
    expect!(protect(region.page(2), PAGE, PROT_READ), Ok(0));
    expect!(unmap(region.page(4), PAGE), Ok(0));
    expect!(remap(region.start + 1, 1, 1, 0, 0), Err(EINVAL));
    expect!(remap(region.start, 1, 0, 0, 0), Err(EINVAL));
    expect!(remap(region.start, 0, 1, MREMAP_MAYMOVE, 0), Err(EINVAL));
    expect!(remap(region.start, 1, 2, 0x100, 0), Err(EINVAL));
    expect!(remap(region.start, 1, 1, MREMAP_FIXED, region.page(4)), Err(EINVAL));
    expect!(remap(region.start, 1, 1, TO, region.page(4) + 1), Err(EINVAL));
    expect!(remap(region.start, 2, 2, TO, region.page(1)), Err(EINVAL));
    expect!(remap(region.start, 1, 1, TO, KERNEL), Err(EINVAL));
    expect!(remap(region.page(4), 1, 2, MREMAP_MAYMOVE, 0), Err(EFAULT));
    expect!(remap(region.page(4), 1, 1, 0, 0), Err(EFAULT));
    expect!(remap(region.page(3), 3, 4, MREMAP_MAYMOVE, 0), Err(EFAULT));
    expect!(remap(region.page(1), 2, 4, MREMAP_MAYMOVE, 0), Err(EFAULT));
    expect!(region.rights(), "wwrw.www");
    check!(is_marked(region.start, 0..4));
}
