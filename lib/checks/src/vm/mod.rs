//! Checks of the replicated address spaces. Each panics when it finds a fault.
//!
//! These are for an address space from [`AddressSpace::new`]. [`pages`](crate::pages) runs them, and more, on one
//! whose cores have tables of their own.

pub(crate) mod exhaustion;
pub(crate) mod gate;
pub(crate) mod model;
pub(crate) mod page;
pub(crate) mod shootdown;
pub(crate) mod sleeper;
pub(crate) mod sweep;
pub(crate) mod window;

use alloc::vec::Vec;
use tutti_base::{NodeId, PageSize, SpinLock};
use tutti_vm::{Access, AddressSpace, Attributes, Caller, NodeAllocator, Replicas, Rights};

/// A check, which takes a seed.
pub type Check<R> = fn(&R, u64);

/// Every check, by name.
pub fn checks<R: Rig>() -> [(&'static str, Check<R>); 7] {
    [
        ("vm.random", |rig, seed| model::random_operations(rig, None, seed)),
        ("vm.failure-sweep", |rig, seed| sweep::fail_every_allocation(rig, None, seed)),
        ("vm.sleeper", sleeper::sleep_through_ten_wraps),
        ("vm.stale", shootdown::no_stale_translation),
        ("vm.crossfire", shootdown::shoot_each_other_down),
        ("vm.fault-race", shootdown::race_for_pages),
        ("vm.exhaustion", exhaustion::fill_and_recover),
    ]
}

/// The machine under test: a kernel's cores, or host threads with simulated TLBs.
pub trait Rig: Sync {
    /// Where page tables come from.
    type Tables: NodeAllocator + 'static;
    /// An address space and whatever else running on it takes.
    type Process: Sync;
    /// A core that runs on a process.
    type Core<'a>: Core;

    /// The node of each replica.
    fn nodes(&self) -> &[NodeId];
    /// The replica of each core.
    fn replicas(&self) -> Vec<usize>;
    /// Where physical memory is mapped.
    fn offset(&self) -> u64;
    /// The node whose memory serves `node`: itself, unless it has none.
    fn memory_node(&self, node: NodeId) -> NodeId;
    /// The node of a physical address.
    fn node_of(&self, address: u64) -> NodeId;
    /// The exact number of 4 KiB frames in use.
    fn used_frames(&self) -> u64;
    /// Fails one allocation of a table or page for `node`, after `skip` that succeed.
    fn fail_allocation(&self, node: NodeId, skip: usize);
    /// Cancels that, and says whether the failure happened.
    fn stop_failing(&self) -> bool;

    /// Lends `work` a new process, and tears it down afterwards.
    fn with_process(&self, work: &mut dyn FnMut(&Self::Process));
    /// A process's address space.
    fn space(process: &Self::Process) -> &AddressSpace<'static, Self::Tables>;
    /// Runs `job` at once on each of `cores`, on the process's tables, and waits for them.
    fn run(&self, process: &Self::Process, cores: &[usize], job: &(impl Fn(&Self::Core<'_>) + Sync));
}

/// A core's way to memory through its TLB. Neither access handles a fault.
pub trait Core: Caller {
    /// The word at `address`, or `None` if reading it faults.
    fn load(&self, address: u64) -> Option<u64>;
    /// Writes a word, or returns `false` if that faults.
    fn store(&self, address: u64, value: u64) -> bool;
    /// One round of waiting for another core.
    fn relax(&self);

    /// The same, in a wait that has had `rounds` already.
    fn relax_after(&self, rounds: u64) {
        let _ = rounds;
        self.relax();
    }
}

/// The policy of an address space whose cores have tables of their own, or `None` if they all run on the tree.
pub(crate) type Policy = Option<Replicas>;

pub(crate) const LARGE: u64 = PageSize::Large.bytes();
pub(crate) const READ_WRITE: Attributes = Attributes::user(Rights::WRITE);

/// Reads as a program would, with faults handled.
pub(crate) fn read<A: NodeAllocator>(space: &AddressSpace<A>, core: &impl Core, address: u64) -> Option<u64> {
    loop {
        match core.load(address) {
            None => space.fault(core, address, Access::Read).ok()?,
            value => return value,
        }
    }
}

/// Writes as a program would, with faults handled.
pub(crate) fn write<A: NodeAllocator>(
    space: &AddressSpace<A>,
    core: &impl Core,
    address: u64,
    value: u64,
) -> bool {
    while !core.store(address, value) {
        if space.fault(core, address, Access::Write).is_err() {
            return false;
        }
    }
    true
}

/// Checks that the replicas are well formed and equal, and returns their digest.
pub(crate) fn agreed_digest<A: NodeAllocator>(space: &AddressSpace<A>, core: &impl Core) -> u64 {
    assert_eq!(space.validate(core), Ok(()));
    // The next validation finds a tally that a change has left stale.
    assert_eq!(space.usage(core).resident(), space.resident_bytes(core));
    let mut first = None;
    space.inspect(core, |replica, tree| {
        if replica > 0 && space.root(replica) == space.root(0) {
            return;
        }
        assert!(tree.validate(), "replica {replica} is malformed");
        assert_eq!(*first.get_or_insert(tree.digest()), tree.digest(), "replica {replica} diverged");
    });
    first.expect("there is a replica")
}

/// The number of tables under each replica's root, once the spare ones are gone.
pub(crate) fn table_count<A: NodeAllocator>(space: &AddressSpace<A>, core: &impl Core) -> usize {
    space.trim(core);
    let mut tables = 0;
    space.inspect(core, |_, tree| tree.for_each_table(&mut |_| tables += 1));
    tables
}

/// The blocks that all tables take, the cores' own too, once the spare ones are gone.
pub(crate) fn block_count<A: NodeAllocator>(space: &AddressSpace<A>, core: &impl Core) -> usize {
    space.trim(core);
    let mut blocks = 0;
    space.for_each_table(core, |_, _| blocks += 1);
    blocks
}

/// Runs `job` on one core, and returns its result.
pub(crate) fn on_core<R: Rig, T: Send>(
    rig: &R,
    process: &R::Process,
    core: usize,
    job: impl Fn(&R::Core<'_>) -> T + Sync,
) -> T {
    let result = SpinLock::<Option<T>>::new(None);
    rig.run(process, &[core], &|core| *result.lock() = Some(job(core)));
    result.lock().take().expect("the job ran")
}

/// A core's place among those that were chosen.
pub(crate) fn position(cores: &[usize], core: &impl Core) -> usize {
    cores.iter().position(|&chosen| chosen == core.core()).expect("the core was chosen")
}

/// Runs `work` on a new process, and checks that every frame comes back afterwards.
pub(crate) fn without_leak<R: Rig>(rig: &R, mut work: impl FnMut(&R::Process)) {
    let before = rig.used_frames();
    rig.with_process(&mut work);
    assert_eq!(rig.used_frames(), before, "frames in use changed");
}

/// Up to `limit` cores, one from each replica in turn, starting with the replica that `seed` picks.
pub(crate) fn spread_cores(rig: &impl Rig, limit: usize, seed: u64) -> Vec<usize> {
    let (replicas, count) = (rig.replicas(), rig.nodes().len());
    let mut cores: Vec<usize> = (0..replicas.len()).collect();
    cores.sort_by_key(|&core| {
        let rank = replicas[..core].iter().filter(|&&replica| replica == replicas[core]).count();
        (rank, (replicas[core] + (seed % count as u64) as usize) % count)
    });
    cores.truncate(limit);
    cores
}
