//! Every interleaving of two replicas, with each of their allocations failing in turn.
#![cfg(tutti_loom)]

mod common;

use common::{Source, request};
use tutti_base::NodeId;
use tutti_detalloc::ReplicaAlloc;

#[test]
fn racing_replicas_get_the_same_results() {
    for failing in 0..4 {
        loom::model(move || {
            let source = Source::failing([failing]);
            let mut group = ReplicaAlloc::group(source.clone(), &[NodeId(0), NodeId(1)], 2);
            let run = |source: &Source, alloc| [8, 16].map(|size| request(source, &alloc, size));
            let (second, first, shared) = (group.pop().unwrap(), group.pop().unwrap(), source.clone());
            let other = loom::thread::spawn(move || run(&shared, second));
            let results = run(&source, first);
            assert_eq!(results, [failing >= 2, failing < 2]);
            assert_eq!(other.join().unwrap(), results);
            assert_eq!(source.live(), 0);
        });
    }
}
