use super::map_of;
use crate::reserve::set_aside;
use crate::{Error, MIB, MemoryMap};
use proptest::prelude::*;
use std::boxed::Box;
use std::vec::Vec;
use tutti_bootinfo::RegionKind;
use tutti_topology::{Machine, Tables, Topology};

const EARLY_HEAP: u64 = MIB;

/// Nodes of these sizes in MiB, one after the other, with a page of firmware near the top of each.
fn machine(nodes: &[u64]) -> (Box<MemoryMap>, Topology) {
    let mut srat = [&b"SRAT"[..], &(48 + 40 * nodes.len() as u32).to_le_bytes(), &[3], &[0; 39]].concat();
    let (mut map, mut start) = (map_of(&[(0, nodes.iter().sum::<u64>() * MIB)]), 0u64);
    for (domain, bytes) in nodes.iter().map(|mib| mib * MIB).enumerate() {
        let range = [start.to_le_bytes(), bytes.to_le_bytes()].concat();
        srat.extend([&[1, 40, domain as u8, 0, 0, 0, 0, 0], &range[..], &[0, 0, 0, 0, 1], &[0; 11]].concat());
        start += bytes;
        map.remove(start - 3 * MIB..start - 3 * MIB + 1).unwrap();
    }
    srat[9] = srat.iter().fold(0u8, |sum, &byte| sum.wrapping_sub(byte));
    let (mut topology, tables) = (Topology::new(), Tables { srat: Some(&srat), ..Tables::default() });
    topology.read(tables, Machine { boot_core: None, ram: map.regions() }, &mut |_| ()).unwrap();
    (map, topology)
}

/// The MiB that each node gives.
fn reserve(nodes: &[u64], asked: Option<u64>) -> Result<Vec<u64>, Error> {
    let (mut map, topology) = machine(nodes);
    let ram: Vec<_> = map.stretches().collect();
    set_aside(&mut map, &topology, EARLY_HEAP, asked)?;
    assert!(map.stretches().eq(ram));
    let mut given = std::vec![0; nodes.len()];
    for (node, piece) in map.of_kind(RegionKind::Reserve).flat_map(|region| topology.split(region.range())) {
        assert!((piece.start | piece.end) % (2 * MIB) == 0 && piece.start >= 16 * MIB);
        given[node.index()] += (piece.end - piece.start) / MIB;
    }
    Ok(given)
}

#[test]
fn the_default_is_one_part_in_256_of_each_node() {
    assert_eq!(reserve(&[512, 512], None).unwrap(), [2, 2]);
    assert_eq!(reserve(&[128 << 10, 128 << 10], None).unwrap(), [512, 512]);
    assert_eq!(reserve(&[48 << 10, 72 << 10, 128], None).unwrap(), [192, 288, 2]);
}

#[test]
fn rounding_does_not_eat_small_machines_or_nodes() {
    assert_eq!(reserve(&[128], None).unwrap(), [0]);
    assert_eq!(reserve(&[64, 8 << 10], None).unwrap(), [0, 32]);
    assert_eq!(reserve(&[32; 16], None).unwrap(), [0; 16]);
}

#[test]
fn the_note_decides_whether_a_small_machine_needs_more() {
    for (early_heap, regions) in [(MIB, 1), (2 * MIB, 0)] {
        let (mut map, topology) = machine(&[400]);
        set_aside(&mut map, &topology, early_heap, None).unwrap();
        assert_eq!(map.of_kind(RegionKind::Reserve).count(), regions);
    }
}

#[test]
fn a_stated_size_is_spread_over_the_nodes() {
    assert_eq!(reserve(&[512, 512], Some(0)).unwrap(), [0, 0]);
    assert_eq!(reserve(&[128], Some(1)).unwrap(), [2]);
    assert_eq!(reserve(&[64, 8 << 10], Some(4 * MIB)).unwrap(), [2, 2]);
    assert_eq!(reserve(&[1 << 10, 3 << 10], Some(404 * MIB)).unwrap(), [100, 304]);
}

#[test]
fn it_takes_the_highest_blocks_and_steps_over_holes() {
    let (mut map, topology) = machine(&[512]);
    set_aside(&mut map, &topology, EARLY_HEAP, Some(6 * MIB)).unwrap();
    let taken = map.of_kind(RegionKind::Reserve).map(|region| region.start / MIB..region.end / MIB);
    assert!(taken.eq([504..508, 510..512]));
}

#[test]
fn too_much_is_refused_with_the_most_that_there_is() {
    assert_eq!(reserve(&[128], Some(110 * MIB)).unwrap(), [110]);
    for wanted in [110 * MIB + 1, u64::MAX] {
        assert_eq!(reserve(&[128], Some(wanted)), Err(Error::Reserve { wanted, available: 110 * MIB }));
    }
}

proptest! {
    #[test]
    fn what_is_asked_is_given_or_refused(nodes in proptest::collection::vec(4..300u64, 1..9), asked in 0..900 * MIB) {
        match reserve(&nodes, Some(asked)) {
            Ok(given) => prop_assert_eq!(given.iter().sum::<u64>() * MIB, asked.next_multiple_of(2 * MIB)),
            Err(Error::Reserve { available, .. }) => {
                prop_assert!(available < asked && reserve(&nodes, Some(available)).is_ok());
            }
            Err(other) => panic!("{other}"),
        }
    }
}
