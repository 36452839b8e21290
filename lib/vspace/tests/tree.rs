//! One tree on host memory. Random operations against a model are in lib/checks.

use std::sync::atomic::Ordering::Relaxed;
use tutti_base::PageSize::{self, Huge, Large, Small};
use tutti_paging::{Flags, Mapper, Table};
use tutti_vspace::{Attributes, CacheType, Change, Leaf, Op, PAGE, Refusal, Rights, SLOT, Space, Tables};

const DATA: Attributes = Attributes::user(Rights::WRITE);

#[derive(Default)]
struct Heap {
    live: usize,
    limit: Option<usize>,
    stale: bool,
}

// SAFETY: every table is a fresh allocation, and none is ever reused.
unsafe impl Tables for Heap {
    fn allocate(&mut self) -> Option<u64> {
        (self.limit != Some(self.live)).then(|| {
            self.live += 1;
            Box::into_raw(Box::new(Table(std::array::from_fn(|_| 0.into())))) as u64
        })
    }

    fn free(&mut self, _: u64) {
        self.live -= 1;
    }

    fn retire(&mut self, _: u64) {
        self.live -= 1;
    }

    fn stale(&mut self) {
        self.stale = true;
    }
}

fn empty() -> (Space, Mapper, Heap) {
    let root = Heap::default().allocate().unwrap();
    // SAFETY: the root is zeroed and never freed, and the mapper only reads.
    unsafe { (Space::new(root, 0), Mapper::new(root, 0), Heap::default()) }
}

fn page(start: u64, size: PageSize, attributes: Attributes) -> Op {
    Op::put(start..start + size.bytes(), Leaf::filled(attributes, 8 * Huge.bytes()))
}

#[test]
fn every_size_and_flag_reaches_the_processor() {
    let base = Flags::PRESENT | Flags::NO_EXECUTE;
    let device = Attributes::kernel(Rights::WRITE).global().cached(CacheType::Uncached);
    for (attributes, flags) in [
        (DATA, base | Flags::USER | Flags::WRITE),
        (Attributes::user(Rights::new(true, false, true)), Flags::PRESENT | Flags::USER),
        (device, base | Flags::WRITE | Flags::GLOBAL | Flags::UNCACHED),
        (Attributes::kernel(Rights::READ).cached(CacheType::WriteCombining), base | Flags::WRITE_COMBINING),
        (Attributes::kernel(Rights::READ).cached(CacheType::WriteThrough), base | Flags::WRITE_THROUGH),
    ] {
        for size in PageSize::ALL {
            let (mut space, processor, mut heap) = empty();
            space.apply(&page(SLOT, size, attributes), &mut heap).unwrap();
            let found = processor.translate(SLOT + size.bytes() - 1).unwrap();
            assert_eq!((found.address, found.size), (8 * Huge.bytes() + size.bytes() - 1, size));
            assert_eq!(found.flags - Flags::LARGE, flags);
            assert_eq!(space.lookup(SLOT).leaf.attributes(), Some(attributes));
        }
    }
}

#[test]
fn part_of_a_huge_page_can_go() {
    let (mut space, processor, mut heap) = empty();
    space.apply(&page(0, Huge, DATA), &mut heap).unwrap();
    let (hole, whole) = (Large.bytes() + PAGE, space.digest());
    let split = Op::split(hole..hole + PAGE, false);
    assert_eq!(space.apply(&split, &mut heap), Err(Refusal::CutsLivePage));
    let protect = |rights| Op::edit(0..Huge.bytes(), Change::rights(rights));
    for op in [protect(Rights::NONE), split, protect(Rights::WRITE)] {
        space.apply(&op, &mut heap).unwrap();
    }
    assert_eq!(space.digest(), whole);
    space.apply(&Op::put(hole..hole + PAGE, Leaf::EMPTY), &mut heap).unwrap();
    assert_ne!(space.digest(), whole);
    let found =
        |address| processor.translate(address).map(|found| (found.address - 8 * Huge.bytes(), found.size));
    let expected = [Some((0, Large)), Some((hole - 1, Small)), None, Some((hole + PAGE, Small))];
    assert_eq!([0, hole - 1, hole, hole + PAGE].map(found), expected);
    assert!(space.validate());
}

#[test]
fn a_reservation_costs_at_most_five_tables_and_fails_whole() {
    let (mut space, _, mut heap) = empty();
    let (nothing, reserve) = (space.digest(), Op::put(PAGE..SLOT - PAGE, Leaf::reserved(DATA)));
    for limit in 0..5 {
        heap.limit = Some(limit);
        assert_eq!(space.apply(&reserve, &mut heap), Err(Refusal::OutOfMemory));
        assert_eq!((space.digest(), heap.live), (nothing, 0));
    }
    heap.limit = Some(5);
    space.apply(&reserve, &mut heap).unwrap();
    space.apply(&Op::put(SLOT..2 * SLOT, Leaf::reserved(DATA)), &mut heap).unwrap();
    assert!(space.apply(&Op::put(PAGE..SLOT - PAGE, Leaf::EMPTY), &mut heap).unwrap().left_empty);
    space.apply(&Op::prune(PAGE), &mut heap).unwrap();
    assert_eq!(heap.live, 0);
}

#[test]
fn only_an_accessed_entry_is_stale_even_after_a_grant() {
    for accessed in [false, true] {
        let (mut space, processor, mut heap) = empty();
        space.apply(&page(0, Huge, Attributes::user(Rights::READ)), &mut heap).unwrap();
        // SAFETY: the root's first entry is the table that was just made.
        let table = unsafe { Table::at(Table::at(processor.root(), 0).0[0].load(Relaxed), 0) };
        table.0[0].fetch_or(if accessed { Flags::ACCESSED.bits() } else { 0 }, Relaxed);
        let mut protect =
            |rights| space.apply(&Op::edit(0..Huge.bytes(), Change::rights(rights)), &mut heap).unwrap();
        assert!(!protect(Rights::WRITE).disturbed);
        assert!(protect(Rights::READ).disturbed);
        assert_eq!(heap.stale, accessed);
    }
}
