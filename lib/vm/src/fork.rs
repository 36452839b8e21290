//! Copying an address space, with its pages shared until one side writes.
//!
//! Each table is copied whole, and then only its entries with frames or notes are looked at. Nothing else can reach
//! the new tree meanwhile, so it takes no locks, and its copies are written without a log.

use crate::caller::Caller;
use crate::counts::Cursor;
use crate::error::Error;
use crate::groups::bits;
use crate::layout::EVERYTHING;
use crate::locked::Locked;
use crate::note::{Marks, Note};
use crate::replicate::Damage;
use crate::space::{AddressSpace, Replicas, Shape, new_table};
use crate::table::Table;
use arrayvec::ArrayVec;
use core::sync::atomic::Ordering::Relaxed;
use tutti_detalloc::NodeAllocator;
use tutti_paging::ENTRIES;
use tutti_vspace::table::{self as entries, Write};
use tutti_vspace::{Change, Leaf, PAGE};

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// A snapshot of this address space, at home on the caller's node. Other cores may go on writing: each write
    /// is either in the snapshot, or waits and is not. On failure this one is unchanged to its programs.
    ///
    /// The snapshot has nothing locked, and lacks regions on [borrowed](crate::Attributes::borrowed) frames.
    pub fn fork(&self, caller: &impl Caller) -> Result<Self, Error> {
        let cores = Self::new_cores(&self.settings)?;
        for (from, to) in self.cores.iter().zip(&cores) {
            for (from, to) in from.private.cursors.iter().zip(&to.private.cursors) {
                to.store(from.load(Relaxed), Relaxed);
            }
        }
        // Every table stays locked to the end, so a write that faults from here on waits until then.
        let parent = self.lock(caller, EVERYTHING);
        let mut copier = Copier { parent, outcome: Ok(()) };
        let root = copier.copy(self.root_table());
        let outcome = copier.outcome;
        drop(copier);
        let child =
            Self::around(self.logs, self.settings, caller.replica(), root.ok_or(Error::OutOfMemory)?, cores);
        if let Err(error) = outcome {
            // SAFETY: no core has ever run on it.
            unsafe { child.clear(caller) };
            return Err(error);
        }
        Ok(child)
    }
}

struct Copier<'a, A: NodeAllocator, C: Caller> {
    parent: Locked<'a, A, C>,
    /// After a failure the rest is left out, so that the new tree is sound and can be cleared.
    outcome: Result<(), Error>,
}

impl<'a, A: NodeAllocator, C: Caller> Copier<'a, A, C> {
    /// Makes the twin of a table, with all that is under it.
    fn copy(&mut self, table: &'a Table) -> Option<&'a Table> {
        self.outcome.ok()?;
        self.protect(table);
        let (space, caller) = (self.parent.space, self.parent.caller);
        let shape = Shape::Twin { model: table, entries: self.parent.entries(table) };
        let twin = new_table(space.logs, &space.settings, caller.core(), caller.replica(), shape);
        let twin = twin.inspect_err(|&error| self.outcome = Err(error)).ok()?;
        self.copy_notes(table, twin);
        if twin.level == 0 {
            self.share_small_frames(twin);
        } else {
            self.share_large_frames(twin);
        }
        caller.breathe();
        Some(twin)
    }

    /// Makes a table's private pages copy-on-write.
    #[inline(never)]
    fn protect(&mut self, table: &'a Table) {
        let entries = self.parent.entries(table);
        let is_private = |index: usize| entries::has_uncounted_frame(&entries[index]);
        let (mut damage, mut changed) = (Damage::default(), None);
        for group in table.state.filled.iter().filter(|group| group.clone().any(is_private)) {
            if table.level > 0 {
                // Flushing a directory's range would also cut the links to the leaf tables there.
                for index in group.filter(|&index| !table.has_child(index) && is_private(index)) {
                    self.parent.write(table, index..index + 1, Write::Edit(Change::SHARE));
                }
                continue;
            }
            changed.get_or_insert(group.clone()).end = group.end;
            if table.has_one_copy() {
                damage = damage.and(self.parent.apply(table, group, Write::Edit(Change::SHARE)));
            }
        }
        let Some(changed) = changed else { return };
        if !table.has_one_copy() {
            // One entry of the log does for all.
            damage = self.parent.apply(table, changed.clone(), Write::Edit(Change::SHARE));
        }
        if damage.disturbed {
            self.parent.flush_pages(table, damage, table.addresses(&changed));
        }
    }

    /// Gives the twin its children and its windows, and takes out what a fork does not get.
    fn copy_notes(&mut self, table: &'a Table, twin: &'a Table) {
        table.for_each_note(0..ENTRIES, |run, note| {
            if let Some(child) = self.parent.child(table, run.start) {
                return self.copy_child(twin, run.start, child);
            }
            let marks = note.marks();
            if marks.contains(Marks::DONT_FORK) {
                return run.for_each(|index| self.put(twin, index, Leaf::EMPTY));
            }
            if marks.contains(Marks::WIPE_ON_FORK) {
                for index in run.clone() {
                    let leaf = entries::read(&self.parent.entries(twin)[index]);
                    self.put(twin, index, Leaf::reserved(leaf.attributes().expect("it has a note")));
                }
            }
            if let Some(window) = note.window() {
                // SAFETY: the parent's entries hold references to it, and are locked.
                unsafe { window.as_ref() }.acquire(run.len() as u64 * table.span());
            }
            twin.set_notes(run, note.with_marks(marks - Marks::ANY_LOCK));
        });
    }

    fn copy_child(&mut self, twin: &'a Table, index: usize, child: &'a Table) {
        // An empty table is only kept for speed.
        let copy = if child.state.used.get() == 0 { None } else { self.copy(child) };
        let Some(copy) = copy else { return self.put(twin, index, Leaf::EMPTY) };
        let (space, home) = (self.parent.space, usize::from(copy.state.home.get()));
        for holder in bits(twin.state.holders.get()) {
            let target = copy.copy(if space.settings.replicas == Replicas::All { holder } else { home });
            entries::link(&self.parent.entries_for(twin, holder)[index], target);
        }
        twin.set_child(index, copy);
    }

    /// Makes a twin of a leaf table another owner of its frames.
    #[inline(never)]
    fn share_small_frames(&mut self, twin: &'a Table) {
        let (mut counts, mut rest) =
            (Cursor::new(&self.parent.space.logs.counts), ArrayVec::<u16, ENTRIES>::new());
        // A loop with no call in it keeps its values in registers.
        self.parent.for_each_frame(twin, PAGE, |index, frame, is_counted| {
            if !is_counted || !counts.try_share(frame) {
                rest.push(index as u16);
            }
        });
        rest.iter().for_each(|&index| self.share_frame(twin, index.into()));
    }

    fn share_large_frames(&mut self, twin: &'a Table) {
        for index in twin.state.filled.within(0..ENTRIES).flatten().filter(|&index| !twin.has_child(index)) {
            self.share_frame(twin, index);
        }
    }

    /// Makes the twin another owner of an entry's frame, if it has one.
    #[inline(never)]
    fn share_frame(&mut self, twin: &'a Table, index: usize) {
        let Some((frame, is_counted)) = entries::frame(&self.parent.entries(twin)[index]) else { return };
        // What is still not counted is borrowed, and stays with the parent.
        if is_counted {
            match self.parent.space.logs.counts.share(frame..frame + twin.span(), self.parent.node()) {
                Ok(()) => return,
                Err(error) => self.outcome = Err(error),
            }
        }
        self.leave_out(twin, index);
    }

    #[cold]
    fn leave_out(&self, twin: &'a Table, index: usize) {
        self.put(twin, index, Leaf::EMPTY);
        self.parent.set_note(twin, index, Note::NONE);
    }

    /// Replaces an entry that is in use, in every copy of a twin.
    fn put(&self, twin: &Table, index: usize, leaf: Leaf) {
        for holder in bits(twin.state.holders.get()) {
            entries::write(
                &self.parent.entries_for(twin, holder)[index..=index],
                twin.level,
                Write::Put(leaf),
            );
        }
        twin.state.used.update(|used| used - i16::from(leaf == Leaf::EMPTY));
    }
}
