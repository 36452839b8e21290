//! Cases for what lies behind an address: which frame, whose, and on which node. Linux passes them too.

mod advice;
mod flags;
mod huge;
mod limits;
mod locked;
mod moves;
mod policies;
mod rebinding;
mod remote;
mod shared;
mod sharers;
mod shortage;
mod views;
mod zero;

use crate::io::tools::{Fd, child_status, in_child, new_pipe, open_path, start_child};
use libc::*;
use tutti_usr::machine::{self, Baseline};
use tutti_usr::memory::*;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, policy};

pub const GROUPS: &[cases::Group] = &[
    ("paging.zero", zero::CASES),
    ("paging.shared", shared::CASES),
    ("paging.sharers", sharers::CASES),
    ("paging.views", views::CASES),
    ("paging.remote", remote::CASES),
    ("paging.limits", limits::CASES),
    ("paging.locked", locked::CASES),
    ("paging.advice", advice::CASES),
    ("paging.flags", flags::CASES),
    ("paging.moves", moves::CASES),
    ("paging.rebinding", rebinding::CASES),
    ("paging.policies", policies::CASES),
    ("huge", huge::CASES),
];

/// These exist only on Tutti, and need `--poison`.
pub const HOSTILE_GROUPS: &[cases::Group] = &[("hostile.paging", shortage::CASES)];

const MF_MOVE_ALL: i32 = 4;

/// For each page `#` if it has a frame, and `.` if not.
fn resident(start: usize, pages: usize) -> String {
    let mut flags = vec![0u8; pages];
    call!(SYS_mincore, start, pages * PAGE, flags.as_mut_slice()).expect("mincore");
    flags.iter().map(|flag| if flag & 1 == 1 { '#' } else { '.' }).collect()
}

/// For each page its node, `-EFAULT` for the zero page, or `-ENOENT` for none.
fn nodes_of(region: &Region) -> Vec<i32> {
    policy::move_pages(0, &Vec::from_iter(region.pages()), None).expect("move_pages")
}

/// The same, with each run of equal answers given once.
fn runs_of(region: &Region) -> Vec<i32> {
    let mut nodes = nodes_of(region);
    nodes.dedup();
    nodes
}

/// Three nodes that have memory.
fn three_nodes() -> [i32; 3] {
    *policy::allowed().first_chunk().expect("these cases need three nodes with memory")
}

/// Untouched memory that gets small pages in any mode.
fn small(pages: usize) -> Region {
    let region = Region::new(pages);
    advise(region.start, region.bytes, MADV_NOHUGEPAGE).expect("madvise");
    region
}

/// Untouched anonymous memory with `MAP_SHARED`.
fn shared(pages: usize, flags: i32) -> Region {
    Region { start: map_shared(0, pages * PAGE, flags).expect("mmap"), bytes: pages * PAGE }
}

fn shared_marked(pages: usize) -> Region {
    let region = shared(pages, 0);
    mark(region.start, 0..pages);
    region
}

/// Runs `work` while a child that has run `first` waits, and then has the child run `last`.
fn with_child(first: impl FnOnce(), work: impl FnOnce(i32), last: impl FnOnce()) {
    let ([from_child, to_parent], [from_parent, to_child]) = (new_pipe(0), new_pipe(0));
    let child = start_child(|| {
        first();
        to_parent.send("ready");
        from_parent.read(1).expect("read");
        last();
    });
    drop(to_parent);
    from_child.read(5).expect("read");
    work(child);
    to_child.send("!");
    tutti_usr::expect!(child_status(child), 0);
}

fn become_nobody() {
    call!(SYS_setresuid, 65534, 65534, 65534).expect("setresuid");
}

/// Untouched and aligned memory for this many 2 MiB pages.
fn aligned(count: usize) -> Region {
    let room = Region::new((count + 1) * 512).start.next_multiple_of(LARGE);
    Region {
        start: map(room, count * LARGE, READ_WRITE, MAP_FIXED_NOREPLACE).expect("mmap"),
        bytes: count * LARGE,
    }
}

/// Gives a region marked pages on `node`, and leaves it with the default policy.
fn fill_on(region: Region, node: i32) -> Region {
    policy::bind(region.start, region.bytes, MPOL_BIND, 1 << node).expect("mbind");
    mark(region.start, 0..region.bytes / PAGE);
    policy::bind(region.start, region.bytes, MPOL_DEFAULT, 0).expect("mbind");
    region
}

/// Marked 2 MiB pages on `node`, unless the kernel was told to give none.
fn large_on(count: usize, node: i32) -> Option<Region> {
    let region = aligned(count);
    advise(region.start, region.bytes, MADV_HUGEPAGE).expect("madvise");
    poke(region.start, 1);
    if resident(region.page(511), 1) == "." {
        cases::skip("there are no 2 MiB pages");
        return None;
    }
    advise(region.start, region.bytes, MADV_DONTNEED).expect("madvise");
    Some(fill_on(region, node))
}

/// Moves a range to the start of `target`, all of which it then covers.
fn move_over(start: usize, bytes: usize, target: &Region) -> Answer {
    call!(SYS_mremap, start, bytes, target.bytes, MREMAP_MAYMOVE | MREMAP_FIXED, target.start)
}

/// Runs `work`, and on Tutti checks that it has left no more memory in use.
#[track_caller]
fn taking_no_memory(work: impl FnOnce()) {
    let baseline = machine::is_tutti().then(Baseline::now);
    work();
    if let Some(baseline) = baseline {
        baseline.check();
    }
}
