//! `mmap`, `munmap`, `mprotect` and `brk`.

use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![
    anonymous,
    hint,
    fixed,
    fixed_noreplace,
    flags,
    bad_arguments,
    unmap_parts,
    unmap_bad_arguments,
    protect_parts,
    protect_bad_arguments,
    execute,
    across_table_boundaries,
    many_regions,
    program_break,
];

fn anonymous() {
    let region = Region::with(2 * PAGE + 1, READ_WRITE, 0).expect("mmap");
    expect!(region.start % PAGE, 0);
    check!(is_zero(region.start, 3 * PAGE));
    expect!(rights(region.start, 3), "www");
    for (protection, letter) in [(PROT_NONE, "-"), (PROT_READ, "r"), (PROT_WRITE, "w")] {
        expect!(Region::with(PAGE, protection, 0).expect("mmap").rights(), letter);
    }
}

fn hint() {
    let region = Region::marked(3);
    expect!(unmap(region.page(1), PAGE), Ok(0));
    expect!(map(region.page(1), PAGE, PROT_READ, 0), Ok(region.page(1)));
    for unusable in [region.start, KERNEL, NON_CANONICAL] {
        let elsewhere = map(unusable, PAGE, READ_WRITE, 0).expect("mmap");
        check!(elsewhere != unusable);
        expect!(unmap(elsewhere, PAGE), Ok(0));
    }
    check!(is_marked(region.start, 0..1));
}

fn fixed() {
    let region = Region::marked(6);
    expect!(unmap(region.page(2), PAGE), Ok(0));
    expect!(map(region.page(1), 3 * PAGE, PROT_READ, MAP_FIXED), Ok(region.page(1)));
    expect!(region.rights(), "wrrrww");
    check!(is_zero(region.page(1), 3 * PAGE));
    check!(is_marked(region.start, 0..1) && is_marked(region.start, 4..6));
    expect!(map(region.page(5), PAGE, READ_WRITE, MAP_FIXED | MAP_POPULATE), Ok(region.page(5)));
    check!(is_zero(region.page(5), PAGE));
}

fn fixed_noreplace() {
    let region = Region::marked(4);
    expect!(unmap(region.page(1), 2 * PAGE), Ok(0));
    expect!(map(region.start, PAGE, PROT_READ, MAP_FIXED_NOREPLACE), Err(EEXIST));
    expect!(map(region.page(1), 3 * PAGE, PROT_READ, MAP_FIXED_NOREPLACE), Err(EEXIST));
    expect!(region.rights(), "w..w");
    expect!(map(region.page(1), 2 * PAGE, PROT_READ, MAP_FIXED_NOREPLACE), Ok(region.page(1)));
    expect!(region.rights(), "wrrw");
    check!(is_marked(region.start, 3..4));
}

fn flags() {
    for flags in [MAP_POPULATE, MAP_NORESERVE, MAP_STACK, MAP_POPULATE | MAP_NORESERVE | MAP_STACK] {
        let region = Region::with(5 * PAGE, READ_WRITE, flags).expect("mmap");
        check!(is_zero(region.start, region.bytes));
        expect!(region.rights(), "wwwww");
    }
    expect!(Region::with(2 * PAGE, PROT_NONE, MAP_POPULATE).expect("mmap").rights(), "--");
    let sparse = Region::with(64 * GIB, PROT_NONE, MAP_NORESERVE).expect("mmap");
    expect!(protect(sparse.start + 33 * GIB, PAGE, READ_WRITE), Ok(0));
    expect!(rights(sparse.start + 33 * GIB - PAGE, 3), "-w-");
    // With no fork, shared anonymous memory is shared only between threads.
    let shared = call!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    expect!(shared.map(|start| Region { start, bytes: PAGE }.rights()).as_deref(), Ok::<_, &i32>("w"));
}

fn bad_arguments() {
    let region = Region::marked(1);
    expect!(map(0, 0, READ_WRITE, 0), Err(EINVAL));
    expect!(map(0, usize::MAX, READ_WRITE, 0), Err(ENOMEM));
    expect!(map(0, 1 << 60, PROT_NONE, 0), Err(ENOMEM));
    expect!(map(region.start + 1, PAGE, READ_WRITE, MAP_FIXED), Err(EINVAL));
    expect!(map(region.start + 1, PAGE, READ_WRITE, MAP_FIXED_NOREPLACE), Err(EINVAL));
    expect!(map(KERNEL, PAGE, READ_WRITE, MAP_FIXED), Err(ENOMEM));
    expect!(map(region.start, 1 << 60, READ_WRITE, MAP_FIXED), Err(ENOMEM));
    expect!(call!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_ANONYMOUS, -1, 0), Err(EINVAL));
    expect!(call!(SYS_mmap, 0, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 1), Err(EINVAL));
    expect!(call!(SYS_mmap, 0, PAGE, PROT_READ, MAP_PRIVATE, 999, 0), Err(EBADF));
    check!(is_marked(region.start, 0..1));
}

fn unmap_parts() {
    let region = Region::marked(8);
    expect!(unmap(region.page(3), PAGE + 1), Ok(0));
    expect!(unmap(region.start, 1), Ok(0));
    expect!(region.rights(), ".ww..www");
    expect!(unmap(region.page(3), PAGE), Ok(0));
    expect!(unmap(region.page(2), 4 * PAGE), Ok(0));
    expect!(region.rights(), ".w....ww");
    check!(is_marked(region.start, 1..2) && is_marked(region.start, 6..8));
}

fn unmap_bad_arguments() {
    let region = Region::marked(1);
    expect!(unmap(region.start + 8, PAGE), Err(EINVAL));
    expect!(unmap(region.start, 0), Err(EINVAL));
    expect!(unmap(region.start, usize::MAX), Err(EINVAL));
    expect!(unmap(region.start, 1 << 60), Err(EINVAL));
    expect!(unmap(KERNEL, PAGE), Err(EINVAL));
    expect!(unmap(0, PAGE), Ok(0));
    check!(is_marked(region.start, 0..1));
}

fn protect_parts() {
    let region = Region::new(6);
    mark(region.start, 0..3);
    expect!(protect(region.page(1), 3 * PAGE + 1, PROT_READ), Ok(0));
    expect!(protect(region.page(2), 2 * PAGE, PROT_NONE), Ok(0));
    expect!(region.rights(), "wr--rw");
    expect!(protect(region.start, region.bytes, READ_WRITE), Ok(0));
    check!(is_marked(region.start, 0..3) && is_zero(region.page(3), 3 * PAGE));
    mark(region.start, 0..6);
    expect!(region.rights(), "wwwwww");
}

fn protect_bad_arguments() {
    let region = Region::marked(3);
    expect!(unmap(region.page(1), PAGE), Ok(0));
    expect!(protect(region.start + 1, PAGE, PROT_READ), Err(EINVAL));
    expect!(protect(region.start, PAGE, 0x100), Err(EINVAL));
    expect!(protect(region.page(1), 0, PROT_READ), Ok(0));
    expect!(protect(region.page(1), 2 * PAGE, PROT_READ), Err(ENOMEM));
    expect!(protect(region.start, 3 * PAGE, READ_WRITE), Err(ENOMEM));
    expect!(protect(region.start, usize::MAX - PAGE, READ_WRITE), Err(ENOMEM));
    expect!(protect(0, PAGE, PROT_READ), Err(ENOMEM));
    expect!(protect(KERNEL, PAGE, READ_WRITE), Err(ENOMEM));
    expect!(region.rights(), "w.w");
}

fn execute() {
    let code = Region::new(1);
    for value in [7u8, 42] {
        expect!(protect(code.start, PAGE, READ_WRITE), Ok(0));
        // mov eax, value; ret
        poke(code.start, u64::from_le_bytes([0xb8, value, 0, 0, 0, 0xc3, 0, 0]));
        expect!(protect(code.start, PAGE, PROT_READ | PROT_EXEC), Ok(0));
        // SAFETY: the page holds a function of this type.
        let function: extern "C" fn() -> u32 = unsafe { std::mem::transmute(code.start) };
        expect!(function(), u32::from(value));
    }
}

/// Ranges that straddle the span of a table at each level, the root's entries included.
fn across_table_boundaries() {
    for span in [LARGE, GIB, 512 * GIB] {
        let room = Region::with(span + 8 * PAGE, PROT_NONE, MAP_NORESERVE).expect("mmap");
        let start = room.page(4).next_multiple_of(span) - 3 * PAGE;
        expect!(map(start, 6 * PAGE, READ_WRITE, MAP_FIXED), Ok(start));
        mark(start, 0..6);
        expect!(protect(start + PAGE, 4 * PAGE, PROT_READ), Ok(0));
        expect!(unmap(start + 2 * PAGE, 2 * PAGE), Ok(0));
        expect!(rights(start, 6), "wr..rw");
        check!(is_marked(start, 0..2) && is_marked(start, 4..6));
    }
}

fn many_regions() {
    let regions: Vec<_> = (0..1000).map(|index| Region::new(1 + index % 3)).collect();
    regions.iter().flat_map(Region::pages).for_each(|page| poke(page, page as u64));
    let kept: Vec<_> = regions.into_iter().step_by(2).collect();
    let later: Vec<_> = (0..500).map(|_| Region::marked(2)).collect();
    check!(kept.iter().flat_map(Region::pages).all(|page| peek(page) == page as u64));
    check!(later.iter().all(|region| is_marked(region.start, 0..2)));
}

/// Allocates nothing while the break is moved, since malloc believes that it owns it.
fn program_break() {
    let brk = |address: usize| call!(SYS_brk, address).expect("brk never fails");
    let original = brk(0);
    let start = original.next_multiple_of(PAGE);
    expect!(brk(start + 4 * PAGE + 5), start + 4 * PAGE + 5);
    check!(is_zero(start, 5 * PAGE));
    mark(start, 0..5);
    expect!(brk(start + PAGE), start + PAGE);
    expect!(call!(SYS_getcpu, start + PAGE), Err(EFAULT));
    expect!(brk(start + 3 * PAGE), start + 3 * PAGE);
    check!(is_marked(start, 0..1) && is_zero(start + PAGE, 2 * PAGE));
    let obstacle = start + 16 * PAGE;
    expect!(map(obstacle, PAGE, PROT_READ, MAP_FIXED_NOREPLACE), Ok(obstacle));
    for refused in [1, obstacle + 4 * PAGE, KERNEL, usize::MAX] {
        expect!(brk(refused), start + 3 * PAGE);
    }
    expect!(unmap(obstacle, PAGE), Ok(0));
    expect!(brk(original), original);
}
