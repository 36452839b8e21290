//! The two things that are read without a lock: which lanes have frames, and which lane has a group.
#![cfg(tutti_loom)]

mod common;

use common::*;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tutti_base::NodeId;
use tutti_frames::{Frames, Pool, RunShape};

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
        // So many split blocks, and so empty, that the other core takes over the top group.
        for block in all.clone().step_by(BLOCK as usize).skip(60) {
            // SAFETY: a part of the run.
            unsafe { first.free_range(block..block + 300 * FRAME) };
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

#[test]
fn a_wait_for_a_lock_is_counted_for_both_the_core_and_the_pool() {
    static WAITED: AtomicBool = AtomicBool::new(false);
    model(|| {
        let frames = shared(1);
        let waits = move |core| {
            let mut cache = cache(frames, core, 0);
            let _ = cache.alloc(LARGE).unwrap();
            cache.counters().lock_waits
        };
        let other = spawn(move || waits(1));
        let sum = waits(0) + other.join().unwrap();
        assert_eq!(frames.counters(NodeId(0), Pool::General).lock_waits, sum);
        WAITED.fetch_or(sum != 0, Relaxed);
    });
    assert!(WAITED.load(Relaxed));
}
