//! lib/checks's address-space checks, on real cores, TLBs and frames.
#![forbid(unsafe_code)]

use crate::arch::probe;
use crate::cores::{self, Serve, jobs};
use crate::machine::topology;
use crate::memory::replicas::{self, NodeTables};
use crate::memory::{frames, inject};
use crate::process::{Accessor, Memory};
use alloc::vec::Vec;
use arrayvec::ArrayVec;
use tutti_base::{CoreId, MAX_NODES, NodeId, Wait};
use tutti_checks::vm::{Core, Rig, checks};
use tutti_vm::AddressSpace;

pub fn names() -> impl Iterator<Item = &'static str> + Clone {
    checks::<Kernel>().map(|check| check.0).into_iter()
}

pub fn run(name: &str, seed: u64) {
    checks().into_iter().filter(|check| check.0 == name).for_each(|check| check.1(&Kernel, seed));
}

/// The checks count cores densely, so they need all of them running.
struct Kernel;

impl Rig for Kernel {
    type Tables = NodeTables;
    type Process = Memory;
    type Core<'a> = Accessor<'a>;

    fn nodes(&self) -> &[NodeId] {
        replicas::logs().nodes()
    }

    fn replicas(&self) -> Vec<usize> {
        cores::online().map(|core| core.replica).collect()
    }

    fn offset(&self) -> u64 {
        tutti_bootinfo::KERNEL_BASE
    }

    fn memory_node(&self, node: NodeId) -> NodeId {
        topology().nearest_with_memory(node)
    }

    fn node_of(&self, address: u64) -> NodeId {
        frames::all().node_of(address).expect("it is a frame")
    }

    fn used_frames(&self) -> u64 {
        frames::in_use()
    }

    fn fail_allocation(&self, node: NodeId, skip: usize) {
        inject::fail_once(node, skip);
    }

    fn stop_failing(&self) -> bool {
        inject::stop()
    }

    fn with_process(&self, work: &mut dyn FnMut(&Memory)) {
        work(&Memory::new(cores::local().core).expect("an address space"));
    }

    fn space(memory: &Memory) -> &AddressSpace<'static, NodeTables> {
        &memory.space
    }

    fn run(&self, memory: &Memory, cores: &[usize], job: &(impl Fn(&Accessor<'_>) + Sync)) {
        // The heap is not used, because a check may have filled all memory.
        let cores: ArrayVec<_, MAX_NODES> = cores.iter().map(|&core| CoreId(core as u16)).collect();
        jobs::run(&cores, &|_| memory.visit(|| job(&memory.accessor())));
    }
}

impl Core for Accessor<'_> {
    fn load(&self, address: u64) -> Option<u64> {
        cores::serve();
        probe::load_u64(address)
    }

    fn store(&self, address: u64, value: u64) -> bool {
        cores::serve();
        probe::store_u64(address, value)
    }

    fn relax(&self) {
        Serve::wait();
    }
}
