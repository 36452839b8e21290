//! The mapping window, against a table in ordinary memory and a model of a TLB.

mod common;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tutti_heap::{Mapping, Window, WindowError};
use tutti_paging::{ADDRESS_MASK, Flags, Table};

const BASE: u64 = 0xffff_c080_0000_0000;
const DEVICE: Flags = Flags::WRITE.union(Flags::UNCACHED);
const MEMORY: Flags = Flags::NO_EXECUTE;

fn empty() -> (Window, Table) {
    (Window::new(BASE), Table([const { AtomicU64::new(0) }; 512]))
}

fn entries(table: &Table) -> Vec<u64> {
    table.0.iter().map(|entry| entry.load(Relaxed)).collect()
}

#[test]
fn an_unaligned_range_gets_every_page_that_it_touches() {
    let (mut window, table) = empty();
    let mapping = window.map(&table, 0xfee0_0fff, 4098, DEVICE);
    assert_eq!(mapping, Ok(Mapping { address: BASE + 0xfff, needs_flush: false }));
    assert_eq!(entries(&table)[..4], [0xfee0_001b, 0xfee0_101b, 0xfee0_201b, 0]);
}

#[test]
fn mapping_a_released_page_again_changes_nothing() {
    let (mut window, table) = empty();
    let first = window.map(&table, 0x7000, 8192, MEMORY).unwrap();
    table.0[1].fetch_or(Flags::ACCESSED.bits(), Relaxed);
    window.release(first.address, 8192).unwrap();
    _ = window.map(&table, 0x10_0000, 1, MEMORY).unwrap();
    let before = entries(&table);
    assert_eq!(window.map(&table, 0x7000, 8192, MEMORY), Ok(first));
    assert_eq!(window.map(&table, 0x8010, 4, MEMORY).unwrap().address, first.address + 0x1010);
    assert_eq!(entries(&table), before);
}

#[test]
fn the_slot_unused_for_longest_is_taken_and_needs_a_flush() {
    let (mut window, table) = empty();
    let all: Vec<_> = (0..512).map(|n| window.map(&table, n << 13, 1, MEMORY).unwrap()).collect();
    assert!(all.iter().all(|mapping| !mapping.needs_flush));
    assert_eq!(window.map(&table, 1 << 30, 1, MEMORY), Err(WindowError::Full));
    [300, 7].iter().for_each(|&n| window.release(all[n].address, 1).unwrap());
    assert_eq!(window.map(&table, 1 << 30, 4097, MEMORY), Err(WindowError::Full));
    window.release(all[7].address, 1).unwrap_err();
    assert_eq!(window.map(&table, 7 << 13, 1, MEMORY), Ok(all[7]));
    window.release(all[7].address, 1).unwrap();
    assert_eq!(window.map(&table, 1 << 30, 1, MEMORY), Ok(Mapping { needs_flush: true, ..all[300] }));
}

#[test]
fn a_page_never_has_two_cache_types() {
    let (mut window, table) = empty();
    let cached = window.map(&table, 0x5000, 1, MEMORY).unwrap();
    assert_eq!(window.map(&table, 0x4000, 8192, DEVICE), Err(WindowError::CacheTypeConflict));
    window.release(cached.address, 1).unwrap();
    assert!(window.map(&table, 0x4000, 8192, DEVICE).unwrap().needs_flush);
    assert_eq!(entries(&table).into_iter().filter(|&entry| entry != 0).collect::<Vec<_>>(), [0x401b, 0x501b]);
}

#[test]
fn bad_ranges_are_refused() {
    let (mut window, table) = empty();
    for (start, bytes) in [(0, 0), (1, 2 << 20), (0, usize::MAX), (u64::MAX, 2), (1 << 52, 1)] {
        assert_eq!(window.map(&table, start, bytes, MEMORY), Err(WindowError::BadRange));
    }
    assert_eq!(window.map(&table, 0, 2 << 20, MEMORY).unwrap().address, BASE);
    for (address, bytes) in [(BASE - 1, 1), (BASE, 0), (BASE + (2 << 20), 1), (BASE + 4096, 2 << 20), (!0, 9)]
    {
        assert_eq!(window.release(address, bytes), Err(WindowError::NotMapped));
    }
    assert_eq!(window.release(BASE, 2 << 20), Ok(()));
}

#[test]
fn a_tlb_that_is_flushed_only_when_told_is_never_wrong() {
    let ((mut window, table), mut random) = (empty(), fastrand::Rng::with_seed(common::seed()));
    let (mut tlb, mut live, mut flushes) = (HashMap::new(), Vec::new(), 0);
    for _ in 0..3000 {
        let (start, bytes) = (random.u64(..8 << 20), random.usize(1..40_000));
        let flags = if random.u8(..10) == 0 { DEVICE } else { MEMORY };
        if let Ok(Mapping { address, needs_flush }) = window.map(&table, start, bytes, flags) {
            if needs_flush {
                tlb.clear();
                flushes += 1;
            }
            live.push((address, start, bytes, flags));
        }
        for &(address, start, bytes, flags) in &live {
            for offset in (0..bytes as u64).step_by(4096).chain([bytes as u64 - 1]) {
                let walk = || table.entry(address + offset, 0).load(Relaxed);
                let entry = *tlb.entry((address + offset) >> 12).or_insert_with(walk);
                assert_eq!(entry, (start + offset) & ADDRESS_MASK | (flags | Flags::PRESENT).bits());
            }
        }
        if live.len() > 20 {
            let (address, _, bytes, _) = live.swap_remove(random.usize(..live.len()));
            window.release(address, bytes).unwrap();
        }
    }
    assert!(flushes > 100, "{flushes}");
}
