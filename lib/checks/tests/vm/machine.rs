//! Threads for cores, each with a TLB that never forgets anything unless it is told to.

use crate::memory::{Memory, Tables};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tutti_base::{NodeId, PageSize};
use tutti_checks::vm::{Core, Rig};
use tutti_paging::{ADDRESS_MASK, Flags, ROOT_LEVEL, Table, span};
use tutti_vm::{AddressSpace, Caller, Logs, PAGE};

const CORES_PER_NODE: usize = 2;

pub struct Machine {
    memory: &'static Memory,
    logs: &'static Logs<Tables>,
    /// From a page to its frame and flags. The lock makes an access atomic with its translation.
    tlbs: Vec<Mutex<HashMap<u64, u64>>>,
}

impl Machine {
    pub fn new(nodes: usize) -> Self {
        let memory = Box::leak(Box::new(Memory::new(nodes)));
        let ids: Vec<_> = (0..nodes as u8).map(NodeId).collect();
        let logs = Box::leak(Box::new(Logs::new(Tables(memory), &ids, &[NodeId(0); 3], 0)));
        Self { memory, logs, tlbs: (0..nodes * CORES_PER_NODE).map(|_| Mutex::default()).collect() }
    }
}

impl Rig for Machine {
    type Tables = Tables;
    type Process = AddressSpace<'static, Tables>;
    type Core<'a> = Thread<'a>;

    fn nodes(&self) -> &[NodeId] {
        self.logs.nodes()
    }

    fn replicas(&self) -> Vec<usize> {
        (0..self.tlbs.len()).map(|core| core / CORES_PER_NODE).collect()
    }

    fn offset(&self) -> u64 {
        0
    }

    fn memory_node(&self, node: NodeId) -> NodeId {
        node
    }

    fn node_of(&self, address: u64) -> NodeId {
        self.memory.node_of(address)
    }

    fn used_frames(&self) -> u64 {
        self.memory.used()
    }

    fn fail_allocation(&self, node: NodeId, skip: usize) {
        self.memory.plan_failure(Some((node, skip)));
    }

    fn stop_failing(&self) -> bool {
        self.memory.plan_failure(None)
    }

    fn with_process(&self, work: &mut dyn FnMut(&Self::Process)) {
        let space = AddressSpace::new(self.logs, 0, &[0; 256]).unwrap();
        work(&space);
        // SAFETY: the threads have ended.
        unsafe { space.clear(&Thread { machine: self, space: &space, core: 0 }) };
        self.tlbs.iter().for_each(|tlb| tlb.lock().unwrap().clear());
    }

    fn space(process: &Self::Process) -> &AddressSpace<'static, Tables> {
        process
    }

    fn run(&self, space: &Self::Process, cores: &[usize], job: &(impl Fn(&Thread<'_>) + Sync)) {
        std::thread::scope(|scope| {
            for &core in cores {
                scope.spawn(move || {
                    let thread = Thread { machine: self, space, core };
                    // The other threads would wait for this one for ever.
                    if let Err(panic) =
                        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| job(&thread)))
                    {
                        use std::io::Write;
                        let message = panic
                            .downcast_ref::<String>()
                            .map(String::as_str)
                            .or(panic.downcast_ref().copied());
                        let _ = writeln!(std::io::stderr(), "core {core} failed: {}", message.unwrap_or("?"));
                        std::process::exit(101);
                    }
                });
            }
        });
    }
}

pub struct Thread<'a> {
    machine: &'a Machine,
    space: &'a AddressSpace<'static, Tables>,
    core: usize,
}

impl Thread<'_> {
    /// Walks as a processor does: each entry is marked accessed, atomically, before it is used.
    fn walk(&self, page: u64) -> Option<u64> {
        let mut value = self.space.root(self.replica());
        for level in (0..=ROOT_LEVEL).rev() {
            // SAFETY: the entry was marked, so its table is not freed before a flush, which waits for this TLB.
            let entry = unsafe { Table::at(value, 0) }.entry(page, level);
            let mark =
                |value: u64| (value & Flags::PRESENT.bits() != 0).then_some(value | Flags::ACCESSED.bits());
            value = entry.fetch_update(SeqCst, SeqCst, mark).ok()?;
            if level == 0 || value & Flags::LARGE.bits() != 0 {
                return Some(value + page % span(level));
            }
        }
        None
    }

    fn access<R>(&self, address: u64, needs: Flags, access: impl FnOnce(&AtomicU64) -> R) -> Option<R> {
        let (mut tlb, page) = (self.machine.tlbs[self.core].lock().unwrap(), address & !(PAGE - 1));
        let entry = tlb.remove(&page).or_else(|| self.walk(page))?;
        Flags::from_bits_truncate(entry).contains(needs).then(|| {
            tlb.insert(page, entry);
            // SAFETY: the frame is part of the simulated memory, which is never returned to the host.
            access(unsafe { AtomicU64::from_ptr(((entry & ADDRESS_MASK) + address % PAGE) as *mut u64) })
        })
    }
}

impl Core for Thread<'_> {
    fn load(&self, address: u64) -> Option<u64> {
        self.access(address, Flags::USER, |word| word.load(SeqCst))
    }

    fn store(&self, address: u64, value: u64) -> bool {
        self.access(address, Flags::USER | Flags::WRITE, |word| word.store(value, SeqCst)).is_some()
    }

    fn relax(&self) {
        std::thread::yield_now();
    }
}

impl Caller for Thread<'_> {
    fn core(&self) -> usize {
        self.core
    }

    fn replica(&self) -> usize {
        self.core / CORES_PER_NODE
    }

    fn allocate(&self, size: PageSize, _: u8, _: u64) -> Option<u64> {
        let frame = self.machine.memory.take(NodeId(self.replica() as u8), size.bytes(), true)?;
        // SAFETY: the frame was just allocated.
        unsafe { (frame as *mut u8).write_bytes(0, size.bytes() as usize) };
        Some(frame)
    }

    fn release(&self, frames: Range<u64>, _: bool) {
        self.machine.memory.give(frames);
    }

    fn shoot_down(&self, replicas: u64, range: Range<u64>) {
        for (core, tlb) in self.machine.tlbs.iter().enumerate() {
            if replicas >> (core / CORES_PER_NODE) & 1 != 0 {
                // Like `invlpg`, this drops all of a large page for any address in it.
                tlb.lock().unwrap().retain(|page, entry| {
                    let bytes = span(u32::from(*entry & Flags::LARGE.bits() != 0));
                    let start = page & !(bytes - 1);
                    start + bytes <= range.start || range.end <= start
                });
            }
        }
    }
}
