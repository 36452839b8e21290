//! The quick ways in which a core's batches go home: as whole blocks, as rows, and scattered.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use tutti_base::{NodeId, PageSize};
use tutti_frames::{Frame, Frames, Grain, Pool};

#[test]
fn frames_freed_in_order_go_home_as_whole_blocks() {
    for skipped in [0, 1, 63, 300, 511] {
        let frames = machine(1, &[general(0, GIB..GIB + 32 * BLOCK)]);
        let mut cache = cache(&frames, 0, 0);
        let mut all = take_all(&mut cache, SMALL).into_iter().skip(skipped);
        assert_eq!(cache.counters().refills, 32);
        free_all(&mut cache, all.by_ref().take(2000));
        let (pool, overflows) = (frames.counters(NodeId(0), Pool::General), cache.counters().overflows);
        free_all(&mut cache, all.take(10 * 512));
        assert_eq!(cache.counters().overflows, overflows + 10);
        assert_eq!(frames.counters(NodeId(0), Pool::General).free_large, pool.free_large + 10);
        frames.validate().unwrap();
    }
}

#[test]
fn scattered_frames_join_at_every_grain() {
    for group_blocks in [1, 2, 16, 64] {
        let regions = [general(0, GIB - 5 * BLOCK - 3 * FRAME..GIB + 70 * BLOCK + FRAME)];
        let grain = Grain::for_machine(4 * group_blocks * BLOCK, 1);
        let frames =
            Frames::with_grain(grain, &regions, 1, distance, |_, n| vec![0; n].leak(), &|_| {}).unwrap();
        // Two cores take turns, so each lane's groups lie apart, and first free what they allocated.
        let (mut other, mut cache) = (cache(&frames, 1, 0), cache(&frames, 0, 0));
        let pair = |_| (cache.alloc(SMALL).unwrap(), other.alloc(SMALL).unwrap());
        let (mut all, mut others): (Vec<_>, Vec<_>) = (0..16 * 512).map(pair).unzip();
        fastrand::Rng::with_seed(group_blocks).shuffle(&mut others);
        free_all(&mut other, others.split_off(4000));
        drop(other);
        all.extend(others.into_iter().chain(take_all(&mut cache, SMALL)));
        fastrand::Rng::with_seed(group_blocks).shuffle(&mut all);
        while !all.is_empty() {
            free_all(&mut cache, all.split_off(all.len().saturating_sub(5000)));
            frames.validate().unwrap();
        }
        cache.drain();
        assert_eq!(frames.counters(NodeId(0), Pool::General).free_large, 75);
    }
}

#[test]
fn a_frame_that_is_twice_in_a_batch_is_caught() {
    // In a row whose ends are as far apart as they should be, and among scattered frames.
    for step in [1, 100] {
        let frames = machine(1, &[general(0, GIB..GIB + 16 * BLOCK)]);
        let mut cache = cache(&frames, 0, 0);
        let _ = take_all(&mut cache, LARGE);
        let panic = catch_unwind(AssertUnwindSafe(|| {
            for number in (0..40).map(|number| if number == 21 { 20 } else { number }) {
                // SAFETY: the contract is broken on purpose, which is harmless when the memory is made up.
                cache.free(unsafe { Frame::from_raw(GIB + number * step * FRAME, PageSize::Small) });
            }
            cache.drain();
        }));
        std::mem::forget(cache);
        let message: String = *panic.expect_err("the free was accepted").downcast().unwrap();
        assert!(message.ends_with("was freed, but it is free already"), "{message}");
    }
}
