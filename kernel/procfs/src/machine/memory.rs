//! /proc/meminfo and /proc/vmstat. What the kernel does not count has no line.

use crate::entry::{Result, Subject};
use tutti_arch::cores;
use tutti_arch::machine::{self, topology};
use tutti_memory::fallible::Text;
use tutti_memory::heap::HEAP;
use tutti_memory::{PAGE_FAULTS, frames, numastat};
use tutti_process::overcommit;
use tutti_vm::PAGE;

/// The memory that programs can have without any being taken from the cache.
pub fn free_bytes() -> u64 {
    topology().nodes().map(|node| frames::free_and_used(node)[0]).sum()
}

pub(super) fn meminfo(_: Subject, out: &mut Text) -> Result {
    let (total, free, slab) = (machine::memory_bytes(), free_bytes(), HEAP.stats().held_bytes as u64);
    let cached = tutti_fs::cached_bytes();
    let sizes = [
        ("MemTotal:", total),
        ("MemFree:", free),
        ("MemAvailable:", total.min(free + cached)),
        ("Buffers:", 0),
        ("Cached:", cached),
        ("SwapCached:", 0),
        ("SwapTotal:", 0),
        ("SwapFree:", 0),
        ("Dirty:", 0),
        ("Writeback:", 0),
        ("Slab:", slab),
        ("SReclaimable:", 0),
        ("SUnreclaim:", slab),
        ("CommitLimit:", overcommit::limit()),
        ("Committed_AS:", overcommit::committed()),
    ];
    for (name, bytes) in sizes {
        writeln!(out, "{name:<15} {:>8} kB", bytes >> 10)?;
    }
    // No large frames are set aside in pools.
    for name in ["HugePages_Total:", "HugePages_Free:", "HugePages_Rsvd:", "HugePages_Surp:"] {
        writeln!(out, "{name:<18} {:>5}", 0)?;
    }
    writeln!(out, "Hugepagesize:       2048 kB\nHugetlb:               0 kB")
}

pub(super) fn vmstat(_: Subject, out: &mut Text) -> Result {
    const NAMES: [&str; numastat::KINDS] = ["hit", "miss", "foreign", "interleave", "local", "other"];
    writeln!(out, "nr_free_pages {}", free_bytes() / PAGE)?;
    for (kind, name) in NAMES.iter().enumerate() {
        let count: u64 = topology().nodes().map(|node| numastat::of(node)[kind]).sum();
        writeln!(out, "numa_{name} {count}")?;
    }
    let faults: u64 = cores::online().map(|core| PAGE_FAULTS.of(core).get()).sum();
    writeln!(out, "pgpgin 0\npgpgout 0\npswpin 0\npswpout 0\npgfault {faults}")
}
