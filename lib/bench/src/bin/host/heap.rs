//! The `heap.*` workloads on the host, beside their peers.

use tutti_bench::Bench;

pub const NAMES: &[&str] = &[];

pub fn run(_bench: &Bench<'_>) {}
