//! From the loader's hand-over to the first program.

use crate::{bench, selftest, shutdown};
use linux_raw_sys::general::SIGKILL;
use tutti_arch::boot_info::boot;
use tutti_arch::devices::Source;
use tutti_arch::machine::{self, topology};
use tutti_arch::runner::Runner;
use tutti_arch::{
    calibrate, clock, cores, cpu, crash, debugger, devices, interrupts, power, smp, tsc, tsc_check,
};
use tutti_frames::Pool;
use tutti_memory::{frames, inject, replicas};
use tutti_process::{FIRST, UserThread};

/// Starts every layer, from the lowest up.
pub fn bring_up() {
    smp::take_over();
    log::debug!("kernel image at {:#x}", crash::image_start());
    if boot().command_line.wait_for_debugger {
        debugger::wait();
    }
    selftest::check_name();
    bench::check_names();

    if let Err(error) = machine::read_firmware_tables() {
        power::refuse(format_args!("{error}"));
    }
    let apic_mode = interrupts::start();
    calibrate::start_clock();
    if selftest::is_named("skewed-clocks") {
        tsc_check::sabotage();
    }
    tutti_memory::start_cores(selftest::sabotaged_core());
    if Runner::get().is_some() {
        devices::start(frames::for_devices());
    }
    // node-replication builds its replicas on the stack, and only the loader's is large enough.
    let logs = replicas::build();
    tutti_process::init();
    tutti_fs::set_identifier(tutti_syscall::file_caller);
    tutti_net::set_identifier(tutti_syscall::identify);
    if Runner::get().is_some() {
        tutti_net::card::start().expect("no allocation fails during boot");
    }
    tutti_ipc::init();
    shutdown::note_usage_after_boot();
    tutti_memory::boot::finish();
    describe(apic_mode, logs);
}

fn describe(apic_mode: &str, logs: usize) {
    let (topology, clock) = (topology(), clock::clock());
    let (nodes, cores) = (topology.nodes().len(), cores::online().count());
    log::info!("Tutti {}: nodes {nodes}, cores {cores}, logs {logs}, {apic_mode}", env!("CARGO_PKG_VERSION"));
    log::debug!("clock: {}, {} kHz", clock.source, clock.hertz / 1000);
    for warning in tsc_check::warnings() {
        log::warn!("{warning}");
    }
    log::debug!("{:x?}", cpu::features());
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
pub fn start_work() {
    let boot = boot();
    let line = &boot.command_line;
    let seed = line.seed.unwrap_or_else(tsc::ticks);
    if line.test.is_some() || line.bench.is_some() {
        tutti_base::marker::begin();
    }
    if let Some(name) = line.test {
        selftest::run(name, seed);
    }
    let benchmarks = match line.bench {
        Some(selection) => bench::run(selection),
        None => None,
    };
    if let Some(odds) = line.fail_allocations {
        inject::fail_randomly(odds, seed, runs_later_process);
    }

    let given = boot.archive.strings("args");
    match benchmarks {
        _ if given.clone().next().is_some() => launch(given),
        Some(program) => launch(program.arguments()),
        None if line.test.is_none() && line.bench.is_none() => launch([b"demo".as_slice()].into_iter()),
        None => shutdown::finish(0),
    }
}

/// Whether the core is working for a process other than the first, which supervises a test.
fn runs_later_process() -> bool {
    tutti_sched::try_current().is_some_and(|thread| UserThread::of(&thread).process.id != FIRST)
}

/// run.py is cutting the run short, and waits for /out.
fn stop() {
    if let Some(first) = tutti_process::find(FIRST) {
        tutti_process::exit(&first, SIGKILL as i32);
    }
}

fn launch<'a>(arguments: impl Iterator<Item = &'a [u8]> + Clone) {
    if tutti_fs::init().is_err()
        || tutti_fs::devices::populate().is_err()
        || tutti_process::terminal::init().is_err()
        || tutti_procfs::mount().is_err()
    {
        power::refuse(format_args!("there is too little memory for the file system"));
    }
    if let Err((place, errno)) = tutti_fs::host::attach_all() {
        power::refuse(format_args!("cannot give the guest '{}': error {errno}", place.escape_ascii()));
    }
    devices::on_interrupt(Source::Stop, stop);
    if let Err(error) = tutti_process::spawn(None, arguments.clone()) {
        let name = arguments
            .clone()
            .next()
            .unwrap_or_default()
            .utf8_chunks()
            .next()
            .map_or("", |chunk| chunk.valid());
        power::refuse(format_args!("cannot run '{name}': {error}"));
    }
}
