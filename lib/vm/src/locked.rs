//! Locking a range, and reading what is in it.
//!
//! A call walks down without writing, locks the lowest table that covers its range, and then those under it that
//! the range touches. Locks are only ever taken downwards, so there is no deadlock.

use crate::backing::Window;
use crate::caller::Caller;
use crate::layout::page_of;
use crate::note::Note;
use crate::space::AddressSpace;
use crate::table::Table;
use core::ops::Range;
use core::sync::atomic::AtomicU64;
use tutti_base::NodeId;
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ENTRIES, ROOT_LEVEL, span};
use tutti_vspace::table as entries;
use tutti_vspace::{Extent, Leaf, PAGE};

/// One or two ranges of an address space, with every table that they touch locked.
pub struct Locked<'a, A: NodeAllocator, C: Caller> {
    pub space: &'a AddressSpace<'a, A>,
    pub caller: &'a C,
    /// The highest of those tables.
    pub top: &'a Table,
    pub range: Range<u64>,
    /// The second range, which is usually empty.
    second: Range<u64>,
    /// The caller should [take the top table over](AddressSpace::take_over) once it has let go.
    pub crowded: bool,
}

/// An entry that has no table under it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub table: &'a Table,
    pub index: usize,
    pub leaf: Leaf,
    pub note: Note,
}

impl<'a> Entry<'a> {
    /// Its window, if it is backed. It may be used until the entry's note changes.
    #[inline]
    pub fn window(&self) -> Option<&'a Window> {
        // SAFETY: the entry holds references to its window, and is locked.
        self.note.window().map(|window| unsafe { window.as_ref() })
    }

    #[inline]
    pub fn indices(&self) -> Range<usize> {
        self.index..self.index + 1
    }

    #[inline]
    pub fn range(&self) -> Range<u64> {
        self.table.addresses(&self.indices())
    }

    /// Its frames, if it has any.
    #[inline]
    pub fn frames(&self) -> Option<Range<u64>> {
        self.leaf.frame().map(|frame| frame..frame + self.table.span())
    }

    /// The part of it that lies in a range.
    #[inline]
    pub fn extent_within(&self, range: &Range<u64>) -> Extent {
        let whole = self.range();
        let start = whole.start.max(range.start);
        Extent { start, end: whole.end.min(range.end), leaf: self.leaf.skip(start - whole.start) }
    }
}

/// The child that a range lies strictly inside, if it is at level `lowest` or above.
///
/// # Safety
/// As for [`Table::child`].
#[inline(always)]
unsafe fn child_around<'t>(table: &Table, level: u32, range: &Range<u64>, lowest: u32) -> Option<&'t Table> {
    let inside = range.start ^ (range.end - 1) < span(level) && range.end - range.start < span(level);
    if level <= lowest || !inside {
        return None;
    }
    // SAFETY: the caller promises the same.
    unsafe { table.child(tutti_paging::index(range.start, level)) }
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Locks the lowest table, at level `lowest` or above, that covers a range.
    #[inline(always)]
    fn lock_top(&self, caller: &impl Caller, range: &Range<u64>, lowest: u32) -> &Table {
        self.lock_top_unless(caller, range, lowest, |_| false).expect("nothing is refused")
    }

    /// The same, unless that table is `unwanted`, which is asked without its lock.
    #[inline(always)]
    fn lock_top_unless(
        &self,
        caller: &impl Caller,
        range: &Range<u64>,
        lowest: u32,
        unwanted: impl Fn(&Table) -> bool,
    ) -> Option<&Table> {
        // A table that is locked and not dead cannot go, so the section need not outlast the walk.
        let _section = self.core(caller.core()).reader.enter(&self.epoch);
        loop {
            let mut table = self.root_table();
            for level in (1..=ROOT_LEVEL).rev() {
                // SAFETY: this is inside the section.
                let Some(child) = (unsafe { child_around(table, level, range, lowest) }) else { break };
                table = child;
            }
            if unwanted(table) {
                return None;
            }
            table.state.lock.lock::<A::Wait>();
            // While this core waited, the table may have been unlinked, or have got a child.
            // SAFETY: as above.
            let has_child = || unsafe { child_around(table, table.level, range, lowest) }.is_some();
            if !table.state.dead.get() && (table.level == 0 || !has_child()) {
                return Some(table);
            }
            table.state.lock.unlock();
        }
    }

    /// Locks the small page around an address.
    #[inline(always)]
    pub(crate) fn lock_page<'a, C: Caller>(&'a self, caller: &'a C, address: u64) -> Locked<'a, A, C> {
        let range = page_of(address);
        let top = self.lock_top(caller, &range, 0);
        Locked { space: self, caller, top, range, second: 0..0, crowded: false }
    }

    /// The same, unless it lies in a [hole](crate::table::Holes).
    #[inline(always)]
    pub(crate) fn lock_page_outside_holes<'a, C: Caller>(
        &'a self,
        caller: &'a C,
        address: u64,
    ) -> Option<Locked<'a, A, C>> {
        let (range, is_hole) =
            (page_of(address), |table: &Table| table.level > 0 && table.holes.contains(table.index(address)));
        let top = self.lock_top_unless(caller, &range, 0, is_hole)?;
        Some(Locked { space: self, caller, top, range, second: 0..0, crowded: false })
    }

    /// Locks as much of the start of a range as lies in one table's own entries. Long calls go by such steps, so
    /// that they hold up other cores only for a moment.
    #[inline(always)]
    pub(crate) fn lock_step<'a, C: Caller>(&'a self, caller: &'a C, range: Range<u64>) -> Locked<'a, A, C> {
        let mut locked = self.lock_page(caller, range.start);
        if locked.range.end < range.end {
            locked.range.end = locked.run(range.clone()).end.min(range.end);
        }
        locked
    }

    /// Locks the root, and no table under it.
    pub(crate) fn lock_root<'a, C: Caller>(&'a self, caller: &'a C) -> Locked<'a, A, C> {
        let top = self.root_table();
        top.state.lock.lock::<A::Wait>();
        Locked { space: self, caller, top, range: 0..0, second: 0..0, crowded: false }
    }

    /// Locks a whole range.
    #[inline(always)]
    pub(crate) fn lock<'a, C: Caller>(&'a self, caller: &'a C, range: Range<u64>) -> Locked<'a, A, C> {
        if range == page_of(range.start) {
            return self.lock_page(caller, range.start);
        }
        self.lock_ranges(caller, range, 0..0, 0)
    }

    /// Locks two ranges, of which the second may be empty, from a table at level `lowest` or above.
    #[inline(never)]
    pub(crate) fn lock_ranges<'a, C: Caller>(
        &'a self,
        caller: &'a C,
        range: Range<u64>,
        second: Range<u64>,
        lowest: u32,
    ) -> Locked<'a, A, C> {
        let both = range.start.min(second.start)..range.end.max(second.end);
        let top = self.lock_top(caller, if second.is_empty() { &range } else { &both }, lowest);
        let locked = Locked { space: self, caller, top, range, second, crowded: false };
        locked.lock_under(top);
        locked
    }
}

impl<'a, A: NodeAllocator, C: Caller> Locked<'a, A, C> {
    /// The caller's node.
    pub fn node(&self) -> NodeId {
        self.space.logs.nodes[self.caller.replica()]
    }

    /// The table under an entry of a locked table.
    #[inline]
    pub fn child(&self, table: &Table, index: usize) -> Option<&'a Table> {
        // SAFETY: the parent is locked, so only this caller can unlink the child, and it then stops using it.
        if table.level == 0 { None } else { unsafe { table.child(index) } }
    }

    /// Calls `visit` for each child of a table that the locked ranges touch.
    pub fn for_each_child(&self, table: &Table, mut visit: impl FnMut(&'a Table)) {
        if table.level == 0 {
            return;
        }
        let first = table.indices(&self.range);
        let mut visit_at = |index| visit(self.child(table, index).expect("the table is locked"));
        table.for_each_parent_entry(first.clone(), &mut visit_at);
        if !self.second.is_empty() {
            table.for_each_parent_entry(table.indices(&self.second), |index| {
                if !first.contains(&index) {
                    visit_at(index);
                }
            });
        }
    }

    fn lock_under(&self, table: &Table) {
        self.for_each_child(table, |child| {
            child.state.lock.lock::<A::Wait>();
            if child.level > 0 {
                self.lock_under(child);
            }
        });
    }

    #[inline(never)]
    fn unlock_under(&self, table: &Table) {
        self.for_each_child(table, |child| {
            if child.level > 0 {
                self.unlock_under(child);
            }
            child.state.lock.unlock();
        });
    }

    /// The entries of a locked table as a replica sees them, up to date.
    #[inline(never)]
    pub fn entries_for(&self, table: &Table, replica: usize) -> &'a [AtomicU64; ENTRIES] {
        let holder = table.holder_for(replica);
        self.space.logs.sync(table, 1 << holder);
        // SAFETY: a copy is freed only under the table's lock.
        &unsafe { self.space.logs.block(table.copy(holder)) }.0
    }

    /// The same for the caller's replica.
    #[inline(always)]
    pub fn entries(&self, table: &Table) -> &'a [AtomicU64; ENTRIES] {
        match table.state.only_copy.get() {
            // SAFETY: as above.
            Some(copy) => &unsafe { copy.as_ref() }.0,
            None => self.entries_for(table, self.caller.replica()),
        }
    }

    /// The entry of the first locked page, if the top table is a leaf table. Most calls are on just that.
    #[inline(always)]
    pub fn small_page(&self) -> Option<Entry<'a>> {
        let (table, index) = (self.top, tutti_paging::index(self.range.start, 0));
        if table.level > 0 {
            return None;
        }
        Some(Entry {
            table,
            index,
            leaf: entries::read(&self.entries(table)[index]),
            note: table.note(index),
        })
    }

    /// The lowest table around a locked address.
    #[inline]
    pub fn table_at(&self, address: u64) -> &'a Table {
        let mut table = self.top;
        while let Some(child) = self.child(table, table.index(address)) {
            table = child;
        }
        table
    }

    /// The entry around a locked address.
    #[inline(always)]
    pub fn entry(&self, address: u64) -> Entry<'a> {
        let table = self.table_at(address);
        let index = table.index(address);
        Entry { table, index, leaf: entries::read(&self.entries(table)[index]), note: table.note(index) }
    }

    /// The first entries of a range, as far as they are in one table and have no children.
    #[inline]
    pub fn run(&self, range: Range<u64>) -> Run<'a> {
        let table = self.table_at(range.start);
        let mut indices = table.index(range.start)..table.index(range.end.min(table.range().end) - 1) + 1;
        if table.level > 0 {
            indices.end = table.first_parent_entry(indices.clone()).unwrap_or(indices.end);
        }
        Run { table, end: table.addresses(&indices).end, indices }
    }

    /// Shows `look` every entry that a locked range touches, in order, until it fails.
    #[inline]
    pub fn try_for_each<E>(
        &self,
        range: Range<u64>,
        mut look: impl FnMut(Entry<'a>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut address = range.start;
        while address < range.end {
            let Run { table, indices, end } = self.run(address..range.end);
            let entries = self.entries(table);
            for index in indices {
                look(Entry { table, index, leaf: entries::read(&entries[index]), note: table.note(index) })?;
            }
            address = end;
        }
        Ok(())
    }

    /// Like [`try_for_each`](Self::try_for_each), but it may pass over plain reservations: those with no
    /// note that are not for borrowed frames. Most of a thread's stack is such.
    pub fn check<E>(
        &self,
        range: Range<u64>,
        mut look: impl FnMut(Entry<'a>) -> Result<(), E>,
    ) -> Result<(), E> {
        let Run { table, indices, end } = self.run(range.clone());
        if end < range.end || table.state.used.get() != ENTRIES as i16 {
            return self.try_for_each(range, look);
        }
        let entries = self.entries(table);
        for run in table.state.filled.union(&table.state.noted).within(indices) {
            for index in run {
                look(Entry { table, index, leaf: entries::read(&entries[index]), note: table.note(index) })?;
            }
        }
        Ok(())
    }

    /// Shows `visit` each of a locked table's entries that has a frame other than the one of zeroes: its index, the
    /// frame, and whether that is counted. `span` is the table's, so that leaf tables can have a loop of their own.
    #[inline(always)]
    pub fn for_each_frame(&self, table: &Table, span: u64, mut visit: impl FnMut(usize, u64, bool)) {
        let (entries, zero_frame) = (self.entries(table), self.space.settings.zero_frame.unwrap_or(u64::MAX));
        for run in table.state.filled.within(0..ENTRIES) {
            #[expect(clippy::needless_range_loop, reason = "it keeps one counter, and an iterator two")]
            for index in run.start..run.end.min(ENTRIES) {
                if let Some((frame, is_counted)) = entries::frame(&entries[index])
                    && frame != zero_frame
                    && (span == PAGE || !table.has_child(index))
                {
                    visit(index, frame, is_counted);
                }
            }
        }
    }

    /// Whether nothing is mapped in a locked range.
    #[inline]
    pub fn is_vacant(&self, range: Range<u64>) -> bool {
        self.try_for_each(range, |entry| if entry.leaf == Leaf::EMPTY { Ok(()) } else { Err(()) }).is_ok()
    }
}

/// Neighbouring entries of one table that have no children.
pub struct Run<'a> {
    pub table: &'a Table,
    pub indices: Range<usize>,
    /// The address after the last.
    pub end: u64,
}

impl<A: NodeAllocator, C: Caller> Drop for Locked<'_, A, C> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.top.level > 0 {
            self.unlock_under(self.top);
        }
        self.top.state.lock.unlock();
    }
}
