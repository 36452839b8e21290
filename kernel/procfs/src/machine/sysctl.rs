//! /proc/sys: the kernel's limits and modes. Most are fixed, and take only the value that they have.

use super::names::Name;
use super::{ipc, network};
use crate::entry::{Entry, Result, parse};
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::EINVAL;
use spin::Once;
use tutti_arch::{calls, random};
use tutti_fs::notify::{Inotify, MOST_EVENTS, fanotify};
use tutti_fs::{LEASE_BREAK_SECONDS, aio};
use tutti_memory::fallible::Text;
use tutti_memory::frames;
use tutti_process::overcommit;

pub const FILES: &[Entry] = &[
    Entry::folder("fs", &[FS]),
    Entry::folder("kernel", &[KERNEL, ipc::LIMITS]),
    Entry::folder("net", &[network::LIMITS]),
    Entry::folder("vm", &[VM]),
];

const FS: &[Entry] = &[
    Entry::constant("file-max", "9223372036854775807"),
    Entry::file("aio-max-nr", |_, out| writeln!(out, "{}", aio::MOST_EVENTS)),
    Entry::file("aio-nr", |_, out| writeln!(out, "{}", aio::events_in_use())),
    Entry::setting(
        "pipe-max-size",
        |_, out| writeln!(out, "{}", tutti_fs::largest_pipe()),
        |_, text| tutti_fs::set_largest_pipe(parse(text)?),
    ),
    Entry::folder("mqueue", &[ipc::QUEUE_LIMITS]),
    Entry::file("nr_open", |_, out| writeln!(out, "{}", tutti_fs::MOST_DESCRIPTORS)),
    Entry::constant("dir-notify-enable", "1"),
    Entry::constant("leases-enable", "1"),
    Entry::setting(
        "lease-break-time",
        |_, out| writeln!(out, "{}", LEASE_BREAK_SECONDS.load(Relaxed)),
        |_, text| parse(text).map(|seconds| LEASE_BREAK_SECONDS.store(seconds, Relaxed)),
    ),
    Entry::constant("protected_fifos", "0"),
    Entry::constant("protected_hardlinks", "0"),
    Entry::constant("protected_regular", "0"),
    Entry::constant("protected_symlinks", "0"),
    Entry::constant("pipe-user-pages-hard", "0"),
    Entry::constant("pipe-user-pages-soft", "0"),
    Entry::folder("inotify", &[INOTIFY]),
    Entry::folder("fanotify", &[FANOTIFY]),
];

/// The limit on instances holds for all users together, and that on watches for each instance.
const INOTIFY: &[Entry] = &[
    Entry::file("max_queued_events", |_, out| writeln!(out, "{MOST_EVENTS}")),
    Entry::file("max_user_instances", |_, out| writeln!(out, "{}", Inotify::MOST_INSTANCES)),
    Entry::file("max_user_watches", |_, out| writeln!(out, "{}", Inotify::MOST_WATCHES)),
];

const FANOTIFY: &[Entry] = &[
    Entry::file("max_queued_events", |_, out| writeln!(out, "{MOST_EVENTS}")),
    Entry::file("max_user_groups", |_, out| writeln!(out, "{}", tutti_fs::notify::MOST_OBSERVERS)),
    Entry::file("max_user_marks", |_, out| writeln!(out, "{}", fanotify::MOST_MARKS)),
];

const KERNEL: &[Entry] = &[
    Entry::setting("ostype", |_, out| Name::System.show(out, "\n"), |_, text| Name::System.set(text)),
    Entry::setting("hostname", |_, out| Name::Host.show(out, "\n"), |_, text| Name::Host.set(text)),
    Entry::setting("domainname", |_, out| Name::Domain.show(out, "\n"), |_, text| Name::Domain.set(text)),
    Entry::file("osrelease", |_, out| Name::Release.show(out, "\n")),
    Entry::file("version", |_, out| Name::Version.show(out, "\n")),
    Entry::file("arch", |_, out| Name::Machine.show(out, "\n")),
    Entry::file("pid_max", |_, out| writeln!(out, "{}", id_bound())),
    Entry::file("threads-max", |_, out| writeln!(out, "{}", id_bound())),
    Entry::constant("ngroups_max", "65536"),
    Entry::file("cap_last_cap", |_, out| writeln!(out, "{}", linux_raw_sys::general::CAP_LAST_CAP)),
    Entry::file("sched_rr_timeslice_ms", |_, out| writeln!(out, "{}", tutti_sched::TIME_SLICE / 1_000_000)),
    Entry::constant("sched_rt_period_us", "1000000"),
    Entry::file("sched_rt_runtime_us", |_, out| writeln!(out, "{}", tutti_sched::REALTIME_SHARE / 1000)),
    Entry::constant("numa_balancing", "0"),
    Entry::constant("randomize_va_space", "0"),
    Entry::constant("tainted", "0"),
    Entry::constant("core_pattern", ""),
    Entry::folder("random", &[RANDOM]),
];

const RANDOM: &[Entry] = &[
    Entry::file("uuid", |_, out| uuid(out, random_bits())),
    Entry::file("boot_id", |_, out| {
        static BOOT: Once<u128> = Once::new();
        uuid(out, *BOOT.call_once(random_bits))
    }),
];

const VM: &[Entry] = &[
    Entry::setting(
        "overcommit_memory",
        |_, out| writeln!(out, "{}", overcommit::mode()),
        |_, text| overcommit::set_mode(parse(text)?),
    ),
    Entry::setting(
        "overcommit_ratio",
        |_, out| writeln!(out, "{}", overcommit::RATIO.load(Relaxed)),
        |_, text| parse(text).map(|ratio| overcommit::RATIO.store(ratio, Relaxed)),
    ),
    Entry::setting(
        "max_map_count",
        |_, out| writeln!(out, "{}", most_areas()),
        |_, text| {
            MOST_AREAS.store(parse::<i32>(text)?.try_into().or(Err(EINVAL))?, Relaxed);
            Ok(())
        },
    ),
    Entry::file("mmap_min_addr", |_, out| writeln!(out, "{}", tutti_vm::layout::USER.start)),
    Entry::constant("nr_hugepages", "0"),
    Entry::constant("nr_overcommit_hugepages", "0"),
    Entry::constant("panic_on_oom", "0"),
    Entry::file("min_free_kbytes", |_, out| writeln!(out, "{}", frames::reserve_bytes() >> 10)),
    Entry::constant("swappiness", "0"),
    Entry::constant("zone_reclaim_mode", "0"),
    Entry::setting("drop_caches", |_, out| out.push(b"0\n"), |_, text| drop_caches(parse(text)?)),
];

static MOST_AREAS: AtomicU64 = AtomicU64::new(1 << 18);

/// A process that has more areas than this can map no file and no shared memory.
pub fn most_areas() -> u64 {
    MOST_AREAS.load(Relaxed)
}

/// Ids are never used again, and run up to 2^30. But `ps` and `top` make their columns as wide as this, so it starts at
/// Linux's largest value, and rises long before an id reaches it.
fn id_bound() -> u32 {
    (2 * tutti_process::last_id()).next_power_of_two().clamp(1 << 22, 1 << 30)
}

fn random_bits() -> u128 {
    u128::from(random::word()) << 64 | u128::from(random::word())
}

/// Version 4, of the first variant.
fn uuid(out: &mut Text, bits: u128) -> Result {
    let part = |shift: u32, width: u32| bits >> shift & ((1 << width) - 1);
    let (version, variant) = (0x4000 | part(64, 12), 0x8000 | part(48, 14));
    writeln!(out, "{:08x}-{:04x}-{version:x}-{variant:x}-{:012x}", part(96, 32), part(80, 16), part(0, 48))
}

/// Bit 0 asks for the pages that the host can give again, and bit 1 for what the heap holds idle.
fn drop_caches(which: u32) -> Result {
    if !(1..=3).contains(&which) {
        return Err(EINVAL);
    }
    if which & 1 != 0 {
        // Others may be filling the cache meanwhile, so the rounds are counted.
        for _ in 0..tutti_fs::cached_bytes().div_ceil(1 << 20) {
            tutti_fs::shrink_cache();
            calls::serve();
        }
    }
    if which & 2 != 0 {
        tutti_memory::heap::reclaim();
    }
    Ok(())
}
