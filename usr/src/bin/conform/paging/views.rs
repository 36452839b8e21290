//! Showing the same pages at other addresses.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::{check, expect};

pub const CASES: &[Case] = cases![
    moving_out,
    moving_out_refuses,
    second_view,
    other_pages,
    other_pages_refuses,
    a_part_that_came_back_moves_with_the_rest,
    residence_is_the_objects
];

const OUT: i32 = MREMAP_MAYMOVE | MREMAP_DONTUNMAP;

fn marked_file(pages: usize) -> (Fd, Region) {
    let file = Fd::from(call!(SYS_memfd_create, c"views", 0)).expect("memfd_create");
    expect!(call!(SYS_ftruncate, file.0, pages * PAGE), Ok(0));
    let start = call!(SYS_mmap, 0, pages * PAGE, READ_WRITE, MAP_SHARED, file.0, 0).expect("mmap");
    mark(start, 0..pages);
    (file, Region { start, bytes: pages * PAGE })
}

/// Anonymous memory and a file.
fn both_kinds(pages: usize) -> [Region; 2] {
    [shared_marked(pages), marked_file(pages).1]
}

fn remapped(start: usize, old_bytes: usize, bytes: usize, flags: i32, target: usize) -> Region {
    Region { start: call!(SYS_mremap, start, old_bytes, bytes, flags, target).expect("mremap"), bytes }
}

fn moving_out() {
    taking_no_memory(|| {
        let (region, target) = (Region::marked(700), small(600));
        expect!(call!(SYS_mlock, region.start, region.bytes), Ok(0));
        let moved =
            call!(SYS_mremap, region.page(50), target.bytes, target.bytes, OUT | MREMAP_FIXED, target.start);
        expect!(moved, Ok(target.start));
        check!(is_marked(target.start - 50 * PAGE, 50..650) && is_marked(region.start, 650..700));
        expect!(resident(region.page(49), 3), "#..");
        check!(is_zero(region.page(649), PAGE));
        // The lock has gone with the pages.
        let discarded = [region.page(50), target.start].map(|page| advise(page, PAGE, MADV_DONTNEED));
        expect!(discarded, [Ok(0), Err(EINVAL)]);
    });
    for region in both_kinds(3) {
        // The hint is taken already.
        let moved = remapped(region.start, PAGE, PAGE, OUT, region.page(2));
        check!(is_marked(moved.start, 0..1) && is_marked(region.start, 0..3));
    }
}

fn moving_out_refuses() {
    let region = Region::marked(2);
    let attempts =
        [(PAGE, MREMAP_DONTUNMAP, 0), (2 * PAGE, OUT, 0), (PAGE, OUT, 1), (PAGE, OUT, region.start)];
    for (bytes, flags, target) in attempts {
        expect!(call!(SYS_mremap, region.start, PAGE, bytes, flags, target), Err(EINVAL));
    }
}

fn second_view() {
    for region in both_kinds(4) {
        let view = remapped(region.page(1), 0, 3 * PAGE, MREMAP_MAYMOVE, 0);
        check!(is_marked(view.start - PAGE, 1..4));
        poke(view.start, 7);
        expect!(peek(region.page(1)), 7);
        expect!(call!(SYS_mremap, region.start, 0, PAGE, 0), Err(ENOMEM));
        drop(region);
        expect!(advise(view.start, view.bytes, MADV_DONTNEED), Ok(0));
        expect!(peek(view.start), 7);
    }
}

fn show(address: usize, pages: usize, from: usize) -> Answer {
    call!(SYS_remap_file_pages, address, pages * PAGE, 0, from, 0)
}

fn other_pages() {
    for region in both_kinds(4) {
        let shown = || Vec::from_iter(region.pages().map(|page| !peek(page)));
        expect!([show(region.start, 2, 2), show(region.page(3) + 1, 1, 0)], [Ok(0); 2]);
        expect!(shown(), [2, 3, 2, 0]);
        poke(region.start, !9);
        expect!(show(region.start, 4, 0), Ok(0));
        expect!(shown(), [0, 1, 9, 3]);
    }
}

fn other_pages_refuses() {
    let ((file, region), anonymous) = (marked_file(3), Region::new(1));
    let start = call!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_PRIVATE, file.0, 0).expect("mmap");
    let private = Region { start, bytes: PAGE };
    expect!(unmap(region.page(2), PAGE), Ok(0));
    for (start, pages) in [(anonymous.start, 1), (private.start, 1), (region.start, 0), (region.start, 3)] {
        expect!(show(start, pages, 0), Err(EINVAL));
    }
    expect!(call!(SYS_remap_file_pages, region.start, PAGE, PROT_READ, 0, 0), Err(EINVAL));
}

fn a_part_that_came_back_moves_with_the_rest() {
    let ((_file, region), aside, target) = (marked_file(3), small(1), small(3));
    expect!(move_over(region.page(1), PAGE, &aside), Ok(aside.start));
    expect!(
        call!(SYS_mremap, aside.start, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, region.page(1)),
        Ok(region.page(1))
    );
    expect!(move_over(region.start, region.bytes, &target), Ok(target.start));
    check!(is_marked(target.start, 0..3));
}

fn residence_is_the_objects() {
    for region in both_kinds(4) {
        expect!(advise(region.page(1), PAGE, MADV_REMOVE), Ok(0));
        expect!(advise(region.start, region.bytes, MADV_DONTNEED), Ok(0));
        expect!(resident(region.start, 4), "#.##");
    }
}
