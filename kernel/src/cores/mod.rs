//! The cores: what each shows the others, and what it keeps to itself.

mod calls;
pub mod jobs;
mod set;
pub mod start;

pub use calls::{Lock, Serve, call, call_all, serve};
pub use set::{AtomicCoreSet, CoreSet};

use crate::arch::apic::{self, Signal};
use crate::arch::entry::{self, Anchor};
use crate::sched;
use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use crossbeam_utils::CachePadded;
use spin::Once;
use tutti_base::{ApicId, CoreId, MAX_CORES, NodeId};
use tutti_frames::FrameCacheSmall;
use tutti_heap::CoreHeap;

/// The part of a core that others may look at. It lies on the core's node.
pub struct Core {
    pub id: CoreId,
    pub node: NodeId,
    pub apic: ApicId,
    /// The number of its node's replica of everything that is replicated.
    pub replica: usize,
    online: AtomicBool,
    mailbox: CachePadded<calls::Mailbox>,
    request: CachePadded<calls::Request>,
    job: jobs::Slot,
    pub queue: CachePadded<sched::RunQueue>,
    pub page_faults: Counter,
    pub shootdown_interrupts: Counter,
}

/// The part of a core that only it can reach: the type is not `Sync`, and the kernel is never preempted or
/// moved to another core. It lies on the core's node.
pub struct Local {
    anchor: Anchor,
    pub core: &'static Core,
    pub frames: RefCell<FrameCacheSmall<'static>>,
    pub heap: RefCell<CoreHeap>,
    /// While set, the global allocator takes from this node.
    pub placement: Cell<Option<NodeId>>,
    pub scheduler: sched::Scheduler,
    spins: Cell<u32>,
}

/// A count that one core raises and any core reads.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get() + amount, Ordering::Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

static CORES: [Once<&'static Core>; MAX_CORES] = [const { Once::new() }; MAX_CORES];

/// The running core's private part.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: each core installs its own `Local`, which lasts for ever, as its anchor's owner.
    unsafe { &*(entry::anchor_owner() as *const Local) }
}

/// A core that has started.
#[inline]
pub fn get(id: CoreId) -> Option<&'static Core> {
    CORES.get(id.index())?.get().copied().filter(|core| core.is_online())
}

/// The cores that have started, in order.
pub fn online() -> impl Iterator<Item = &'static Core> + Clone {
    CORES.iter().map_while(|core| core.get().copied()).filter(|core| core.is_online())
}

impl Core {
    fn is_online(&self) -> bool {
        self.online.load(Ordering::Acquire)
    }

    /// Interrupts the core, or ends its halt.
    pub fn poke(&self) {
        apic::send(self.apic, Signal::Poke);
    }
}
