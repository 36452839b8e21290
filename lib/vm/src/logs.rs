//! The fixed set of logs that all address spaces share, and what a replica does with an entry.

use crate::layout::ARENAS;
use crate::space::Trees;
use alloc::boxed::Box;
use allocator_api2::alloc::Allocator;
use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering;
use tutti_base::NodeId;
use tutti_detalloc::{NodeAllocator, ReplicaAlloc};
use tutti_paging::Table;
use tutti_replicated::{Replicated, Structure};
use tutti_vspace::{Op, Outcome, Refusal, Tables};

pub(crate) const TABLE: Layout = Layout::new::<Table>();

/// The logs through which address spaces change. node-replication cannot allocate fallibly or give a
/// replica back, so they are all made at boot and then serve one process after another.
pub struct Logs<A: NodeAllocator> {
    logs: Box<[Log<A>]>,
    pub(crate) nodes: Box<[NodeId]>,
    pub(crate) tables: A,
    pub(crate) offset: u64,
}

pub(crate) type Log<A> = Replicated<Applier<A>, A>;

impl<A: NodeAllocator> Logs<A> {
    /// Makes a log on each of `homes`, with a replica on each of `nodes`. Ideally `homes` lists the node of
    /// every core, in order; [`Replicated::new`] says what each log costs. `tables` is only ever asked for
    /// aligned 4 KiB blocks, whose physical address is taken to be their address minus `offset`.
    ///
    /// # Panics
    /// If either list is empty.
    pub fn new(tables: A, nodes: &[NodeId], homes: &[NodeId], offset: u64) -> Self
    where
        A: Clone,
    {
        assert!(!homes.is_empty(), "there must be a log");
        let log = || Replicated::new(tables.clone(), nodes, |alloc| Applier { alloc, offset });
        let logs = homes.iter().take(ARENAS).map(|&home| tables.place(home, log)).collect();
        Self { logs, nodes: nodes.into(), tables, offset }
    }

    /// The node of each replica.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// A core's arena is on that core's log in every process, so cores that keep to their own addresses never
    /// meet. The other slots are spread by the core that the process started on.
    pub(crate) fn number_for(&self, slot: usize, home: usize) -> u8 {
        let key = if (1..=ARENAS).contains(&slot) { slot - 1 } else { home + slot };
        (key % self.logs.len()) as u8
    }

    #[inline]
    pub(crate) fn get(&self, number: u8) -> &Log<A> {
        &self.logs[usize::from(number)]
    }

    /// # Safety
    /// `table` must have come from `self.tables`, and be reachable by no processor and no tree.
    pub(crate) unsafe fn free_table(&self, table: u64) {
        // SAFETY: the caller vouches for the table, and all tables have this layout.
        unsafe { self.tables.deallocate(pointer(table, self.offset), TABLE) }
    }
}

fn pointer(table: u64, offset: u64) -> NonNull<u8> {
    NonNull::new(table.wrapping_add(offset) as *mut u8).expect("a table's address came from a pointer")
}

/// What goes into a log.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// Stays valid until every replica has applied the entry: an address space syncs them before it goes.
    pub trees: NonNull<Trees>,
    pub op: Op,
}

// SAFETY: `Trees` is made of atomics and of fields that never change.
unsafe impl Send for Entry {}

const _: () = assert!(size_of::<Entry>() <= 40, "an entry should fit one cache line of the log");

/// One replica of one log. Its state is that replica's tree of every slot that belongs to the log.
pub(crate) struct Applier<A: NodeAllocator> {
    alloc: ReplicaAlloc<A>,
    offset: u64,
}

impl<A: NodeAllocator> Structure for Applier<A> {
    type Op = Entry;
    type Output = Result<Outcome, Refusal>;

    #[inline]
    fn apply(&mut self, Entry { trees, op }: Entry) -> Self::Output {
        // SAFETY: see the field.
        let trees = unsafe { trees.as_ref() };
        // SAFETY: the slot belongs to this log, so this replica alone changes it in this tree. A reader
        // holds the slot's lock and has synced the replica, so none is there while an entry is pending.
        let mut tree = unsafe { trees.view(self.alloc.replica(), self.offset) };
        tree.apply(&op, &mut Effects { applier: self, trees, op: &op })
    }
}

/// Leaves word for the writer, who holds the slot's lock, of what an entry did on this replica.
struct Effects<'a, A: NodeAllocator> {
    applier: &'a Applier<A>,
    trees: &'a Trees,
    op: &'a Op,
}

// SAFETY: tables are fresh blocks of the right layout, at the offset that the trees use.
unsafe impl<A: NodeAllocator> Tables for Effects<'_, A> {
    fn allocate(&mut self) -> Option<u64> {
        let block = self.applier.alloc.allocate(TABLE).ok()?;
        Some((block.cast::<u8>().as_ptr() as u64).wrapping_sub(self.applier.offset))
    }

    fn free(&mut self, table: u64) {
        // SAFETY: the tree passes back only what `allocate` gave it.
        unsafe { self.applier.alloc.deallocate(pointer(table, self.applier.offset), TABLE) }
    }

    fn retire(&mut self, table: u64) {
        let next = self.trees.aftermath(self.op).retired.swap(table, Ordering::Relaxed);
        // SAFETY: the table stays allocated until the writer, who waits for this replica, walks the list.
        // A processor that still reads the link takes it for an entry that is not present.
        unsafe { Table::at(table, self.applier.offset) }.0[0].store(next, Ordering::Relaxed);
    }

    #[inline]
    fn stale(&mut self) {
        self.trees.aftermath(self.op).stale.fetch_or(1 << self.applier.alloc.replica(), Ordering::Relaxed);
    }
}
