//! Emptying an address space that no core runs on. Nothing has to be flushed, so tables go whole.

use crate::caller::Caller;
use crate::counts::Cursor;
use crate::garbage::DeadTables;
use crate::groups::bits;
use crate::layout::EVERYTHING;
use crate::locked::Locked;
use crate::note::Note;
use crate::space::AddressSpace;
use crate::table::Table;
use arrayvec::ArrayVec;
use core::sync::atomic::Ordering::Relaxed;
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ENTRIES, ROOT_LEVEL};
use tutti_vspace::table as entries;
use tutti_vspace::{PAGE, SLOTS};

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Releases every frame and frees every table but the tree's root. It never allocates and flushes nothing.
    ///
    /// # Safety
    /// No core may be running on this address space.
    pub unsafe fn clear(&self, caller: &impl Caller) {
        // SAFETY: the caller promises the same.
        unsafe { self.clear_and_count(caller) };
    }

    /// The same, and returns what [`resident_bytes`](Self::resident_bytes) would have given before.
    ///
    /// # Safety
    /// No core may be running on this address space.
    pub unsafe fn clear_and_count(&self, caller: &impl Caller) -> u64 {
        let (locked, root) = (self.lock(caller, EVERYTHING), self.root_table());
        let (mut dead, mut resident) = (DeadTables::default(), 0);
        if root.state.used.get() != 0 {
            // SAFETY: the caller vouches for the cores.
            resident = unsafe { locked.release_all(root, &mut dead) };
            for holder in bits(root.state.holders.get()) {
                for entry in &locked.entries_for(root, holder)[..SLOTS] {
                    entry.store(0, Relaxed);
                }
            }
            root.state.used.set(0);
            root.state.tally.set(None);
        }
        drop(locked);
        for core in &self.cores {
            if let Some(tables) = core.public.tables.lock().take() {
                // SAFETY: the caller vouches for the core.
                unsafe { tables.free(self.logs) };
            }
            for word in core.private.cursors.iter().chain(&core.private.kept) {
                word.store(0, Relaxed);
            }
        }
        // Calls from outside, such as one that lists the regions, may be on their way down.
        if dead.weight != 0 {
            self.free_after_grace([dead, DeadTables::default()]);
        }
        self.trim(caller);
        resident
    }
}

impl<'a, A: NodeAllocator, C: Caller> Locked<'a, A, C> {
    /// Gives up a locked table's frames and windows, and unlinks and unlocks those under it. Its own entries stay.
    /// Returns the bytes that were resident.
    ///
    /// # Safety
    /// No core may be running on the address space.
    unsafe fn release_all(&self, table: &Table, dead: &mut DeadTables) -> u64 {
        let mut resident = 0;
        if table.level == 0 {
            resident = self.release_small_frames(table) * PAGE;
        } else {
            let entries = self.entries(table);
            self.for_each_frame(table, table.span(), |index, _, _| {
                self.space.release(self.caller, entries::read(&entries[index]), table.span());
                resident += table.span();
            });
        }
        table.for_each_note(0..ENTRIES, |run, note| {
            match self.child(table, run.start) {
                Some(child) => {
                    // SAFETY: no processor can reach the child, which is locked.
                    unsafe {
                        resident += self.release_all(child, dead);
                        self.space.free_copies(child, u64::MAX);
                    }
                    table.set_note(run.start, Note::NONE);
                    child.state.dead.set(true);
                    dead.push(child);
                    child.state.lock.unlock();
                }
                None => {
                    // Only the root lives on, and nobody reads a dead table's notes.
                    if table.level == ROOT_LEVEL {
                        table.set_notes(run.clone(), Note::NONE);
                    }
                    // SAFETY: so the note is not used again.
                    unsafe { self.release_note(table, run, note) };
                }
            }
        });
        table.state.noted.clear();
        self.caller.breathe();
        resident
    }

    /// Returns how many there were.
    #[inline(never)]
    fn release_small_frames(&self, table: &Table) -> u64 {
        let (mut counts, mut unowned) =
            (Cursor::new(&self.space.logs.counts), ArrayVec::<u16, ENTRIES>::new());
        let mut kept = 0;
        // A loop with no call in it keeps its values in registers.
        self.for_each_frame(table, PAGE, |index, frame, is_counted| {
            if is_counted && !counts.release_one(frame) {
                kept += 1;
            } else {
                unowned.push(index as u16);
            }
        });
        self.free_small_frames(table, &unowned);
        kept + unowned.len() as u64
    }

    #[inline(never)]
    fn free_small_frames(&self, table: &Table, indices: &[u16]) {
        let entries = self.entries(table);
        for &index in indices {
            let leaf = entries::read(&entries[usize::from(index)]);
            let frame = leaf.frame().expect("the table is locked");
            let is_borrowed = !leaf.is_counted() && leaf.attributes().is_some_and(|its| its.is_borrowed());
            self.caller.release(frame..frame + PAGE, is_borrowed);
        }
    }
}
