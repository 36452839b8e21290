use super::{GIB, map_of};
use crate::tables::{Features, ReadOnly, Tables};
use crate::{MIB, MemoryMap, PAGE};
use proptest::prelude::*;
use std::vec::Vec;
use tutti_base::PageSize::{self, Huge, Large, Small};
use tutti_bootinfo::{KERNEL_BASE, PHYSICAL_LIMIT};
use tutti_paging::{Flags, Mapper};

const CODE: u64 = 5 * GIB + 3 * PAGE;
const READ_ONLY: [ReadOnly; 2] = [
    ReadOnly { pages: CODE - PAGE..CODE, executable: false },
    ReadOnly { pages: CODE..CODE + 2 * PAGE, executable: true },
];

/// Builds the tables in a pool of the size that the loader would take, and gives a walk of them.
fn build(map: &MemoryMap, features: Features) -> impl Fn(u64) -> Option<(PageSize, Flags)> + use<> {
    let bytes = Tables::pool_bytes(map, features);
    let mut pool = Vec::<u8>::with_capacity((bytes + PAGE) as usize);
    let start = (pool.as_mut_ptr() as u64).next_multiple_of(PAGE);
    // SAFETY: the pool is ours, and on the host an address is its own pointer too.
    let mut tables = unsafe { Tables::new(start..start + bytes, features) };
    tables.map_ram(map, &READ_ONLY).unwrap();
    move |address| {
        let _alive = &pool;
        // SAFETY: the tables are in the pool, and are only read.
        let found = unsafe { Mapper::new(tables.root(), 0) }.translate(KERNEL_BASE + address)?;
        assert_eq!(found.address, address);
        assert!(found.flags.contains(Flags::GLOBAL) && !found.flags.contains(Flags::USER));
        Some((found.size, found.flags & (Flags::WRITE | Flags::NO_EXECUTE)))
    }
}

fn server() -> std::boxed::Box<MemoryMap> {
    map_of(&[(0, 0x9f000), (MIB, 2 * GIB - PAGE), (4 * GIB, 258 * GIB)])
}

#[test]
fn ram_gets_the_largest_pages_and_only_code_is_executable() {
    let walk = build(&server(), Features { largest: Huge, no_execute: true });
    let data = Flags::WRITE | Flags::NO_EXECUTE;
    let sizes = [
        (PAGE, Small),
        (2 * MIB, Large),
        (2 * GIB - 2 * PAGE, Small),
        (4 * GIB, Huge),
        (258 * GIB - 1, Huge),
    ];
    for (address, size) in sizes.into_iter().chain([(CODE - 2 * PAGE, Small), (CODE + 2 * PAGE, Small)]) {
        assert_eq!(walk(address), Some((size, data)), "{address:#x}");
    }
    assert_eq!(walk(CODE - 1), Some((Small, Flags::NO_EXECUTE)));
    assert_eq!(walk(CODE + PAGE), Some((Small, Flags::empty())));
    for hole in [0, 0xa0000, 2 * GIB - 1, 3 * GIB, 258 * GIB] {
        assert_eq!(walk(hole), None);
    }
}

#[test]
fn an_old_processor_sees_no_bit_that_it_lacks() {
    let walk = build(&server(), Features { largest: Large, no_execute: false });
    assert_eq!(walk(200 * GIB), Some((Large, Flags::WRITE)));
    assert_eq!(walk(CODE - 1), Some((Small, Flags::empty())));
}

#[test]
fn the_pool_holds_the_largest_machine() {
    let walk = build(&map_of(&[(0, PHYSICAL_LIMIT)]), Features { largest: Huge, no_execute: true });
    assert_eq!(walk(PHYSICAL_LIMIT - 1).unwrap().0, Huge);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn the_pool_holds_any_ragged_map(
        ram in proptest::collection::vec((6 * GIB..PHYSICAL_LIMIT / 2, PAGE..4 * GIB), 1..300),
        largest in prop::sample::select(&[Large, Huge][..]),
    ) {
        let map = map_of(&ram.iter().map(|&(start, bytes)| (start, start + bytes)).collect::<Vec<_>>());
        let walk = build(&map, Features { largest, no_execute: true });
        for ram in map.stretches() {
            let mapped = [ram.start - 1, ram.start, ram.end - 1, ram.end].map(|address| walk(address).is_some());
            prop_assert_eq!(mapped, [false, true, true, false]);
        }
    }
}
