//! Large pages, vast reservations, and memory that is short or has been used before.

use super::{frames, page_bytes, resolve};
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::machine::{self, Baseline};
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    advised_large,
    demanded_large,
    part_of_a_large_page,
    moving_a_large_page,
    terabytes,
    always_zeroed,
    populate_when_short,
];
pub const GIANT_CASES: &[Case] = cases![giant_frame, part_of_a_giant_page];

fn advised_large() {
    let room = Region::new(5 * 512);
    let start = room.start.next_multiple_of(LARGE);
    expect!(advise(start + PAGE, 3 * LARGE - PAGE, MADV_HUGEPAGE), Ok(0));
    expect!(advise(start + 2 * LARGE, LARGE, MADV_NOHUGEPAGE), Ok(0));
    let sizes = [0, 1, 2, 3].map(|index| {
        poke(start + index * LARGE + 5 * PAGE, 1);
        page_bytes(start + index * LARGE + 5 * PAGE)
    });
    expect!(sizes, [PAGE, LARGE, PAGE, PAGE].map(Ok));
}

fn demanded_large() {
    for flags in [MAP_HUGETLB, MAP_HUGETLB | MAP_HUGE_2MB | MAP_POPULATE] {
        // The length is rounded up to whole pages.
        let start = map(0, LARGE + 1, READ_WRITE, flags).expect("mmap");
        let region = Region { start, bytes: 2 * LARGE };
        mark(region.start, 0..1024);
        expect!((start % LARGE, page_bytes(start), page_bytes(start + LARGE)), (0, Ok(LARGE), Ok(LARGE)));
        expect!(map(region.page(1), LARGE, READ_WRITE, flags | MAP_FIXED), Err(EINVAL));
    }
    expect!(map(0, LARGE, READ_WRITE, MAP_HUGETLB | 17 << MAP_HUGE_SHIFT), Err(EINVAL));
}

/// Cuts into a large page at `at`, and checks from every node that the rest has not moved or changed.
fn cut(at: usize) {
    mark(at, 0..8);
    let physical = |page: usize| resolve(at + page * PAGE).map(|page| page.physical);
    let before = physical(7);
    expect!(protect(at + PAGE, PAGE, PROT_READ), Ok(0));
    expect!(unmap(at + 3 * PAGE, PAGE), Ok(0));
    expect!(advise(at + 5 * PAGE, PAGE, MADV_DONTNEED), Ok(0));
    for core in machine::core_of_each_node() {
        cores::on_each(&[core], |_| {
            expect!(rights(at, 8), "wrw.wwww");
            check!(is_marked(at, 0..3) && is_zero(at + 5 * PAGE, PAGE) && is_marked(at, 6..8));
            expect!((physical(7), page_bytes(at)), (before, Ok(PAGE)));
        });
    }
    check!(machine::agreed_digest().is_some());
}

fn part_of_a_large_page() {
    let baseline = Baseline::now();
    for _ in 0..6 {
        let region = Region::with(2 * LARGE, READ_WRITE, MAP_HUGETLB | MAP_POPULATE).expect("mmap");
        cut(region.page(100));
        expect!(page_bytes(region.start + LARGE), Ok(LARGE));
    }
    baseline.check();
}

fn moving_a_large_page() {
    let (region, room) = (Region::new(1024), Region::new(1024));
    let (from, to) = (region.start.next_multiple_of(LARGE), room.start.next_multiple_of(LARGE));
    expect!(advise(from, LARGE, MADV_HUGEPAGE), Ok(0));
    mark(from, 0..512);
    let relocate = |from: usize, to: usize| {
        expect!(call!(SYS_mremap, from, LARGE, LARGE, MREMAP_MAYMOVE | MREMAP_FIXED, to), Ok(to));
        check!(is_marked(to, 0..512));
        page_bytes(to)
    };
    expect!(relocate(from, to), Ok(LARGE));
    expect!(relocate(to, if from == region.start { region.page(1) } else { region.start }), Ok(PAGE));
}

fn terabytes() {
    const TIB: usize = 1024 * GIB;
    let tables = || machine::counters().table_bytes;
    let (before, replicas) = (tables(), machine::nodes().len() as u64);
    let region = Region::with(16 * TIB, READ_WRITE, MAP_NORESERVE).expect("mmap");
    // Each end may need a table at each level.
    check!(tables() <= before + 6 * 4096 * replicas);
    let spots = || (0..16).map(|index| region.start + index * (TIB + 12345 * PAGE));
    spots().for_each(|spot| poke(spot, spot as u64));
    expect!(protect(region.page(1), 16 * TIB - 2 * PAGE, PROT_READ), Ok(0));
    check!(spots().all(|spot| peek(spot) == spot as u64));
    expect!(rights(region.start + 16 * TIB - 2 * PAGE, 2), "rw");
    drop(region);
    expect!(tables(), before);
}

/// The caches hand back the frame that was just freed, so dirt would show at once.
fn always_zeroed() {
    for (bytes, flags) in [(16 * PAGE, 0), (16 * PAGE, MAP_POPULATE), (LARGE, MAP_HUGETLB)] {
        for _ in 0..3 {
            let region = Region::with(bytes, READ_WRITE, flags).expect("mmap");
            check!(is_zero(region.start, bytes));
            (region.start..region.start + bytes).step_by(8).for_each(|word| poke(word, u64::MAX));
        }
    }
}

fn populate_when_short() {
    let baseline = Baseline::now();
    let bytes = (machine::counters().free_bytes as usize + 16 * MIB).next_multiple_of(LARGE);
    let start = Region::with(bytes + LARGE, PROT_NONE, 0).expect("mmap").start.next_multiple_of(LARGE);
    for flags in [MAP_POPULATE, MAP_HUGETLB] {
        expect!(map(start, bytes, READ_WRITE, flags | MAP_FIXED_NOREPLACE), Err(ENOMEM));
        // This succeeds only if nothing at all was left there.
        expect!(map(start, bytes, PROT_NONE, MAP_FIXED_NOREPLACE), Ok(start));
        expect!(unmap(start, bytes), Ok(0));
        baseline.check();
    }
}

fn part_of_a_giant_page() {
    let baseline = Baseline::now();
    let region = Region::with(GIB, READ_WRITE, MAP_HUGETLB | MAP_HUGE_1GB).expect("mmap");
    expect!((peek(region.start + GIB - 8), region.start % GIB, page_bytes(region.start)), (0, 0, Ok(GIB)));
    cut(region.start + 300 * MIB);
    expect!(page_bytes(region.start), Ok(LARGE));
    drop(region);
    baseline.check();
}

/// This comes first, since the pieces of a page that was cut may be put to other uses for good.
fn giant_frame() {
    let mut nodes = 0..machine::nodes().len() as u32;
    let frame = nodes.find_map(|node| tutti_abi::frame_allocate(GIB, node).ok()).expect("a 1 GiB frame");
    let [first, second] = [0; 2].map(|_| frames::view(frame, GIB, READ_WRITE));
    check!(is_zero(first.start + 300 * MIB, 8 * PAGE));
    poke(first.start + GIB - 8, 5);
    expect!((peek(second.start + GIB - 8), page_bytes(second.start)), (5, Ok(GIB)));
    expect!(tutti_abi::frame_release(frame), Ok(()));
}
