//! The end of a run: the audit, the summary, and switching off.

use arrayvec::ArrayVec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use spin::Once;
use tutti_arch::boot_info::boot;
use tutti_arch::machine::topology;
use tutti_arch::runner::{Runner, Verdict};
use tutti_arch::{console, cores, jobs, machine_check, power};
use tutti_base::MAX_CORES;
use tutti_bench::Record;
use tutti_bootinfo::OnExit;
use tutti_memory::heap::HEAP;
use tutti_memory::{frames, inject};

/// What is in use while no process exists.
#[derive(Clone, Copy)]
struct Usage {
    frames: u64,
    objects: usize,
}

impl Usage {
    fn now() -> Self {
        Self { frames: tutti_memory::frames_in_use(), objects: HEAP.stats().live_objects }
    }
}

static AFTER_BOOT: Once<Usage> = Once::new();
static DIVERGED: AtomicBool = AtomicBool::new(false);

/// Notes what boot has used, for the audit to compare with.
pub fn note_usage_after_boot() {
    let usage = Usage::now();
    AFTER_BOOT.call_once(|| usage);
}

/// Takes the result of comparing the replicas of something that is about to go.
pub fn note_agreement(agree: bool) {
    if !agree {
        DIVERGED.store(true, SeqCst);
    }
}

/// Audits the kernel and ends the run. No process may be left.
pub fn finish(status: u8) -> ! {
    tutti_base::marker::finish();
    inject::stop();
    // Once every core has taken up a job, none still holds a reference to a thread or a process.
    let all: ArrayVec<_, MAX_CORES> = cores::online().map(|core| core.id).collect();
    jobs::run(&all, &|_| machine_check::log_errors("during the run"));
    note_agreement(tutti_process::shut_down());
    tutti_net::shut_down();
    tutti_ipc::shut_down();
    let is_delivered = tutti_fs::host::deliver();
    note_agreement(tutti_fs::replicas_agree());
    tutti_fs::shut_down();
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
        if let Err(fault) = consistent {
            console::line(format_args!("tutti: error: {fault}"));
        }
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
        summary.add("ticks_per_instruction", boot().command_line.ticks_per_instruction);
    }));
    if passed && is_delivered && boot().command_line.on_exit == OnExit::Reboot && Runner::get().is_none() {
        log::info!("rebooting");
        power::reboot();
    }
    power::halt(if passed && is_delivered { Verdict::Finished } else { Verdict::Failed })
}
