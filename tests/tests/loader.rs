//! What the loader decides: the reserve, the console, and the pages that the processor can use.

use tutti_tests::{Outcome, Run};

const MIB: u64 = 1 << 20;

/// The MiB of reserve on each of `NODES` nodes, from the map that the loader prints.
#[track_caller]
fn reserve<const NODES: usize>(machine: &str, cmd: &str) -> [u64; NODES] {
    let outcome = Run::new(machine).cmd("log=debug").cmd(cmd).run();
    let mut found = [0; NODES];
    for line in outcome.assert_clean().log.lines() {
        if let ["[loader]", range, "node", node, "Reserve"] = line.split(' ').collect::<Vec<_>>()[..] {
            let ends: Vec<_> =
                range.split("..").map(|end| u64::from_str_radix(&end[2..], 16).unwrap()).collect();
            found[node.parse::<usize>().unwrap()] += (ends[1] - ends[0]) / MIB;
        }
    }
    found
}

#[test]
fn both_front_ends_set_aside_the_same() {
    for firmware in ["uefi", "bios"] {
        let machine = format!("--firmware {firmware} --node 1:0 --node 1:1G --node 0:8G");
        assert_eq!(reserve(&machine, ""), [0, 4, 32]);
    }
}

#[test]
fn the_reserve_is_what_the_command_line_says() {
    assert_eq!(reserve("--firmware bios --nodes 2", "reserve=0"), [0, 0]);
    let [first, second] = reserve("--firmware bios --nodes 2", "reserve=64M");
    assert!(first + second == 64 && first.abs_diff(second) <= 4);
}

#[test]
fn a_reserve_that_cannot_be_had() {
    Run::new("--firmware bios").cmd("reserve=1G").run().assert_refused("a reserve of 1024 MiB cannot be had");
}

#[test]
fn bios_with_little_memory_and_with_much() {
    assert_eq!(reserve("--firmware bios --memory 128M", ""), [2]);
    assert_eq!(reserve("--firmware bios --nodes 2 --memory 256G --cpu max,pdpe1gb=off", ""), [512, 512]);
}

#[test]
fn a_processor_without_nx() {
    Run::new("--firmware bios --nodes 2 --cpu Nehalem,nx=off").run().assert_clean();
}

/// Runs the demo on a machine whose only UART is the second, with `more` for QEMU.
fn on_second_port(more: &str) -> Outcome {
    Run::new("--firmware bios --qemu-settings").arg(format!("-global isa-serial.iobase=0x2f8 {more}")).run()
}

#[test]
fn the_spcr_names_the_console() {
    // What follows the table's header, which QEMU adds: a 16550 at port 0x2f8, at 115,200 baud.
    let mut body = [0; 44];
    body[4..10].copy_from_slice(&[1, 8, 0, 1, 0xf8, 0x02]);
    body[22] = 7;
    // QEMU splits this option's paths at colons and commas, so the usual awkward folder will not do.
    let folder = tutti_tests::TempDir::new().unwrap();
    let path = folder.path().join("spcr");
    std::fs::write(&path, body).unwrap();
    on_second_port(&format!("-acpitable 'sig=SPCR,data={}'", path.display()))
        .assert_clean()
        .assert_log("[loader]");
}

#[test]
fn a_missing_uart_does_not_hang() {
    // The program's output has a port of its own, and the run ends, but the summary is lost with the log.
    let outcome = on_second_port("");
    outcome.assert_status(123).assert_log("without a readable summary");
    assert!(!outcome.stdout.is_empty() && !outcome.log.contains("[loader]"));
}
