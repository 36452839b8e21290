//! Locked slots, and the protocol by which a change reaches the replicas and the TLBs.

use crate::layout::{slot_of, slot_range};
use crate::logs::{Entry, Logs};
use crate::{AddressSpace, Caller, Error, PAGE, PageSize};
use arrayvec::ArrayVec;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering;
use tutti_base::SpinGuard;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::{Change, Extent, Leaf, Op, Outcome, Refusal, Rights, SLOTS, Space};

/// The frames that one operation unmaps, and so one shootdown covers.
const BATCH: usize = 512;

/// What a slot's lock guards. None of it is replicated: it only steers which operations are issued.
pub(crate) struct SlotState {
    /// Addresses that are known to be empty. New mappings are cut from its start.
    pub vacant: Range<u64>,
    /// A page whose table was left empty by the latest unmapping that emptied one.
    kept: Option<u64>,
    /// The replicas that have applied all of this slot's operations.
    fresh: u64,
    log: u8,
}

impl SlotState {
    pub fn new(slot: usize, log: u8) -> Self {
        Self { vacant: slot_range(slot), kept: None, fresh: u64::MAX, log }
    }

    /// For a slot that has been emptied on every replica.
    pub fn reset(&mut self, slot: usize) {
        *self = Self::new(slot, self.log);
    }

    /// Brings a set of replicas up to date.
    #[inline]
    pub fn sync<A: NodeAllocator>(&mut self, logs: &Logs<A>, replicas: u64) {
        let log = logs.get(self.log);
        let mut behind = replicas & !self.fresh & u64::MAX >> (64 - log.replicas());
        while behind != 0 {
            log.sync(behind.trailing_zeros() as usize);
            behind &= behind - 1;
        }
        self.fresh |= replicas;
    }

    #[inline]
    fn note_put(&mut self, range: &Range<u64>, leaf: Leaf) {
        let vacant = &mut self.vacant;
        if leaf == Leaf::EMPTY {
            if range.start < vacant.start && vacant.start <= range.end {
                vacant.start = range.start;
            }
        } else if range.start < vacant.end && vacant.start < range.end {
            if range.start.saturating_sub(vacant.start) <= vacant.end.saturating_sub(range.end) {
                vacant.start = range.end.min(vacant.end);
            } else {
                vacant.end = range.start;
            }
        }
    }
}

/// What to do to a range.
#[derive(Clone, Copy)]
pub(crate) enum Rewrite {
    /// Put a leaf in place of what is there, and release the frames.
    Replace(Leaf),
    /// Unmap it, but leave the frames alone: they are mapped elsewhere too.
    Forget,
    /// Change what is mapped.
    Edit(Change),
}

/// Some slots of an address space, locked, with the caller's replica of them up to date.
pub(crate) struct Locked<'a, 'g, A: NodeAllocator, C> {
    space: &'a AddressSpace<'a, A>,
    pub caller: &'a C,
    /// The caller's replica. Only the locked slots may be read.
    pub tree: Space,
    /// Sorted by slot.
    guards: &'a mut [(usize, SpinGuard<'g, SlotState>)],
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Runs `work` with the slots of a range locked.
    #[inline(always)]
    pub(crate) fn with_range<C: Caller, R>(
        &self,
        caller: &C,
        range: Range<u64>,
        work: impl FnOnce(&mut Locked<A, C>) -> R,
    ) -> R {
        let slot = slot_of(range.start);
        if slot != slot_of(range.end - 1) {
            return self.with_ranges(caller, &[range], work);
        }
        self.with_slot(caller, slot, work)
    }

    /// Runs `work` with one slot locked.
    #[inline(always)]
    pub(crate) fn with_slot<C: Caller, R>(
        &self,
        caller: &C,
        slot: usize,
        work: impl FnOnce(&mut Locked<A, C>) -> R,
    ) -> R {
        work(&mut self.locked(caller, &mut [self.lock(caller, slot)]))
    }

    /// Runs `work` with the slots of several ranges locked. Locks are taken in ascending order.
    #[inline(never)]
    pub(crate) fn with_ranges<C: Caller, R>(
        &self,
        caller: &C,
        ranges: &[Range<u64>],
        work: impl FnOnce(&mut Locked<A, C>) -> R,
    ) -> R {
        let wanted =
            |slot: &usize| ranges.iter().any(|r| (slot_of(r.start)..=slot_of(r.end - 1)).contains(slot));
        let mut guards = ArrayVec::<_, SLOTS>::new();
        guards.extend((0..SLOTS).filter(wanted).map(|slot| self.lock(caller, slot)));
        work(&mut self.locked(caller, &mut guards))
    }

    #[inline(always)]
    fn lock(&self, caller: &impl Caller, slot: usize) -> (usize, SpinGuard<'_, SlotState>) {
        let mut state = self.slots[slot].0.lock();
        if state.fresh & 1 << caller.replica() == 0 {
            state.sync(self.logs, 1 << caller.replica());
        }
        (slot, state)
    }

    #[inline(always)]
    fn locked<'a, 'g, C: Caller>(
        &'a self,
        caller: &'a C,
        guards: &'a mut [(usize, SpinGuard<'g, SlotState>)],
    ) -> Locked<'a, 'g, A, C> {
        // SAFETY: the locked slots are synced, so they change only inside `submit`, which takes `&mut self`.
        let tree = unsafe { self.trees().view(caller.replica(), self.logs.offset) };
        Locked { space: self, caller, tree, guards }
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, '_, A, C> {
    #[inline]
    pub fn state(&mut self, slot: usize) -> &mut SlotState {
        let position = match self.guards {
            [_] => 0,
            _ => self.guards.partition_point(|guard| guard.0 < slot),
        };
        let (locked, state) = &mut self.guards[position];
        assert!(*locked == slot);
        state
    }

    pub fn sync_all(&mut self) {
        self.guards.iter_mut().for_each(|(_, state)| state.sync(self.space.logs, u64::MAX));
    }

    /// Sends `op` through its log. When this returns, no core can use a translation that it removed.
    #[inline(never)]
    fn submit(&mut self, op: Op) -> Result<Outcome, Error> {
        let (space, caller) = (self.space, self.caller);
        let slot = slot_of(op.range().start);
        let state = self.state(slot);
        state.fresh = 1 << caller.replica();
        let entry = Entry { trees: NonNull::from(space.trees()), op };
        let outcome = match space.logs.get(state.log).write(caller.replica(), entry) {
            Ok(outcome) => outcome,
            Err(Refusal::OutOfMemory) => return Err(Error::OutOfMemory),
            Err(Refusal::CutsLivePage) => {
                return self.split_live_pages(op.range()).and_then(|()| self.submit(op));
            }
        };
        if outcome.disturbed {
            // The writer advances the other replicas itself, so a sleeping node is not woken for it.
            state.sync(space.logs, u64::MAX);
            let aftermath = space.trees().aftermath(&op);
            let stale = aftermath.stale.load(Ordering::Relaxed);
            if stale != 0 {
                aftermath.stale.store(0, Ordering::Relaxed);
                caller.shoot_down(stale, op.range());
            }
            if aftermath.retired.load(Ordering::Relaxed) != 0 {
                // SAFETY: every replica was just synced, and those that could have cached a table flushed.
                unsafe { space.free_retired(aftermath) };
            }
        }
        Ok(outcome)
    }

    /// Splits the large pages at the ends of a range while no TLB holds them. A core that touches one meanwhile
    /// faults, and waits for the slot's lock.
    #[cold]
    fn split_live_pages(&mut self, range: Range<u64>) -> Result<(), Error> {
        for edge in [range.start, range.end - PAGE] {
            let Extent { start, end, leaf } = self.tree.lookup(edge);
            let inside = start.max(range.start)..end.min(range.end);
            if let Some(attributes) = leaf.frame().and(leaf.attributes()).filter(|_| inside != (start..end)) {
                // Neither change of rights cuts anything, so neither can fail.
                self.submit(Op::edit(start..end, Change::rights(Rights::NONE)))?;
                let split = self.submit(Op::split(inside, false));
                self.submit(Op::edit(start..end, Change::rights(attributes.rights())))?;
                split?;
            }
        }
        Ok(())
    }

    /// Puts a leaf on a range within one slot. Whatever frames were there are the caller's to release.
    #[inline(always)]
    pub fn put(&mut self, range: Range<u64>, leaf: Leaf) -> Result<(), Error> {
        let outcome = self.submit(Op::put(range.clone(), leaf))?;
        let slot = slot_of(range.start);
        self.state(slot).note_put(&range, leaf);
        if outcome.left_empty {
            self.keep_table(slot, Some(range.start));
        }
        Ok(())
    }

    /// Makes the table around `page` the slot's one empty table, and frees the one before it.
    #[inline]
    pub fn keep_table(&mut self, slot: usize, page: Option<u64>) {
        let table = |page: u64| page / PageSize::Large.bytes();
        if let Some(before) = core::mem::replace(&mut self.state(slot).kept, page)
            && page.map(table) != Some(table(before))
        {
            self.prune(before);
        }
    }

    fn prune(&mut self, page: u64) {
        let pruned = self.submit(Op::prune(page));
        debug_assert!(pruned.is_ok(), "pruning allocates nothing");
    }

    /// Cuts the entries at the ends of `range`, so that removing or editing what is there cannot fail.
    pub fn split(&mut self, range: &Range<u64>) -> Result<(), Error> {
        let first = range.start..range.end.min(slot_range(slot_of(range.start)).end);
        self.submit(Op::split(first, false))?;
        self.split_last_slot(range, false)
    }

    fn split_last_slot(&mut self, range: &Range<u64>, also_empty: bool) -> Result<(), Error> {
        let last = range.start.max(slot_range(slot_of(range.end - 1)).start)..range.end;
        self.submit(Op::split(last, also_empty)).map(drop)
    }

    /// Rewrites a range of any length, wholly or not at all.
    #[inline]
    pub fn rewrite(&mut self, range: Range<u64>, how: Rewrite) -> Result<(), Error> {
        self.rewrite_from(self.tree.first_extent(range.clone()), range, how)
    }

    /// The same, for a caller that has looked up the range's first extent already.
    #[inline(always)]
    pub fn rewrite_from(&mut self, first: Extent, range: Range<u64>, how: Rewrite) -> Result<(), Error> {
        if first.end < range.end {
            return self.rewrite_in_batches(range, how);
        }
        self.issue(range, how)?;
        if let Some((frames, borrowed)) = how.releases(first.leaf, first.bytes()) {
            self.caller.release(frames, borrowed);
        }
        Ok(())
    }

    /// Only the first batch can fail: if there are more, the far end of the range is cut beforehand, and
    /// batches end between entries.
    #[inline(never)]
    fn rewrite_in_batches(&mut self, range: Range<u64>, how: Rewrite) -> Result<(), Error> {
        let mut batch = ArrayVec::<_, BATCH>::new();
        let mut start = range.start;
        while start < range.end {
            let mut end = start;
            for extent in self.tree.extents(start..range.end.min(slot_range(slot_of(start)).end)) {
                batch.extend(how.releases(extent.leaf, extent.bytes()));
                end = extent.end;
                if batch.is_full() {
                    break;
                }
            }
            let first_of_several = start == range.start && end < range.end;
            if first_of_several {
                self.split_last_slot(&range, matches!(how, Rewrite::Replace(leaf) if leaf != Leaf::EMPTY))?;
            }
            if let Err(error) = self.issue(start..end, how) {
                debug_assert!(start == range.start);
                if first_of_several {
                    self.prune(range.end - PAGE);
                }
                return Err(error);
            }
            batch.drain(..).for_each(|(frames, borrowed)| self.caller.release(frames, borrowed));
            self.caller.breathe();
            start = end;
        }
        Ok(())
    }

    #[inline(always)]
    fn issue(&mut self, range: Range<u64>, how: Rewrite) -> Result<(), Error> {
        match how {
            Rewrite::Replace(leaf) => self.put(range, leaf),
            Rewrite::Forget => self.put(range, Leaf::EMPTY),
            Rewrite::Edit(change) => self.submit(Op::edit(range, change)).map(drop),
        }
    }
}

impl Rewrite {
    /// The frames that this frees from a leaf, and whether they are borrowed.
    #[inline]
    fn releases(self, leaf: Leaf, bytes: u64) -> Option<(Range<u64>, bool)> {
        let (frame, attributes) = (leaf.frame()?, leaf.attributes()?);
        let releases = match self {
            Self::Replace(_) => true,
            Self::Forget => false,
            Self::Edit(change) => change == Change::DISCARD,
        };
        releases.then(|| (frame..frame + bytes, attributes.is_borrowed()))
    }
}
