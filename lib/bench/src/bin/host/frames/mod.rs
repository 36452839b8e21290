//! The `frames.*` workloads on the host, beside their peers.

mod fragmentation;
mod subjects;

use subjects::{ArrayStack, Buddy, Tutti};
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_bench::Bench;
use tutti_bench::workloads::frames::{Allocator, Handle, LOCAL, Load, Pattern, Tray};
use tutti_frames::Frames;

pub const NAMES: &[&str] = &[
    "frames.repeat",
    "frames.bulk-alloc",
    "frames.bulk-free",
    "frames.random-free",
    "frames.repeat-2m",
    "frames.bulk-alloc-2m",
    "frames.bulk-free-2m",
    "frames.random-free-2m",
    "frames.repeat-10x",
    "frames.bulk-alloc-10x",
    "frames.bulk-free-10x",
    "frames.random-free-10x",
    "frames.bulk-alloc-scattered",
    "frames.bulk-free-scattered",
    "frames.remote-free",
    "frames.fragmentation",
    "frames.metadata",
];

/// 4 GiB.
const FRAMES: usize = 1 << 20;
const OPERATIONS: usize = 1 << 16;

/// Which half of the memory is in use throughout.
#[derive(Clone, Copy, PartialEq)]
enum InUse {
    /// The half that a fresh allocator hands out first.
    First,
    /// A random half of the 4 KiB frames.
    Scattered,
}

pub fn run(bench: &Bench<'_>) {
    for (name, pattern, size) in LOCAL {
        local(bench, name, pattern, size, FRAMES, InUse::First);
        if size == PageSize::Small {
            local(bench, &format!("{name}-10x"), pattern, size, 10 * FRAMES, InUse::First);
        }
        if size == PageSize::Small && matches!(pattern, Pattern::BulkAlloc | Pattern::BulkFree) {
            local(bench, &format!("{name}-scattered"), pattern, size, FRAMES, InUse::Scattered);
        }
    }
    remote_free(bench, "frames.remote-free");
    fragmentation(bench, "frames.fragmentation");
    let bytes = Frames::metadata_bytes(&subjects::regions(FRAMES, 1), NodeId(0));
    bench.figure("frames.metadata", "tutti", 1, "bytes", bytes as f64);
}

/// Each core's part is the same in every set of cores, and all together take three quarters of the free half.
fn load(bench: &Bench<'_>, size: PageSize, frames: usize) -> Load {
    let free = frames / 2 * 4096 / size.bytes() as usize;
    Load { size, frames: (free * 3 / 4 / bench.cores().len().max(2)).max(1), operations: OPERATIONS }
}

fn local(bench: &Bench<'_>, name: &str, pattern: Pattern, size: PageSize, frames: usize, in_use: InUse) {
    if !bench.selection().includes(name) {
        return;
    }
    let (load, cores) = (load(bench, size, frames), bench.cores());
    let (stack, buddy) = (ArrayStack::new(load.frames, size, cores), Buddy::new(frames));
    Tutti::with(frames, 1, cores, |tutti| {
        use_half(tutti, cores[0], frames, in_use);
        let all: [tutti_bench::Subject<'_>; 3] = [
            ("tutti", &|worker| load.sample(pattern, tutti, worker)),
            ("array-stack", &|worker| load.sample(pattern, &stack, worker)),
            ("buddy", &|worker| load.sample(pattern, &buddy, worker)),
        ];
        // The buddy allocator would take minutes over ten times the memory.
        let subjects = if frames == FRAMES {
            use_half(&buddy, cores[0], frames, in_use);
            &all[..]
        } else {
            &all[..2]
        };
        bench.sweep(name, subjects);
    });
}

fn use_half(allocator: &impl Allocator, core: CoreId, frames: usize, in_use: InUse) {
    let count = if in_use == InUse::First { frames / 2 } else { frames };
    allocator.with_handle(core, |handle| {
        let mut held: Vec<u64> = (0..count).map_while(|_| handle.take(PageSize::Small)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut held[..if count == frames { count } else { 0 }]);
        for address in held.drain(frames / 2..) {
            // SAFETY: taken above.
            unsafe { handle.give(address, PageSize::Small) };
        }
    });
}

/// Two cores on a node each, which free each other's frames.
fn remote_free(bench: &Bench<'_>, name: &str) {
    if !bench.selection().includes(name) {
        return;
    }
    let (Some(cores), Ok(tray)) = (bench.cores().get(..2), Tray::new(2)) else {
        return bench.skip(name, "tutti", 2, tutti_bench::Error("it needs two cores"));
    };
    let load = load(bench, PageSize::Small, FRAMES);
    let (stack, buddy) = (ArrayStack::new(load.frames, load.size, cores), Buddy::new(FRAMES));
    use_half(&buddy, cores[0], FRAMES, InUse::First);
    Tutti::with(FRAMES, 2, cores, |tutti| {
        cores.iter().for_each(|&core| use_half(tutti, core, FRAMES / 2, InUse::First));
        bench.measure(
            name,
            cores,
            &[
                ("tutti", &|worker| load.remote_free(&tray, tutti, worker)),
                ("array-stack", &|worker| load.remote_free(&tray, &stack, worker)),
                ("buddy", &|worker| load.remote_free(&tray, &buddy, worker)),
            ],
        );
    });
}

/// The array stack takes no part: it never joins frames.
fn fragmentation(bench: &Bench<'_>, name: &str) {
    if bench.selection().includes(name) {
        let core = bench.cores()[0];
        let report = |subject, percent| bench.figure(name, subject, 1, "percent", percent);
        Tutti::with(FRAMES, 1, &[core], |tutti| report("tutti", fragmentation::percent_free(tutti, core)));
        report("buddy", fragmentation::percent_free(&Buddy::new(FRAMES), core));
    }
}
