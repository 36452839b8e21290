//! Looking at regions by the objects that back them.

use crate::backing::Backing;
use crate::caller::Caller;
use crate::change::Region;
use crate::edit::Rewrite;
use crate::error::Error;
use crate::layout::{USER, checked};
use crate::locked::Entry;
use crate::note::Marks;
use crate::space::AddressSpace;
use core::ops::Range;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::{Change, PAGE};

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Like [`regions`](Self::regions), with each one's object and the offset of its start in that.
    pub fn backed_regions(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        mut look: impl FnMut(Region, Option<(&dyn Backing, u64)>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let range = checked(start, bytes)?;
        self.try_for_each(caller, range.clone(), |entry| {
            let region = Region::of(entry, &range);
            look(
                region,
                entry.window().map(|window| (window.object(), window.offset_of(region.extent.start))),
            )
        })
    }

    /// Discards every page of a range that is `wanted`, locked or not. The function gets the page's object, its offset there,
    /// its frame, and its marks.
    pub fn discard_backed(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        wanted: impl Fn(&dyn Backing, u64, u64, Marks) -> bool,
    ) {
        let is_wanted = |entry: Entry| {
            let (Some(window), Some(frame)) = (entry.window(), entry.leaf.frame()) else { return false };
            wanted(window.object(), window.offset_of(entry.range().start), frame, entry.note.marks())
        };
        let (mut from, end) =
            (range.start.max(USER.start) & !(PAGE - 1), range.end.min(USER.end) & !(PAGE - 1));
        while let Some(run) = self.next_run(caller, from..end, is_wanted) {
            let check = |entry: Entry| if is_wanted(entry) { Ok(()) } else { Err(Error::Occupied) };
            // If another thread has changed the run meanwhile, it is looked for again.
            let result = self.rewrite(caller, run.clone(), Rewrite::Edit(Change::DISCARD), Some(check));
            from = if result == Err(Error::Occupied) { run.start } else { run.end };
        }
    }

    /// The first stretch of wanted entries in a range.
    fn next_run(
        &self,
        caller: &impl Caller,
        range: Range<u64>,
        is_wanted: impl Fn(Entry) -> bool,
    ) -> Option<Range<u64>> {
        let mut run: Option<Range<u64>> = None;
        // The error only ends the search.
        _ = self.for_each_step(caller, range, |locked| {
            // Most of a process's tables have no note, and so nothing that is backed.
            let mut has_notes = false;
            locked.top.for_each_note(locked.top.indices(&locked.range), |_, _| has_notes = true);
            if !has_notes {
                return if run.is_some() { Err(()) } else { Ok(()) };
            }
            locked.try_for_each(locked.range.clone(), |entry| {
                match (&mut run, is_wanted(entry)) {
                    (None, true) => run = Some(entry.range()),
                    (Some(run), true) => run.end = entry.range().end,
                    (None, false) => {}
                    (Some(_), false) => return Err(()),
                }
                Ok(())
            })
        });
        run
    }
}
