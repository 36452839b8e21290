//! From the loader's hand-over to the first program.

use crate::arch::{apic, clock, cpu, descriptors, entry};
use crate::cores::{self, start};
use crate::machine::{self, topology};
use crate::memory::{frames, inject, replicas, tables};
use crate::process::{self, life};
use crate::{bench, console, panic, sched, selftest, shutdown};
use core::sync::atomic::{AtomicU8, Ordering};
use tutti_bootinfo::BootInfo;
use tutti_frames::Pool;

/// run.py's debugger sets this byte by name once it has loaded the symbols.
#[used]
#[unsafe(no_mangle)]
static TUTTI_DEBUGGER_ATTACHED: AtomicU8 = AtomicU8::new(0);

pub fn start(info: &'static BootInfo) -> ! {
    descriptors::load_early();
    machine::receive(info);
    cpu::configure();
    tables::adopt();
    console::open();
    log::debug!("kernel image at {:#x}", panic::image_start());
    if machine::boot().command_line.wait_for_debugger {
        console::log_line(
            log::Level::Warn,
            format_args!("waiting for a debugger; kernel image at {:#x}", panic::image_start()),
        );
        while core::hint::black_box(&TUTTI_DEBUGGER_ATTACHED).load(Ordering::Relaxed) == 0 {
            core::hint::spin_loop();
        }
    }
    selftest::check_name();
    bench::check_names();

    machine::read_firmware_tables();
    let apic_mode = apic::prepare();
    apic::enable();
    clock::calibrate(machine::devices());
    frames::build();
    start::boot_core();
    start::other_cores(selftest::sabotaged_core());
    // node-replication builds its replicas on the stack, and only the loader's is large enough.
    let logs = replicas::build();
    process::build();
    shutdown::booted();
    describe(apic_mode, logs);
    entry::restart(work)
}

fn describe(apic_mode: &str, logs: usize) {
    let (topology, clock) = (topology(), clock::clock());
    let (nodes, cores) = (topology.nodes().len(), cores::online().count());
    log::info!("Tutti {}: nodes {nodes}, cores {cores}, logs {logs}, {apic_mode}", env!("CARGO_PKG_VERSION"));
    log::debug!("clock: {}, {} kHz", clock.source, clock.hertz / 1000);
    for node in topology.nodes() {
        let [general, reserve] =
            [Pool::General, Pool::Reserve].map(|pool| frames::all().counters(node, pool));
        log::debug!(
            "node {node} (domain {}): {} cores, {} MiB, {} MiB free, reserve {} KiB",
            topology.domain(node),
            topology.cores_of(node).len(),
            topology.memory_bytes(node) >> 20,
            general.free / 256,
            (reserve.free + reserve.used) * 4,
        );
    }
}

/// Does what the command line asks for: tests, benchmarks, and then a program.
extern "sysv64" fn work() -> ! {
    let boot = machine::boot();
    let line = &boot.command_line;
    let seed = line.seed.unwrap_or_else(clock::ticks);
    if let Some(name) = line.test {
        selftest::run(name, seed);
    }
    let benchmarks = line.bench.and_then(bench::run);
    inject::fail_randomly(line.fail_allocations.unwrap_or(0), seed);

    let given = boot.archive.strings("args");
    match benchmarks {
        _ if given.clone().next().is_some() => launch(given),
        Some(program) => launch(program.arguments()),
        None if line.test.is_none() && line.bench.is_none() => launch([b"demo".as_slice()].into_iter()),
        None => shutdown::finish(0),
    }
    sched::run()
}

fn launch<'a>(arguments: impl Iterator<Item = &'a [u8]> + Clone) {
    if let Err(error) = life::spawn(0, cores::online().map(|core| core.id).collect(), arguments.clone()) {
        let name = arguments
            .clone()
            .next()
            .unwrap_or_default()
            .utf8_chunks()
            .next()
            .map_or("", |chunk| chunk.valid());
        shutdown::refuse(format_args!("cannot run '{name}': {error}"));
    }
}
