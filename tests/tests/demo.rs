//! The demo passes on every shape of machine, and the summary tells what the kernel found there.

use tutti_tests::{Outcome, Run, Value};

const MIB: u64 = 1 << 20;
/// The most that firmware keeps for itself, of all nodes together.
const FIRMWARE_MIB: u64 = 32;

/// Runs the demo and expects these (cores, MiB) for each node.
#[track_caller]
fn demo(run: Run, expected: &[(u64, u64)]) -> Outcome {
    let outcome = run.run();
    let summary = outcome.assert_clean().summary();
    assert_eq!(summary["format"], 1);
    assert_eq!(summary["cores_online"], expected.iter().map(|(cores, _)| cores).sum::<u64>());
    let nodes = summary["nodes"].as_array().expect("no nodes");
    assert_eq!(nodes.len(), expected.len());
    for (node, &(cores, mib)) in nodes.iter().zip(expected) {
        assert_eq!(node["cores"], cores, "{summary}");
        let found = node["memory_bytes"].as_u64().expect("no memory_bytes");
        assert!((mib.saturating_sub(FIRMWARE_MIB) * MIB..=mib * MIB).contains(&found), "{summary}");
    }
    let rows = expected.iter().filter(|(cores, _)| *cores > 0).count();
    assert!(outcome.text().lines().count() > rows, "no table by node");
    outcome
}

#[test]
fn one_node() {
    let outcome = demo(Run::new(""), &[(2, 512)]);
    assert_eq!(outcome.summary()["ticks_per_instruction"], Value::Null);
    for hidden in ["BdsDxe", "@tutti", "\x1b"] {
        assert!(!outcome.log.contains(hidden) && !outcome.text().contains(hidden), "{hidden:?} is shown");
    }
}

#[test]
fn two_nodes() {
    demo(Run::new("--nodes 2"), &[(2, 512); 2]);
}

#[test]
fn four_nodes() {
    demo(Run::new("--nodes 4"), &[(2, 512); 4]);
}

#[test]
fn eight_nodes() {
    demo(Run::new("--nodes 8"), &[(2, 512); 8]);
}

#[test]
fn sixteen_nodes() {
    demo(Run::new("--nodes 16 --cores 16"), &[(1, 512); 16]);
}

#[test]
fn sixty_four_cores() {
    demo(Run::new("--nodes 2 --cores 64").timeout(400), &[(32, 512); 2]);
}

#[test]
fn nodes_with_no_memory() {
    let run = Run::new("--node 2:0 --node 2:512M --node 2:0 --node 2:512M");
    demo(run, &[(2, 0), (2, 512), (2, 0), (2, 512)]);
}

#[test]
fn a_node_with_no_cores() {
    demo(Run::new("--node 2:512M --node 0:1G"), &[(2, 512), (0, 1024)]);
}

#[test]
fn gaps_in_the_apic_ids() {
    demo(Run::new("--nodes 2 --cores 6"), &[(3, 512); 2]);
}

#[test]
fn an_uneven_split_of_cores() {
    demo(Run::new("--nodes 3 --cores 7"), &[(3, 512), (2, 512), (2, 512)]);
}

#[test]
fn very_unequal_nodes() {
    demo(Run::new("--node 1:64M --node 3:8G"), &[(1, 64), (3, 8192)]);
}

#[test]
fn little_memory() {
    demo(Run::new("--memory 128M"), &[(2, 128)]);
}

#[test]
fn much_memory() {
    demo(Run::new("--nodes 2 --memory 256G"), &[(2, 128 << 10); 2]);
}

#[test]
fn counting_instructions() {
    let outcome = demo(Run::new("--nodes 2 --cores 2 --count-instructions"), &[(1, 512); 2]);
    assert_eq!(outcome.summary()["ticks_per_instruction"], 32);
}

#[test]
fn x2apic_with_ids_above_255() {
    let Some(qemu) = tutti_tests::qemu10() else { return };
    // Each socket has room for 128 ids, so the third starts at 256.
    let run = Run::new("--node 65:512M --node 1:256M --node 1:256M --qemu").arg(qemu).timeout(400);
    demo(run, &[(65, 512), (1, 256), (1, 256)]);
}

#[test]
fn x2apic_under_qemu_10() {
    let Some(qemu) = tutti_tests::qemu10() else { return };
    let outcome = demo(Run::new("--nodes 2 --cores 6 --qemu").arg(qemu), &[(3, 512); 2]);
    outcome.assert_log("x2APIC");
}
