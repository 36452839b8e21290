//! The `detalloc.*` and `vspace.*` workloads on the host, with tables from the system's allocator.

use tutti_base::NodeId;
use tutti_bench::{Bench, workloads};
use tutti_detalloc::AnyNode;
use tutti_vm::Logs;

/// A replica for each of the host's nodes. One replica would show nothing of replication, so a host with a
/// single node gets two.
fn nodes(bench: &Bench<'_>) -> Vec<NodeId> {
    (0..bench.platform().nodes().max(2)).map(|node| NodeId(node as u8)).collect()
}

/// Otherwise glibc gives freed tables back to Linux, and what is measured is Linux's page faults.
fn keep_freed_memory() {
    // SAFETY: the call only sets a number in the allocator.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX)
    };
}

pub fn detalloc(bench: &Bench<'_>) {
    keep_freed_memory();
    workloads::detalloc::run(bench, &AnyNode, &nodes(bench));
}

pub fn vspace(bench: &Bench<'_>) {
    keep_freed_memory();
    let homes = vec![NodeId(0); bench.cores().len()];
    workloads::vspace::run(bench, &Logs::new(AnyNode, &nodes(bench), &homes, 0));
}
