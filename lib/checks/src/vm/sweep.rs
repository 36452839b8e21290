//! Fails the k-th allocation of each kind of operation, for every k, on each node in turn.

use super::{Core, READ_WRITE, Rig, agreed_digest, spread_cores, table_count, without_leak};
use alloc::vec::Vec;
use tutti_base::{NodeId, PageSize, SpinLock};
use tutti_vm::{Access, AddressSpace, Change, Destination, Error, Fill, NodeAllocator, PAGE, Place, Rights};
use tutti_vspace::SLOT;

const LARGE: u64 = PageSize::Large.bytes();
/// Two large pages, then reservations of whole slots.
const PAGES: u64 = 150 * SLOT - 2 * LARGE;
const RESERVED: u64 = 150 * SLOT;
const EMPTY: u64 = 160 * SLOT;
const OPERATIONS: usize = 8;

fn prepare<A: NodeAllocator>(space: &AddressSpace<A>, core: &impl Core) {
    space.map(core, Place::Vacant(PAGES), 2 * LARGE, READ_WRITE, Fill::Pages(PageSize::Large)).expect("map");
    space.map(core, Place::Vacant(RESERVED), 2 * SLOT, READ_WRITE, Fill::OnTouch).expect("reserve");
}

fn operate<A: NodeAllocator>(
    space: &AddressSpace<A>,
    core: &impl Core,
    operation: usize,
) -> Result<(), Error> {
    match operation {
        0 => space.map(core, Place::Anywhere, PAGE, READ_WRITE, Fill::Now).map(drop),
        1 => space.map(core, Place::Vacant(EMPTY - PAGE), 2 * PAGE, READ_WRITE, Fill::Now).map(drop),
        2 => space.map(core, Place::Vacant(EMPTY + PAGE), 3 * SLOT, READ_WRITE, Fill::OnTouch).map(drop),
        3 => space.fault(core, RESERVED + 5 * PAGE, Access::Write),
        4 => space.unmap(core, PAGES + PAGE, LARGE),
        5 => space.unmap(core, PAGES + PAGE, SLOT),
        6 => space.change(core, PAGES + LARGE + PAGE, 2 * SLOT, Change::rights(Rights::READ)),
        _ => space
            .remap(core, PAGES + LARGE - PAGE, 2 * PAGE, 3 * PAGE, Destination::Over(EMPTY - PAGE))
            .map(drop),
    }
}

pub fn fail_every_allocation<R: Rig>(rig: &R, seed: u64) {
    let (cores, replicas) = (spread_cores(rig, rig.nodes().len(), seed), rig.replicas());
    for (position, &near) in cores.iter().enumerate() {
        let (node, far) = (rig.nodes()[replicas[near]], cores[(position + 1) % cores.len()]);
        for (leader, laggard) in [(near, far), (far, near)] {
            for operation in 0..OPERATIONS {
                let failures =
                    (0..).take_while(|&k| attempt(rig, node, k, leader, laggard, operation)).count();
                assert!(failures > 0, "operation {operation} allocated nothing on node {node}");
            }
        }
    }
}

/// Returns whether the operation got as far as the failing allocation.
fn attempt<R: Rig>(rig: &R, node: NodeId, k: usize, leader: usize, laggard: usize, operation: usize) -> bool {
    let mut failed = false;
    without_leak(rig, |process| {
        let space = R::space(process);
        let digests = SpinLock::<Vec<u64>>::new(Vec::new());
        let fired = SpinLock::<bool>::new(false);
        rig.run(process, &[leader], &|core| {
            prepare(space, core);
            let before = agreed_digest(space, core);
            digests.lock().push(before);
            rig.fail_allocation(node, k);
            let result = operate(space, core, operation);
            let happened = rig.stop_failing();
            *fired.lock() = happened;
            assert_eq!(
                result,
                if happened { Err(Error::OutOfMemory) } else { Ok(()) },
                "operation {operation}"
            );
        });
        failed = *fired.lock();
        // The laggard meets the queued failure now that memory is plentiful again, and then leads.
        rig.run(process, &[laggard], &|core| {
            let (before, after) = (digests.lock()[0], agreed_digest(space, core));
            assert_eq!(after == before, failed, "operation {operation}, allocation {k} on node {node}");
            if failed {
                assert_eq!(operate(space, core, operation), Ok(()));
                agreed_digest(space, core);
            }
            assert_eq!(space.unmap(core, SLOT, 200 * SLOT), Ok(()));
            assert_eq!(table_count(space, core), 0, "operation {operation} left tables behind");
        });
    });
    failed
}
