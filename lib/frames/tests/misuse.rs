//! Frees that break the contract stop the caller before a frame can get two owners.
#![cfg(not(tutti_loom))]

mod common;

use common::*;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Frees `ranges` where the top two blocks are allocated, and returns the panic's message.
fn refusal(ranges: &[Range<u64>]) -> String {
    let frames = machine(1, &[general(0, GIB..GIB + 4 * BLOCK)]);
    let mut cache = cache(&frames, 0, 0);
    let _ = [cache.alloc(LARGE).unwrap(), cache.alloc(LARGE).unwrap()];
    cache.drain();
    let panic = catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: the contract is broken on purpose, which is harmless when the memory is made up.
        ranges.iter().for_each(|range| unsafe { cache.free_range(range.clone()) });
        cache.drain();
    }));
    std::mem::forget(cache);
    *panic.expect_err("the free was accepted").downcast().unwrap()
}

#[test]
fn a_double_free_is_caught() {
    let part = |first, count| GIB + 2 * BLOCK + first * FRAME..GIB + 2 * BLOCK + (first + count) * FRAME;
    for ranges in [
        vec![part(0, 1), part(0, 1)],
        vec![part(0, 1), part(99, 1), part(0, 1)],
        vec![part(0, 3), part(2, 3)],
        vec![part(0, 512), part(0, 512)],
        vec![part(5, 1), part(0, 512)],
        vec![part(0, 1024), part(5, 1)],
        vec![GIB..GIB + FRAME; 1],
        vec![GIB..GIB + BLOCK; 1],
    ] {
        assert!(refusal(&ranges).ends_with("was freed, but it is free already"), "{ranges:x?}");
    }
}

#[test]
fn a_foreign_or_misaligned_range_is_caught() {
    let top = GIB + 4 * BLOCK;
    for (range, problem) in [
        (0..FRAME, "near 0x0 was freed, but it is not the allocator's"),
        (top - FRAME..top + FRAME, "near 0x40800000 was freed, but it is not the allocator's"),
        (top - FRAME - 1..top - 1, "the range is not aligned to 4 KiB"),
    ] {
        assert!(refusal(&[range]).ends_with(problem), "{problem}");
    }
}
