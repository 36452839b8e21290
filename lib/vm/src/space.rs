//! An address space's life, and the calls that only read it.

use crate::layout::{self, USER};
use crate::locked::SlotState;
use crate::logs::{Logs, TABLE};
use crate::{Caller, Error, PAGE};
use allocator_api2::{boxed::Box, vec::Vec};
use core::sync::atomic::{AtomicU64, Ordering};
use tutti_base::{MAX_NODES, SpinLock};
use tutti_detalloc::NodeAllocator;
use tutti_paging::Table;
use tutti_vspace::{Extent, Op, SLOT, SLOTS, Space};

/// One address space, with a tree on each replica.
///
/// Call [`clear`](Self::clear) before dropping it, or the frames that are still mapped are lost.
pub struct AddressSpace<'a, A: NodeAllocator> {
    pub(crate) logs: &'a Logs<A>,
    /// Log entries point here, so it is never borrowed exclusively, which a `Box` would imply.
    trees: Vec<Trees>,
    pub(crate) slots: Box<[Slot<A::Wait>]>,
}

type Slot<W> = Line<SpinLock<SlotState, W>>;

/// The part of an address space that replicas reach from a log entry.
pub(crate) struct Trees {
    roots: [u64; MAX_NODES],
    aftermath: [Line<Aftermath>; SLOTS],
}

/// What the replicas report of a slot's latest operation. Their locks order the accesses.
#[derive(Default)]
pub(crate) struct Aftermath {
    /// The replicas whose cores may hold a translation that is gone.
    pub stale: AtomicU64,
    /// Tables to free after the flush, linked through their first entries; 0 ends the list.
    pub retired: AtomicU64,
}

/// Keeps the slots of different cores off each other's cache lines.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Line<T>(pub T);

impl Trees {
    /// # Safety
    /// While the view is used on a slot, nothing else may change that slot on that replica.
    #[inline]
    pub unsafe fn view(&self, replica: usize, offset: u64) -> Space {
        // SAFETY: roots start zeroed, are written only through such views, and live as long as `self`.
        unsafe { Space::new(self.roots[replica], offset) }
    }

    #[inline]
    pub fn aftermath(&self, op: &Op) -> &Aftermath {
        &self.aftermath[layout::slot_of(op.range().start)].0
    }
}

impl<'a, A: NodeAllocator> AddressSpace<'a, A> {
    /// An empty address space for a process that starts on core `home`. Each root gets a copy of
    /// `upper_half`, the kernel's entries.
    pub fn new(logs: &'a Logs<A>, home: usize, upper_half: &[u64; SLOTS]) -> Result<Self, Error> {
        let (mut slots, mut trees) = (Vec::new(), Vec::new());
        slots
            .try_reserve_exact(SLOTS)
            .and_then(|()| trees.try_reserve_exact(1))
            .map_err(|_| Error::OutOfMemory)?;
        slots.extend(
            (0..SLOTS).map(|slot| Line(SpinLock::new(SlotState::new(slot, logs.number_for(slot, home))))),
        );
        trees.push(Trees { roots: [0; MAX_NODES], aftermath: core::array::from_fn(|_| Line::default()) });
        let mut space = Self { logs, trees, slots: slots.into_boxed_slice() };

        for (root, &node) in space.trees[0].roots.iter_mut().zip(&logs.nodes) {
            let table =
                logs.tables.allocate(node, TABLE).ok_or(Error::OutOfMemory)?.cast::<[[u64; SLOTS]; 2]>();
            // SAFETY: the block is fresh, and has the size and alignment of a table.
            unsafe { table.write([[0; SLOTS], *upper_half]) };
            *root = (table.as_ptr() as u64).wrapping_sub(logs.offset);
        }
        Ok(space)
    }

    #[inline]
    pub(crate) fn trees(&self) -> &Trees {
        &self.trees[0]
    }

    /// The physical address of a replica's root table: the value for CR3 on that node.
    #[inline]
    pub fn root(&self, replica: usize) -> u64 {
        self.trees().roots[replica]
    }

    /// The whole page or reservation around `address`, as the caller's replica has it once it is up to date.
    pub fn resolve(&self, caller: &impl Caller, address: u64) -> Result<Extent, Error> {
        if !USER.contains(&address) {
            return Err(Error::Unmapped);
        }
        let page = address & !(PAGE - 1);
        let extent = self.with_slot(caller, layout::slot_of(page), |locked| locked.tree.lookup(page));
        extent.leaf.attributes().map(|_| extent).ok_or(Error::Unmapped)
    }

    /// Shows `look` the extents of a range, all of which must be mapped. It must not use the address space.
    pub fn survey(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        mut look: impl FnMut(Extent),
    ) -> Result<(), Error> {
        let range = crate::map::checked(start, bytes)?;
        self.with_range(caller, range.clone(), |locked| {
            locked
                .tree
                .extents(range)
                .try_for_each(|extent| extent.leaf.attributes().map(|_| look(extent)).ok_or(Error::Unmapped))
        })
    }

    /// Stops all changes, brings every replica up to date, and shows each one's tree to `look`, for digests
    /// and audits.
    pub fn inspect(&self, caller: &impl Caller, mut look: impl FnMut(usize, &Space)) {
        self.with_range(caller, 0..SLOT * SLOTS as u64, |locked| {
            locked.sync_all();
            for replica in 0..self.logs.nodes.len() {
                // SAFETY: every slot is locked, and no replica has an entry of theirs pending.
                look(replica, &unsafe { self.trees().view(replica, self.logs.offset) });
            }
        });
    }

    /// Frees the empty tables that unmapping keeps for the next mapping: at most three for each slot and replica.
    pub fn trim(&self, caller: &impl Caller) {
        for slot in 0..SLOTS {
            self.with_slot(caller, slot, |locked| locked.keep_table(slot, None));
        }
    }

    /// Releases every frame and frees every table but the roots. It never allocates and flushes nothing.
    ///
    /// # Safety
    /// No core may be running on this address space.
    pub unsafe fn clear(&self, caller: &impl Caller) {
        for slot in 0..SLOTS {
            self.with_slot(caller, slot, |locked| {
                locked.sync_all();
                for extent in locked.tree.extents(layout::slot_range(slot)) {
                    if let (Some(frame), Some(attributes)) = (extent.leaf.frame(), extent.leaf.attributes()) {
                        caller.release(frame..frame + extent.bytes(), attributes.is_borrowed());
                        caller.breathe();
                    }
                }
                locked.state(slot).reset(slot);
                // SAFETY: the slot is locked and synced, and the caller vouches for the cores.
                unsafe { self.free_slot(slot) };
            });
        }
    }

    /// # Safety
    /// The slot must have no entry pending on any replica, and be in use by no core.
    unsafe fn free_slot(&self, slot: usize) {
        for replica in (0..self.logs.nodes.len()).filter(|&replica| self.root(replica) != 0) {
            // SAFETY: nothing else uses the slot, and its tables came from `logs.tables`.
            unsafe {
                let mut tree = self.trees().view(replica, self.logs.offset);
                tree.clear_slot(slot, &mut |table| self.logs.free_table(table));
            }
        }
    }

    /// Frees the tables that an operation retired.
    ///
    /// # Safety
    /// Every replica must have applied the operation, and its range must have been flushed.
    #[cold]
    pub(crate) unsafe fn free_retired(&self, aftermath: &Aftermath) {
        let mut table = aftermath.retired.swap(0, Ordering::Relaxed);
        while table != 0 {
            // SAFETY: the list holds unlinked tables, which no processor can reach after the flush.
            unsafe {
                let next = Table::at(table, self.logs.offset).0[0].load(Ordering::Relaxed);
                self.logs.free_table(table);
                table = next;
            }
        }
    }
}

impl<A: NodeAllocator> Drop for AddressSpace<'_, A> {
    fn drop(&mut self) {
        for slot in 0..SLOTS {
            self.slots[slot].0.get_mut().sync(self.logs, u64::MAX);
            // SAFETY: the slot was just synced. Whoever loads a root into CR3 keeps the space alive meanwhile.
            unsafe { self.free_slot(slot) };
        }
        for &root in self.trees().roots.iter().filter(|&&root| root != 0) {
            // SAFETY: `new` took the root from `logs.tables`, and nothing refers to it any more.
            unsafe { self.logs.free_table(root) };
        }
    }
}
