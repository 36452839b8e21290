//! Anonymous memory with `MAP_SHARED`, whose pages belong to an object and not to the mapping.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::{check, cores, expect};

pub const CASES: &[Case] = cases![
    survives_discarding,
    moves,
    changes_nodes,
    grows_only_to_its_end,
    parts_go,
    one_frame_for_all_cores,
    nothing_leaks
];

fn survives_discarding() {
    let region = shared(4, 0);
    check!(is_zero(region.start, region.bytes));
    mark(region.start, 0..4);
    expect!(protect(region.page(2), PAGE, PROT_READ), Ok(0));
    for advice in [MADV_DONTNEED, MADV_DONTNEED_LOCKED] {
        expect!(advise(region.start, region.bytes, advice), Ok(0));
        check!(is_marked(region.start, 0..4));
    }
    expect!(region.rights(), "wwrw");
    for advice in [MADV_FREE, MADV_WIPEONFORK] {
        expect!(advise(region.start, region.bytes, advice), Err(EINVAL));
    }
}

/// Each part keeps its place in the object, which shows when its pages are fetched again.
fn moves() {
    let (region, first, second) = (shared_marked(6), small(3), small(2));
    expect!(move_over(region.page(2), 3 * PAGE, &first), Ok(first.start));
    expect!(move_over(first.page(1), 2 * PAGE, &second), Ok(second.start));
    expect!(region.rights(), "ww...w");
    for (start, pages) in [(region.start, 0..2), (first.start, 2..3), (second.start, 3..5)] {
        expect!(advise(start, pages.len() * PAGE, MADV_DONTNEED), Ok(0));
        check!(is_marked(start - pages.start * PAGE, pages));
    }
}

/// The object follows its pages, which shows when they are fetched again.
fn changes_nodes() {
    let region = shared_marked(4);
    for node in three_nodes() {
        expect!(policy::move_pages(0, &Vec::from_iter(region.pages()), Some(node)), Ok(vec![node; 4]));
        expect!(advise(region.start, region.bytes, MADV_DONTNEED), Ok(0));
        check!(is_marked(region.start, 0..4));
        expect!(runs_of(&region), [node]);
    }
}

fn grows_only_to_its_end() {
    let (region, grown) = (shared_marked(4), small(6));
    expect!(call!(SYS_mremap, region.start, 4 * PAGE, PAGE, 0), Ok(region.start));
    expect!(call!(SYS_mremap, region.start, PAGE, 2 * PAGE, 0), Ok(region.start));
    check!(is_marked(region.start, 0..2));
    expect!(move_over(region.start, 2 * PAGE, &grown), Ok(grown.start));
    check!(is_marked(grown.start, 0..4));
    expect!(grown.rights(), "wwww--");
    expect!(advise(grown.start, grown.bytes, MADV_POPULATE_READ), Err(EFAULT));
    expect!(advise(grown.start, grown.bytes, MADV_POPULATE_WRITE), Err(EFAULT));
    expect!(call!(SYS_mlock, grown.start, grown.bytes), Err(ENOMEM));
}

fn parts_go() {
    let region = shared_marked(1100);
    expect!(unmap(region.start, PAGE), Ok(0));
    expect!(unmap(region.page(3), 1095 * PAGE), Ok(0));
    expect!(map(region.page(2), PAGE, READ_WRITE, MAP_FIXED), Ok(region.page(2)));
    expect!(advise(region.start, region.bytes, MADV_DONTNEED), Err(ENOMEM));
    check!(
        is_marked(region.start, 1..2) && is_zero(region.page(2), PAGE) && is_marked(region.start, 1098..1100)
    );
}

/// All cores touch the pages first, and discard them under each other. No increment may be lost.
fn one_frame_for_all_cores() {
    let (all, region) = (cores::allowed(), shared(64, 0));
    cores::on_each(&all, |_| {
        for _ in 0..10 {
            region.pages().for_each(increment);
            expect!(advise(region.start, region.bytes, MADV_DONTNEED), Ok(0));
        }
    });
    check!(region.pages().all(|page| peek(page) == 10 * all.len() as u64));
}

fn nothing_leaks() {
    taking_no_memory(|| {
        let (region, moved) = (shared(2048, MAP_POPULATE), small(600));
        check!(!resident(region.start, 2048).contains('.'));
        expect!(advise(region.start, LARGE, MADV_DONTNEED), Ok(0));
        expect!(move_over(region.page(700), moved.bytes, &moved), Ok(moved.start));
        expect!(unmap(region.page(100), 50 * PAGE), Ok(0));
    });
}
