//! The end of a run: the audit, the summary, and switching off.
#![forbid(unsafe_code)]

use crate::arch::cpu;
use crate::arch::power::{self, Runner, Verdict};
use crate::console;
use crate::cores::{self, jobs};
use crate::machine::{self, topology};
use crate::memory::heap::HEAP;
use crate::memory::{frames, inject};
use crate::process::table;
use arrayvec::ArrayVec;
use core::fmt::Arguments;
use core::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use spin::Once;
use tutti_base::MAX_CORES;
use tutti_bench::Record;
use tutti_bootinfo::OnExit;

/// What is in use while no process exists.
#[derive(Clone, Copy)]
struct Usage {
    frames: u64,
    objects: usize,
}

impl Usage {
    fn now() -> Self {
        Self { frames: frames::in_use(), objects: HEAP.stats().live_objects }
    }
}

static AFTER_BOOT: Once<Usage> = Once::new();
static DIVERGED: AtomicBool = AtomicBool::new(false);
/// The run's exit status, from when its last process has gone until a core takes it up.
static REQUESTED: AtomicI32 = AtomicI32::new(-1);

/// Notes what boot has used, for the audit to compare with.
pub fn booted() {
    let usage = Usage::now();
    AFTER_BOOT.call_once(|| usage);
}

pub fn has_booted() -> bool {
    AFTER_BOOT.is_completed()
}

/// Takes the result of comparing the replicas of something that is about to go.
pub fn note_agreement(agree: bool) {
    if !agree {
        DIVERGED.store(true, SeqCst);
    }
}

/// Has the running core end the run as soon as it is idle.
pub fn request(status: u8) {
    REQUESTED.store(status.into(), SeqCst);
}

pub fn if_requested() {
    if REQUESTED.load(SeqCst) >= 0
        && let Ok(status) = u8::try_from(REQUESTED.swap(-1, SeqCst))
    {
        finish(status);
    }
}

/// Audits the kernel and ends the run. No process may be left.
pub fn finish(status: u8) -> ! {
    inject::stop();
    // Once every core has taken up a job, none still holds a reference to a thread or a process.
    jobs::run(&cores::online().map(|core| core.id).collect::<ArrayVec<_, MAX_CORES>>(), &|_| ());
    note_agreement(table::replicas_agree());
    table::write(table::Op::Clear);
    note_agreement(table::replicas_agree());
    let (before, after) = (*AFTER_BOOT.get().expect("boot is over"), Usage::now());
    let (frames, objects) =
        (after.frames as i64 - before.frames as i64, after.objects as i64 - before.objects as i64);
    let (agree, consistent) = (!DIVERGED.load(SeqCst), frames::all().validate());
    log::debug!("the heap at shutdown:\n{}", HEAP.dump());

    let replicas = if agree { "the replicas agree" } else { "the replicas diverged" };
    let passed = agree && frames == 0 && objects == 0 && consistent.is_ok();
    if passed {
        log::info!("audit: {replicas}, and no frame leaked; exit status {status}");
    } else {
        console::line(format_args!(
            "tutti: error: the audit failed: {replicas}; {frames} frames and {objects} heap objects leaked"
        ));
        consistent.err().inspect(|fault| console::line(format_args!("tutti: error: {fault}")));
    }
    console::line(Record::new("summary", |summary| {
        summary.objects("nodes", topology().nodes(), |fields, node| {
            fields
                .add("cores", topology().cores_of(node).len())
                .add("memory_bytes", topology().memory_bytes(node));
        });
        summary.add("cores_online", cores::online().count()).add("replicas_agree", agree);
        summary
            .add("leaked_frames", frames)
            .add("leaked_objects", objects)
            .add("exit_status", u32::from(status));
        summary.add("ticks_per_instruction", machine::boot().command_line.ticks_per_instruction);
    }));
    if passed && machine::boot().command_line.on_exit == OnExit::Reboot && Runner::get().is_none() {
        log::info!("rebooting");
        console::drain();
        power::reboot(machine::devices().reset);
    }
    halt(if passed { Verdict::Finished } else { Verdict::Failed })
}

/// Ends a run that cannot be made as it was asked for. It never reboots: the next boot would fail alike.
pub fn refuse(why: Arguments) -> ! {
    console::line(format_args!("tutti: error: {why}"));
    halt(Verdict::WrongUsage)
}

pub fn too_little_memory() -> ! {
    let (nodes, cores) = (topology().nodes().len(), topology().cores().len());
    let mebibytes = frames::total_bytes() >> 20;
    refuse(format_args!("too little memory to boot: {mebibytes} MiB for {nodes} nodes and {cores} cores"))
}

fn halt(verdict: Verdict) -> ! {
    console::drain();
    Runner::get().inspect(|runner| runner.exit(verdict));
    console::line("The machine has halted.");
    cpu::stop()
}
