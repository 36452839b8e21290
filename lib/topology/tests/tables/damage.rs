//! A bad table gives a warning and a machine that can still be used.

use crate::generate::*;
use proptest::collection::vec;
use proptest::prelude::*;
use tutti_base::{ApicId, NodeId};
use tutti_topology::{Fault, Topology, Warning};

type Damage = fn(&mut Vec<u8>);

fn set_length(table: &mut [u8], length: u32) {
    table[4..8].copy_from_slice(&length.to_le_bytes());
    fix_checksum(table);
}

const DAMAGE: [(Damage, Fault); 7] = [
    (|table| table[20] ^= 1, Fault::Checksum),
    (|table| table[0] = b'X', Fault::Signature),
    (|table| table.truncate(table.len() - 1), Fault::Length),
    (Vec::clear, Fault::Length),
    (|table| set_length(table, 0), Fault::Length),
    (|table| set_length(table, 40), Fault::Length),
    (|table| set_length(table, u32::MAX), Fault::Length),
];

#[test]
fn each_table_has_its_fallback() {
    for (damage, fault) in DAMAGE {
        let [mut no_cores, mut no_nodes, mut no_distances] = [(); 3].map(|()| Server::two_sockets([]));
        damage(no_cores.madt.as_mut().unwrap());
        no_cores.expect(&[(0, &[0], 1), (1, &[], 1)], &[Warning::Ignored("MADT", fault)]);
        damage(no_nodes.srat.as_mut().unwrap());
        no_nodes.expect(ONE_NODE, &[Warning::Ignored("SRAT", fault)]);
        damage(no_distances.slit.as_mut().unwrap());
        let topology = no_distances.expect(TWO_SOCKETS, &[Warning::Ignored("SLIT", fault)]);
        assert_eq!(topology.distance(NodeId(0), NodeId(1)), 20);
    }
}

#[test]
fn an_entry_of_a_bad_length_neither_hangs_nor_overruns() {
    // Of no length; shorter than its own header; too short for its type; past the end; cut in its header.
    for entry in [vec![0x80, 0], vec![0x80, 1], vec![1, 4, 0, 0], vec![0, 200, 0, 0], vec![0]] {
        let mut server = Server::two_sockets([entry.clone()]);
        server.madt = madt([apic(1, ENABLED), entry]);
        let warnings =
            [Warning::Ignored("MADT", Fault::Entry(52)), Warning::Ignored("SRAT", Fault::Entry(192))];
        server.expect(&[(0, &[0], 2)], &warnings);
    }
}

#[test]
fn entries_of_unknown_types_are_passed_over() {
    let mut server = Server::two_sockets([vec![5, 4, 1, 1]]);
    server.madt = madt([0, 16, 1, 17].into_iter().flat_map(|id| [vec![0x7f, 3, 1], apic(id, ENABLED)]));
    server.expect(TWO_SOCKETS, &[]);
}

#[test]
fn tables_that_cannot_be_true_are_ignored() {
    let sound = Server::two_sockets([]);
    let many = (0..600).map(|page| memory_in(0, page * 8192..page * 8192 + 4096, ENABLED));
    let cases = [
        (
            Server::two_sockets([memory_in(1, GIB / 2..GIB, ENABLED)]),
            "SRAT puts the same memory in two domains",
        ),
        (Server::two_sockets(many), "SRAT has too many memory ranges"),
        (Server { srat: srat([apic_in(1, 0, ENABLED)]), ..sound.clone() }, "SRAT covers no RAM"),
        (Server { slit: slit(1, |_, _| 21), ..sound.clone() }, "SLIT has no row"),
        (Server { slit: slit(2, |_, _| 10), ..sound.clone() }, "SLIT does not have 10 on its diagonal"),
        (
            Server { slit: Some(table(b"SLIT", 1, &(1u64 << 32).to_le_bytes())), ..sound.clone() },
            "SLIT has a bad length",
        ),
        (Server { madt: madt([apic(0, 0)]), ..sound }, "MADT lists no enabled core"),
    ];
    for (server, cause) in cases {
        let (topology, warnings) = server.try_read().unwrap();
        assert!(warnings.len() == 1 && warnings[0].to_string().contains(cause), "{cause}: {warnings:?}");
        assert_usable(&topology, &server);
    }
}

/// What a kernel relies on, whatever the tables said.
pub fn assert_usable(topology: &Topology, server: &Server) {
    assert!(topology.core_with(ApicId(server.boot_core)).is_some());
    assert!(topology.nodes().flat_map(|node| topology.cores_of(node)).eq(topology.cores()));
    assert!(topology.cores().all(|core| topology.core_with(topology.apic_id(core)) == Some(core)));
    let mut bytes = vec![0; topology.nodes().len()];
    for region in &server.ram {
        let end = topology.split(region.range()).fold(region.start, |start, (node, piece)| {
            assert!(piece.start == start && piece.end > start && piece.end % 4096 == 0);
            bytes[node.index()] += piece.end - piece.start;
            piece.end
        });
        assert_eq!(end, region.end);
    }
    for node in topology.nodes() {
        assert_eq!(topology.memory_bytes(node), bytes[node.index()]);
        assert!(bytes[node.index()] > 0 || topology.cores_of(node).len() > 0);
        assert!(bytes[topology.nearest_with_memory(node).index()] > 0);
        assert!(topology.nodes().all(|other| (topology.distance(node, other) > 10) == (node != other)));
    }
}

proptest! {
    /// The checksum is mended, or the damage would never get past it.
    #[test]
    fn any_damage_leaves_a_usable_machine(
        damage in vec((0..3usize, any::<prop::sample::Index>(), prop_oneof![0..4u8, any::<u8>()]), 1..12),
    ) {
        let mut server = Server::two_sockets([x2apic_in(2, 300, ENABLED), memory_in(2, 2 * GIB..9 * GIB, HOT_PLUGGABLE)]);
        (server.slit, server.ram) = (slit(3, |_, _| 21), ram([(4096, GIB + GIB / 2), (2 * GIB, 3 * GIB)]));
        for (which, at, byte) in damage {
            let table = [&mut server.madt, &mut server.srat, &mut server.slit].into_iter().nth(which).unwrap();
            let table = table.as_mut().unwrap();
            *at.get_mut(table) = byte;
            fix_checksum(table);
        }
        assert_usable(&server.try_read().unwrap().0, &server);
        server.ram.clear();
        prop_assert!(server.try_read().unwrap().0.cores().len() > 0);
    }

    #[test]
    fn any_memory_ranges_leave_a_usable_machine(ranges in vec((0..4u32, 0..40u64, 0..20u64, 0..4u32), 0..8)) {
        const UNIT: u64 = 3000;
        let entries = ranges.into_iter().map(|(domain, start, length, flags)| {
            memory_in(domain, start * UNIT..(start + length) * UNIT, flags)
        });
        let ram = ram([(4096, 8 * 4096), (12 * 4096, 30 * 4096)]);
        let server = Server { srat: srat(entries), ram, ..Server::two_sockets([]) };
        assert_usable(&server.try_read().unwrap().0, &server);
    }
}
