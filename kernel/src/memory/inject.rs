//! Allocation failures on demand, for tests.
#![forbid(unsafe_code)]

use crate::cores::local;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use fastrand::Rng;
use tutti_base::{NodeId, SpinLock};

enum Plan {
    /// One allocation for `node` fails, after `skip` others.
    Once { node: NodeId, skip: usize },
    /// One in `odds` fails, unless it is for the first process, which supervises.
    Random { odds: u64, rng: Rng },
}

static ARMED: AtomicBool = AtomicBool::new(false);
static PLAN: SpinLock<Option<Plan>> = SpinLock::new(None);

fn set(plan: Option<Plan>) -> Option<Plan> {
    ARMED.store(plan.is_some(), Relaxed);
    core::mem::replace(&mut PLAN.lock(), plan)
}

pub fn fail_once(node: NodeId, skip: usize) {
    set(Some(Plan::Once { node, skip }));
}

pub fn fail_randomly(odds: u64, seed: u64) {
    set((odds != 0).then(|| Plan::Random { odds, rng: Rng::with_seed(seed) }));
}

/// Ends the failures, and says whether the one that [`fail_once`] asked for has happened.
pub fn stop() -> bool {
    set(None).is_none()
}

/// Whether an allocation is to fail. Those of tables and pages name their node.
#[inline]
pub fn strikes(node: Option<NodeId>) -> bool {
    ARMED.load(Relaxed) && decide(node)
}

#[cold]
fn decide(for_node: Option<NodeId>) -> bool {
    let mut plan = PLAN.lock();
    match &mut *plan {
        Some(Plan::Once { node, skip: 0 }) if Some(*node) == for_node => plan.take().is_some(),
        Some(Plan::Once { node, skip }) if Some(*node) == for_node => {
            *skip -= 1;
            false
        }
        Some(Plan::Random { odds, rng }) => local().scheduler.runs_later_process() && rng.u64(..*odds) == 0,
        _ => false,
    }
}
