//! The bounds that keep the log and the allocator's queues from filling.

use allocator_api2::boxed::Box;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tutti_replicated::{AnyNode, MAX_ALLOCATIONS, MAX_LAG, NodeId, ReplicaAlloc, Replicated, Structure};

/// Asks for too much in every operation, and shows how far it has got without being advanced.
struct Greedy<'a> {
    alloc: ReplicaAlloc<AnyNode>,
    applied: &'a AtomicUsize,
    history: u64,
}

impl Structure for Greedy<'_> {
    /// All zeroes is no value of this type.
    type Op = (NonZeroU64, &'static u8);
    type Output = usize;

    fn apply(&mut self, (value, _): Self::Op) -> usize {
        self.applied.fetch_add(1, SeqCst);
        self.history = self.history.wrapping_mul(31).wrapping_add(value.get());
        (0..MAX_ALLOCATIONS + 3).filter(|_| Box::try_new_in(0u8, &self.alloc).is_ok()).count()
    }
}

fn build(applied: &[AtomicUsize]) -> Replicated<Greedy<'_>, AnyNode> {
    let nodes: Vec<_> = (0..applied.len() as u8).map(NodeId).collect();
    Replicated::new(AnyNode, &nodes, |alloc| Greedy { applied: &applied[alloc.replica()], alloc, history: 0 })
}

#[test]
fn an_idle_replica_stays_within_the_lag_bound() {
    let applied: [AtomicUsize; 4] = Default::default();
    let greedy = build(&applied);
    for written in 1..=40_000 {
        assert_eq!(greedy.write(written % 3, (NonZeroU64::MIN, &0)), MAX_ALLOCATIONS);
        assert!(written - applied[3].load(SeqCst) <= MAX_LAG);
    }
}

#[test]
fn concurrent_writers_leave_one_history() {
    let applied: [AtomicUsize; 3] = Default::default();
    let greedy = &build(&applied);
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let value = NonZeroU64::new(thread as u64 + 1).unwrap();
            scope.spawn(move || (0..5000).for_each(|_| _ = greedy.write(thread % 2, (value, &0))));
        }
    });
    let histories = [0, 1, 2].map(|replica| greedy.read(replica, |greedy| greedy.history));
    assert_eq!(histories, [histories[0]; 3]);
    assert_eq!(applied.each_ref().map(|applied| applied.load(SeqCst)), [20_000; 3]);
}
