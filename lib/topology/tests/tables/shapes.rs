//! Sound tables of the shapes that have broken other kernels.

use crate::generate::*;
use proptest::prelude::*;
use tutti_base::{ApicId, CoreId, NodeId};
use tutti_topology::{Error, Warning};

#[test]
fn cores_are_numbered_node_by_node() {
    let topology = Server::two_sockets([]).expect(TWO_SOCKETS, &[]);
    assert_eq!(topology.core_with(ApicId(16)), Some(CoreId(2)));
    assert_eq!(topology.core_with(ApicId(2)), None);
    assert_eq!(topology.node_of(CoreId(2)), NodeId(1));
    assert_eq!([0, 1].map(|to| topology.distance(NodeId(0), NodeId(to))), [10, 21]);
}

#[test]
fn no_srat_is_one_node() {
    let topology = Server { srat: None, ..Server::two_sockets([]) }.expect(ONE_NODE, &[]);
    assert_eq!(topology.split(5..9).collect::<Vec<_>>(), [(NodeId(0), 5..9)]);
}

#[test]
fn no_slit_puts_nodes_at_twenty() {
    let topology = Server { slit: None, ..Server::two_sockets([]) }.expect(TWO_SOCKETS, &[]);
    assert_eq!([0, 1].map(|to| topology.distance(NodeId(1), NodeId(to))), [20, 10]);
}

#[test]
fn domains_that_start_at_four_index_the_slit() {
    let memory = [memory_in(6, 0..GIB, ENABLED), memory_in(4, GIB..2 * GIB, ENABLED)];
    let server = Server {
        srat: srat(
            [(6, 0), (6, 1), (4, 16), (4, 17)]
                .map(|(domain, id)| apic_in(domain, id, ENABLED))
                .into_iter()
                .chain(memory),
        ),
        // Rows of domains that do not exist hold rubbish.
        slit: slit(7, |from, to| if from < 4 { 0 } else { (10 * from + to) as u8 }),
        ..Server::two_sockets([])
    };
    let topology = server.expect(&[(4, &[16, 17], 1), (6, &[0, 1], 1)], &[]);
    assert_eq!((topology.distance(NodeId(0), NodeId(1)), topology.distance(NodeId(1), NodeId(0))), (46, 64));
    assert_eq!(topology.split(0..1).next(), Some((NodeId(1), 0..1)));
}

#[test]
fn disabled_entries_make_no_cores_or_nodes() {
    let mut server =
        Server::two_sockets([apic_in(5, 1, 0), apic_in(7, 32, ENABLED), memory_in(8, 0..GIB, 0)]);
    // Flag 2 marks a core that could be plugged in later, and all ones an empty socket.
    let absent = [apic(32, 0), apic(33, 2), apic(0xff, ENABLED), x2apic(300, 0), x2apic(u32::MAX, ENABLED)];
    server.madt = madt(absent.into_iter().chain([0, 16, 1, 17].map(|id| apic(id, ENABLED))));
    server.expect(TWO_SOCKETS, &[]);
}

#[test]
fn a_hot_pluggable_range_counts_only_when_it_holds_ram() {
    let mut server = Server::two_sockets([memory_in(2, 4 * GIB..1024 * GIB, HOT_PLUGGABLE)]);
    server.expect(TWO_SOCKETS, &[]);
    server.ram.clear();
    server.expect(TWO_SOCKETS, &[]);
    (server.ram, server.slit) = (ram([(0, 2 * GIB), (8 * GIB, 11 * GIB)]), None);
    server.expect(&[TWO_SOCKETS[0], TWO_SOCKETS[1], (2, &[], 3)], &[]);
}

#[test]
fn a_hot_pluggable_range_over_everything_yields_to_fixed_ones() {
    Server::two_sockets([memory_in(1, 0..1024 * GIB, HOT_PLUGGABLE)]).expect(TWO_SOCKETS, &[]);
}

#[test]
fn uncovered_ram_joins_the_range_before_it() {
    let mut server = Server::two_sockets([memory_in(0, 4 * GIB..5 * GIB, ENABLED)]);
    server.ram = ram([(0, 7 * GIB)]);
    let topology = server.expect(&[(0, &[0, 1], 4), (1, &[16, 17], 3)], &[Warning::RamUncovered(4 * GIB)]);
    let pieces = [(0, 4096..GIB), (1, GIB..4 * GIB), (0, 4 * GIB..7 * GIB)];
    assert!(topology.split(4096..7 * GIB).eq(pieces.map(|(node, range)| (NodeId(node), range))));
}

#[test]
fn a_core_listed_as_apic_and_x2apic_is_one_core() {
    let mut server = Server::two_sockets([x2apic_in(1, 16, ENABLED), x2apic_in(1, 70_000, ENABLED)]);
    let both = [0, 16, 1, 17].into_iter().flat_map(|id| [apic(id, ENABLED), x2apic(id.into(), ENABLED)]);
    server.madt = madt(both.chain([x2apic(70_000, ENABLED)]));
    server.expect(&[TWO_SOCKETS[0], (1, &[16, 17, 70_000], 1)], &[]);
}

#[test]
fn cores_that_the_tables_leave_out_join_their_socket() {
    let mut server = Server { boot_core: 2, ..Server::two_sockets([]) };
    server.madt = madt([0, 18, 16, 1, 17].map(|id| apic(id, ENABLED)));
    let warnings = [Warning::BootCoreUnlisted(ApicId(2)), Warning::CoresUncovered(2)];
    server.expect(&[(0, &[0, 1, 2], 1), (1, &[18, 16, 17], 1)], &warnings);
}

#[test]
fn a_node_without_memory_uses_the_nearest_that_has_some() {
    let mut server = Server::two_sockets([apic_in(2, 32, ENABLED), apic_in(3, 48, ENABLED)]);
    server.madt = madt([0, 16, 32, 48].map(|id| apic(id, ENABLED)));
    server.slit = slit(4, |from, to| {
        [[10, 20, 20, 20], [20; 4], [30, 25, 10, 11], [20, 20, 11, 10]][from as usize][to as usize]
    });
    let topology = server.expect(&[(0, &[0], 1), (1, &[16], 1), (2, &[32], 0), (3, &[48], 0)], &[]);
    assert!(topology.nodes().map(|node| topology.nearest_with_memory(node).0).eq([0, 1, 1, 0]));
    assert_eq!((topology.nodes_with_memory().0, topology.nodes_with_cores().0), (0b0011, 0b1111));
}

#[test]
fn the_first_revision_of_the_srat_has_eight_bit_domains() {
    let mut server = Server::two_sockets([memory_in(0xabcd_ef01, 2 * GIB..3 * GIB, ENABLED)]);
    server.ram = ram([(0, 3 * GIB)]);
    let table = server.srat.as_mut().unwrap();
    table[8] = 1;
    fix_checksum(table);
    server.expect(&[TWO_SOCKETS[0], (1, &[16, 17], 2)], &[]);
}

fn large(nodes: u32, cores: u32) -> Server {
    let memory =
        (0..nodes).map(|node| memory_in(node, u64::from(node) * GIB..u64::from(node + 1) * GIB, ENABLED));
    Server {
        madt: madt((0..cores).map(|core| x2apic(4 * core, ENABLED))),
        srat: srat((0..cores).map(|core| x2apic_in(core % nodes, 4 * core, ENABLED)).chain(memory)),
        slit: slit(nodes.into(), |_, _| 32),
        ram: ram([(0, u64::from(nodes) * GIB)]),
        boot_core: 0,
    }
}

#[test]
fn the_limits_are_1024_cores_and_64_nodes() {
    let (topology, warnings) = large(64, 1024).try_read().unwrap();
    assert_eq!((topology.nodes().len(), topology.cores().len(), warnings.len()), (64, 1024, 0));
    assert_eq!(topology.apic_id(CoreId(1023)), ApicId(4092));
    assert_eq!(large(64, 1025).try_read().unwrap_err(), Error::TooManyCores);
    assert_eq!(large(65, 1024).try_read().unwrap_err(), Error::TooManyNodes);
    assert!(Error::TooManyCores.to_string().contains("more than 1024 cores"));
}

proptest! {
    #[test]
    fn any_shape_comes_back_whatever_the_order_of_its_entries(
        shape in proptest::collection::btree_map(any::<u32>(), (0..5u32, 0..4u64), 1..12),
        rotation in 0..100usize,
    ) {
        let (mut expected, mut entries, mut next_id, mut end) = (Vec::new(), Vec::new(), 0, 0);
        for (index, (&domain, &(cores, gib))) in shape.iter().enumerate() {
            let (cores, gib) = if index == 0 { (cores + 1, gib + 1) } else { (cores, gib) };
            let ids: Vec<_> = (next_id..next_id + cores).collect();
            entries.extend(ids.iter().map(|&id| match u8::try_from(id) {
                Ok(id) => apic_in(domain, id, ENABLED),
                Err(_) => x2apic_in(domain, id, ENABLED),
            }));
            entries.push(memory_in(domain, end..end + gib * GIB, ENABLED));
            (next_id, end) = (next_id + 100, end + gib * GIB);
            expected.extend((cores > 0 || gib > 0).then_some((domain, ids, gib * GIB)));
        }
        let rotation = rotation % entries.len();
        entries.rotate_left(rotation);
        let cores = madt(expected.iter().rev().flat_map(|node| &node.1).map(|&id| x2apic(id, ENABLED)));
        let server = Server { madt: cores, srat: srat(entries), slit: None, ram: ram([(0, end)]), boot_core: 0 };
        let (topology, warnings) = server.try_read().unwrap();
        prop_assert_eq!((describe(&topology), warnings), (expected, Vec::new()));
    }
}
