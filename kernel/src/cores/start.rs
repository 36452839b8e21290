//! Gives each core its data and stacks, on its own node, and starts it.

use super::{CORES, Core, Local, jobs};
use crate::arch::apic::{self, Signal};
use crate::arch::descriptors::{self, Descriptors, OWN_STACK};
use crate::arch::entry::{self, Anchor};
use crate::arch::startup::Trampoline;
use crate::arch::{clock, cpu};
use crate::machine::topology;
use crate::memory::{self, frames, heap, tables};
use crate::sched;
use crate::shutdown::too_little_memory;
use alloc::boxed::Box;
use core::cell::{Cell, RefCell};
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_frames::{FrameCacheSmall, Placement, Request, RunShape};
use tutti_vm::PAGE;

const STACK_BYTES: usize = 128 << 10;
const OWN_STACK_BYTES: usize = 12 << 10;

/// Moves a value into frames near `node`, for good. There is no heap before a core has its data.
fn settle<T>(cache: &mut FrameCacheSmall, node: NodeId, value: T) -> &'static T {
    let request = Request::kernel(PageSize::Small).on(Placement::Preferred(node));
    let run = cache.alloc_run(request, RunShape::exactly((size_of::<T>() as u64).div_ceil(PAGE)));
    let place = memory::direct(run.unwrap_or_else(|_| too_little_memory()).into_raw().start).cast();
    // SAFETY: the frames are fresh, large enough, aligned to a page, and never freed.
    unsafe {
        place.write(value);
        place.as_ref()
    }
}

fn new_local(cache: &mut FrameCacheSmall, core: &'static Core) -> &'static Local {
    let local = Local {
        anchor: Anchor::new(),
        core,
        frames: RefCell::new(FrameCacheSmall::new(frames::all(), core.id, core.node)),
        heap: RefCell::new(heap::for_core(core.node)),
        placement: Cell::new(None),
        scheduler: sched::Scheduler::new(),
        spins: Cell::new(0),
    };
    settle(cache, core.node, local)
}

/// Describes every core, and makes the boot core whole. After this the heap works.
pub fn boot_core() {
    let topology = topology();
    let me = topology.core_with(apic::id()).expect("the topology includes the boot core");
    let cache = &mut FrameCacheSmall::new(frames::all(), me, topology.node_of(me));
    for id in topology.cores() {
        let node = topology.node_of(id);
        let core = Core {
            id,
            node,
            apic: topology.apic_id(id),
            replica: topology.nodes_with_cores().iter().take_while(|&before| before < node).count(),
            online: AtomicBool::new(id == me),
            mailbox: Default::default(),
            request: Default::default(),
            job: jobs::Slot::new(),
            queue: sched::RunQueue::new().into(),
            page_faults: Default::default(),
            shootdown_interrupts: Default::default(),
        };
        CORES[id.index()].call_once(|| settle(cache, node, core));
    }
    let local = new_local(cache, super::get(me).expect("it was just described"));
    local.anchor.install(&raw const *local as u64);
    Equipment::new(local).install();
    descriptors::use_own_stacks();
}

/// What a core needs to take traps.
struct Equipment {
    local: &'static Local,
    stack: u64,
    descriptors: &'static mut Descriptors,
}

impl Equipment {
    fn new(local: &'static Local) -> Self {
        let node = topology().nearest_with_memory(local.core.node);
        let top = |bytes| {
            let stack = heap::HEAP.allocate_stack(bytes, node).unwrap_or_else(|| too_little_memory());
            (stack.addr().get() + stack.len()) as u64
        };
        let stack = top(STACK_BYTES);
        let descriptors = Descriptors::new(stack, OWN_STACK.map(|_| top(OWN_STACK_BYTES)));
        Self { local, stack, descriptors: Box::leak(heap::placed_on(node, || Box::new(descriptors))) }
    }

    fn install(self) {
        self.descriptors.load();
        self.local.anchor.accept_system_calls(self.stack);
    }
}

/// Starts the other cores, one at a time. One that does not start is reported and left out. `sabotaged` is
/// made to hang on its way, so that a test can see that.
pub fn other_cores(sabotaged: Option<CoreId>) {
    let others = || CORES.iter().map_while(|core| core.get().copied()).filter(|core| !core.is_online());
    if others().next().is_none() {
        return;
    }
    let Some(trampoline) = Trampoline::new() else {
        return log::warn!("there is no free memory below 1 MiB to start the other cores from");
    };
    let reachable = || others().filter(|core| apic::can_reach(core.apic));
    reachable().for_each(|core| apic::send(core.apic, Signal::Init));
    clock::spin_until(Duration::from_millis(10), || false);

    for core in reachable() {
        let mut equipment = Some(Equipment::new(frames::with_cache(|cache| new_local(cache, core))));
        let stack = equipment.as_ref().map_or(0, |equipment| equipment.stack);
        let entry = if sabotaged == Some(core.id) { never_arrive } else { arrive };
        // SAFETY: the argument is what `arrive` takes, and outlives its use: the core either arrives or is reset.
        if !unsafe {
            trampoline.start(core.apic, stack, entry, &raw mut equipment as u64, || core.is_online())
        } {
            apic::send(core.apic, Signal::Init);
            clock::spin_until(Duration::from_millis(10), || false);
            core.online.store(false, Ordering::SeqCst);
        }
    }
    others().for_each(|core| {
        log::warn!("core {} (APIC id {}) did not start; going on without it", core.id, core.apic)
    });
    trampoline.free();
}

/// # Safety
/// `equipment` must be the address of this core's `Option<Equipment>`.
unsafe extern "sysv64" fn arrive(equipment: u64) -> ! {
    // SAFETY: the boot core leaves it alone until this core is online.
    let equipment =
        unsafe { &mut *(equipment as *mut Option<Equipment>) }.take().expect("a core starts once");
    let local = equipment.local;
    local.anchor.install(&raw const *local as u64);
    equipment.install();
    cpu::configure();
    tables::use_kernel_root();
    apic::enable();
    local.core.online.store(true, Ordering::SeqCst);
    entry::restart(sched::run)
}

extern "sysv64" fn never_arrive(_: u64) -> ! {
    cpu::stop()
}
