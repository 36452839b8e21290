//! The address-space checks on host threads, with 2, 4 and 8 nodes. `TUTTI_SEED` replays a run.

mod machine;
mod memory;

use machine::Machine;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;

fn check(name: &str) {
    let given = std::env::var("TUTTI_SEED").ok().map(|seed| seed.parse().expect("TUTTI_SEED is a number"));
    let seed = given.unwrap_or_else(|| RandomState::new().hash_one(0));
    // Past the harness, which would lose captured output when a failing core ends the process.
    let _ = writeln!(std::io::stderr(), "{name}: replay with TUTTI_SEED={seed}");
    let (_, check) =
        tutti_checks::vm::checks().into_iter().find(|check| check.0 == name).expect("a known check");
    for nodes in [2, 4, 8] {
        check(&Machine::new(nodes), seed);
    }
}

macro_rules! checks {
    ($($test:ident: $name:literal,)*) => {
        $(#[test] fn $test() { check($name) })*

        #[test]
        fn every_check_has_a_test() {
            assert_eq!(tutti_checks::vm::checks::<Machine>().map(|check| check.0), [$($name),*]);
        }
    };
}

checks! {
    random_operations_match_the_model: "vm.random",
    every_failed_allocation_fails_on_all_replicas: "vm.failure-sweep",
    a_node_sleeps_through_ten_wraps: "vm.sleeper",
    no_translation_outlives_unmap_or_protect: "vm.stale",
    cores_shoot_each_other_down: "vm.crossfire",
    racing_faults_share_a_frame: "vm.fault-race",
    work_goes_on_after_memory_ran_out: "vm.exhaustion",
}
