//! The `heap.*` workloads.

use crate::Bench;

/// The benchmarks that [`run`] runs.
pub const NAMES: &[&str] = &[];

/// What these workloads need from a kernel.
pub trait Target: Sync {}

pub(super) fn run(_bench: &Bench<'_>, _target: &impl Target) {}
