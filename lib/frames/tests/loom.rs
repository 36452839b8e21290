//! The two things that are read without a lock: which lanes have frames, and which lane has a group.
#![cfg(tutti_loom)]

mod common;

use common::*;
use tutti_frames::{Frames, RunShape};

const GROUP: u64 = 128 * MIB;

/// Explores `body` on a stack that is large enough for a cache.
fn model(body: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.max_branches = 100_000;
    builder.check(move || spawn(body).join().unwrap());
}

fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 17).spawn(work).unwrap()
}

fn shared(groups: u64) -> &'static Frames<'static> {
    Box::leak(Box::new(machine(1, &[general(0, GIB..GIB + groups * GROUP)])))
}

#[test]
fn a_pool_never_seems_empty_while_its_last_group_changes_lanes() {
    model(|| {
        let frames = shared(2);
        let _top = cache(frames, 0, 0).alloc_run(LARGE, RunShape::exactly(64)).unwrap();
        let other = spawn(move || cache(frames, 1, 0).alloc(LARGE).unwrap());
        let own = cache(frames, 0, 0).alloc(LARGE).unwrap();
        assert_ne!(own, other.join().unwrap());
        frames.validate().unwrap();
    });
}

#[test]
fn a_free_follows_its_group_to_another_lane() {
    model(|| {
        let frames = shared(2);
        let mut first = cache(frames, 0, 0);
        let all = first.alloc_run(LARGE, RunShape::exactly(128)).unwrap().into_raw();
        // Enough split blocks for the other core to take a group of them.
        for block in all.clone().step_by(BLOCK as usize).skip(60) {
            // SAFETY: a part of the run.
            unsafe { first.free_range(block..block + 64 * FRAME) };
        }
        let other = spawn(move || {
            let mut second = cache(frames, 1, 0);
            let frame = second.alloc(SMALL).unwrap();
            std::mem::forget(second);
            frame
        });
        // SAFETY: another part of the run.
        unsafe { first.free_range(all.end - 2 * FRAME..all.end) };
        assert!(other.join().unwrap().address() >= all.end - GROUP);
        frames.validate().unwrap();
    });
}
