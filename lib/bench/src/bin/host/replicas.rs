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

pub fn detalloc(bench: &Bench<'_>) {
    workloads::detalloc::run(bench, &AnyNode, &nodes(bench));
}

pub fn vspace(bench: &Bench<'_>) {
    workloads::vspace::run(bench, &Logs::new(AnyNode, &nodes(bench), &vec![NodeId(0); bench.cores().len()], 0));
}
