//! Replicas that take turns in random order get the same results.
#![cfg(not(tutti_loom))]

mod common;

use common::{Source, request};
use tutti_base::NodeId;
use tutti_detalloc::ReplicaAlloc;

const NODES: [NodeId; 4] = [NodeId(0), NodeId(1), NodeId(2), NodeId(3)];

#[test]
fn any_order_and_any_failures_give_equal_results() {
    const REQUESTS: usize = 60;
    const LEAD: usize = 7;
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let source = Source::failing((0..4 * REQUESTS).filter(|_| rng.u8(..8) == 0));
        let group = ReplicaAlloc::group(source.clone(), &NODES, LEAD);
        let mut results = vec![Vec::new(); NODES.len()];
        while let slowest @ ..REQUESTS = results.iter().map(Vec::len).min().unwrap() {
            let replica = rng.usize(..NODES.len());
            let done = results[replica].len();
            if done < REQUESTS.min(slowest + LEAD) {
                results[replica].push(request(&source, &group[replica], 8 + done));
            }
        }
        assert!(results.iter().all(|seen| *seen == results[0]), "seed {seed}");
        assert!(results[0].contains(&true) && results[0].contains(&false), "seed {seed}");
        assert_eq!(source.live(), 0, "seed {seed}");
    }
}

#[test]
fn requests_beyond_the_allowance_fail_and_queue_nothing() {
    let source = Source::default();
    for alloc in ReplicaAlloc::group(source.clone(), &NODES, 2) {
        alloc.allow(2);
        assert_eq!([8; 5].map(|size| request(&source, &alloc, size)), [true, true, false, false, false]);
    }
    assert_eq!(source.live(), 0);
}

#[test]
fn blocks_that_nobody_took_are_freed_with_the_group() {
    let source = Source::default();
    let group = ReplicaAlloc::group(source.clone(), &NODES, 2);
    assert!(request(&source, &group[2], 8));
    assert_eq!(source.live(), 3);
    drop(group);
    assert_eq!(source.live(), 0);
}
