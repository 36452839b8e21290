//! Host threads as cores.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use tutti_base::{NodeId, PageSize};
use tutti_frames::{Placement, Request, RunShape};

const THREADS: u16 = 4;

/// Runs `work` for each core, all starting together.
fn on_cores<T: Send>(work: impl Fn(u16) -> T + Sync) -> Vec<T> {
    let start = Barrier::new(THREADS.into());
    let run = |core| {
        start.wait();
        work(core)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|core| scope.spawn(move || run(core))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn no_frame_has_two_owners_while_cores_pass_them_around() {
    const END: u64 = 900 * MIB;
    let split = 600 * MIB + 5 * FRAME;
    let regions = [general(0, 0..split), general(1, split..END - 8 * MIB), reserve(1, END - 8 * MIB..END)];
    for seed in seeds(3) {
        let frames = machine(2, &regions);
        let owned: Vec<_> = (0..END / FRAME).map(|_| AtomicBool::new(false)).collect();
        let mark = |range: &Range<u64>, now: bool| {
            let mut flags = owned[(range.start / FRAME) as usize..(range.end / FRAME) as usize].iter();
            assert!(flags.all(|flag| flag.swap(now, Relaxed) != now), "{range:x?} has two owners");
        };
        let tray = Mutex::new(Vec::new());
        let left = on_cores(|core| {
            let mut random = fastrand::Rng::with_seed(seed << 8 | u64::from(core));
            let (mut cache, mut held) = (cache(&frames, core, u8::from(core == 3)), Vec::new());
            for _ in 0..1500 {
                let size = PageSize::ALL[usize::from(random.u8(..4) == 0)];
                let request = [Request::program(size), Request::kernel(size)][random.usize(..2)]
                    .on([Placement::Local, Placement::Preferred(NodeId(1))][random.usize(..2)]);
                let before = held.len();
                match random.u8(..16) {
                    0 => std::mem::swap(&mut held, &mut *tray.lock().unwrap()),
                    1 => frames.validate().unwrap(),
                    2 => {
                        let run = cache.alloc_run(request, RunShape::up_to(random.u64(1..40)));
                        held.extend(run.map(|run| run.into_raw()).inspect(|run| mark(run, true)));
                    }
                    3..10 => {
                        let count = random.usize(..if size == PageSize::Small { 2000 } else { 8 });
                        let taken = (0..count).map_while(|_| cache.alloc(request).ok());
                        held.extend(taken.map(|frame| frame.address()..frame.into_raw() + size.bytes()));
                        held[before..].iter().for_each(|range| mark(range, true));
                    }
                    _ => {
                        for _ in 0..random.usize(..1500).min(before) {
                            let range = held.swap_remove(random.usize(..held.len()));
                            mark(&range, false);
                            // SAFETY: the range was held, and no longer is.
                            unsafe { cache.free_range(range) };
                        }
                    }
                }
            }
            held
        });
        let mut cache = cache(&frames, 0, 0);
        for range in left.into_iter().flatten().chain(tray.into_inner().unwrap()) {
            // SAFETY: the range was held until now.
            unsafe { cache.free_range(range) };
        }
        cache.drain();
        assert_all_free(&frames);
    }
}

#[test]
fn cores_racing_for_the_last_frame_get_them_all() {
    let frames = machine(2, &[general(0, GIB..2 * GIB), general(1, 2 * GIB..3 * GIB)]);
    for (request, expected) in [(SMALL, 1 << 19), (LARGE, 1 << 10), (HUGE, 2)].repeat(3) {
        let taken = on_cores(|core| take_all(&mut cache(&frames, core, core as u8 % 2), request));
        let mut all: Vec<_> = taken.into_iter().flatten().collect();
        all.sort_by_key(|frame| frame.address());
        assert!(all.is_sorted_by(|a, b| a.address() < b.address()));
        assert_eq!(all.len(), expected);
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        let all = Mutex::new(all);
        on_cores(|core| {
            let mut all = all.lock().unwrap();
            let from = all.len().saturating_sub(expected.div_ceil(THREADS.into()));
            let share = all.split_off(from);
            drop(all);
            free_all(&mut cache(&frames, core, core as u8 % 2), share);
        });
        assert_all_free(&frames);
    }
}
