//! Cores that free what they allocated stay out of each other's way.
#![cfg(not(tutti_loom))]

mod common;

use common::{GIB, MIB, SMALL, cache, free_all, general, machine};
use std::collections::BTreeSet;
use tutti_frames::Frame;

/// What one lock covers.
const GROUP: u64 = 128 * MIB;

#[test]
fn cores_that_fill_and_empty_side_by_side_share_no_group() {
    const EACH: usize = 150_000;
    let frames = machine(1, &[general(0, 4 * GIB..6 * GIB)]);
    let mut caches = [0, 1].map(|core| cache(&frames, core, 0));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut shared = Vec::new();
    for _ in 0..12 {
        // Either core may be well ahead of the other.
        let (mut held, speeds): ([Vec<Frame>; 2], _) =
            (Default::default(), [(); 2].map(|()| rng.usize(50..150)));
        while held.iter().any(|held| held.len() < EACH) {
            for ((cache, held), speed) in caches.iter_mut().zip(&mut held).zip(speeds) {
                let count = speed.min(EACH - held.len());
                held.extend((0..count).map(|_| cache.alloc(SMALL).unwrap()));
            }
        }
        let [first, second] =
            held.each_ref().map(|held| BTreeSet::from_iter(held.iter().map(|f| f.address() / GROUP)));
        shared.push(first.intersection(&second).count());
        for (cache, mut held) in caches.iter_mut().zip(held) {
            rng.shuffle(&mut held);
            free_all(cache, held);
        }
    }
    assert_eq!(shared, [0; 12]);
}
