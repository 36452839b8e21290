//! Moving pages to other frames while cores use them: make a page inaccessible, flush, copy, and map the copy.
//! A core that touches it meanwhile faults, and waits for the table's lock, so no write is lost.

use crate::caller::Caller;
use crate::error::Error;
use crate::layout::checked;
use crate::locked::{Entry, Locked};
use crate::replicate::Damage;
use crate::space::AddressSpace;
use arrayvec::ArrayVec;
use core::ops::Range;
use tutti_base::PageSize;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::table::Write;
use tutti_vspace::{Change, Leaf, PAGE, Rights};

/// The small pages that are moved under one lock, with one flush.
const BATCH: usize = 64;

/// Says which pages move, and where. It is asked with a table locked, and must not use the address space.
pub trait Mover {
    /// Whether the page of this size at `address` should leave its frame.
    fn is_misplaced(&self, address: u64, size: PageSize, frame: u64) -> bool;

    /// A frame for it, which need not be zeroed. It is given back through the [`Caller`].
    fn allocate(&self, address: u64, size: PageSize, frame: u64) -> Option<u64>;

    /// Whether an anonymous page that a fork still shares moves too. It then gets a frame of its own.
    fn may_unshare(&self) -> bool {
        false
    }

    /// Whether the call should end early, so that the core can do something else. It is asked between batches.
    fn should_stop(&self) -> bool {
        false
    }
}

/// The misplaced pages that stayed where they were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unmoved {
    /// Those whose frames have other owners.
    pub shared: u64,
    /// Those for which there was no memory.
    pub short_of_memory: u64,
    /// If the call [stopped](Mover::should_stop) early, the address that it would have gone on from.
    pub stopped_at: Option<u64>,
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Moves the misplaced pages that a range touches, and passes over holes. A large page moves whole, or is
    /// split if there is no large frame for it. The zero frame is never misplaced.
    pub fn move_pages(
        &self,
        caller: &impl Caller,
        start: u64,
        bytes: u64,
        mover: &impl Mover,
    ) -> Result<Unmoved, Error> {
        let range = checked(start, bytes)?;
        let (mut address, mut unmoved) = (range.start, Unmoved::default());
        while address < range.end {
            let mut locked = self.lock_step(caller, address..range.end);
            address = locked.move_some(mover, &mut unmoved);
            locked.unlock();
            caller.breathe();
            if address < range.end && mover.should_stop() {
                unmoved.stopped_at = Some(address);
                break;
            }
        }
        Ok(unmoved)
    }
}

/// A page on its way to a new frame.
struct Move<'a> {
    entry: Entry<'a>,
    frame: u64,
}

impl<'a, A: NodeAllocator, C: Caller> Locked<'a, A, C> {
    /// Moves a batch of pages from the start of a step, and returns the address to go on from.
    fn move_some(&mut self, mover: &impl Mover, unmoved: &mut Unmoved) -> u64 {
        let (table, Range { start: mut address, end }) = (self.top, self.range.clone());
        let size = PageSize::ALL[table.level.min(2) as usize];
        let mut moves = ArrayVec::<Move, BATCH>::new();
        while address < end && moves.len() < if table.level == 0 { BATCH } else { 1 } {
            let entry = self.entry(address);
            let (page, resume_at) = (entry.range().start, address);
            address = entry.range().end;
            let Some(frames) = entry.frames() else { continue };
            if Some(frames.start) == self.space.settings.zero_frame
                || !mover.is_misplaced(page, size, frames.start)
            {
                continue;
            }
            let is_forked = entry.leaf.is_copy_on_write() && entry.window().is_none();
            let may_move = is_forked && mover.may_unshare() || self.owns_alone(entry.leaf, frames.clone());
            if !may_move {
                unmoved.shared += 1;
            } else if let Some(frame) = mover.allocate(page, size, frames.start) {
                moves.push(Move { entry, frame });
            } else if table.level > 0 && self.split(entry).is_ok() {
                return resume_at;
            } else {
                unmoved.short_of_memory += 1;
            }
        }
        self.hide(&moves);
        for page in moves {
            self.copy_and_map(page);
        }
        address
    }

    fn owns_alone(&self, leaf: Leaf, frames: Range<u64>) -> bool {
        if leaf.is_counted() {
            return self.space.logs.counts.is_exclusive(frames);
        }
        leaf.attributes().is_some_and(|attributes| !attributes.is_borrowed())
    }

    /// Makes pages of the top table, which are in order, inaccessible with one flush.
    fn hide(&mut self, moves: &[Move]) {
        let (Some(first), Some(last)) = (moves.first(), moves.last()) else { return };
        let (table, mut damage) = (self.top, Damage::default());
        for page in moves {
            let hidden = self.apply(table, page.entry.indices(), Write::Edit(Change::rights(Rights::NONE)));
            damage.disturbed |= hidden.disturbed;
            damage.stale |= hidden.stale;
        }
        if damage.disturbed {
            self.flush_pages(table, damage, first.entry.range().start..last.entry.range().end);
        }
    }

    fn copy_and_map(&mut self, Move { entry, frame }: Move) {
        let (old, attributes) = entry.leaf.frame().zip(entry.leaf.attributes()).expect("only pages move");
        for offset in (0..entry.table.span()).step_by(PAGE as usize) {
            // SAFETY: the new frame is fresh, and whoever else maps the old one would copy it before writing.
            unsafe { self.space.copy_frames(old + offset, frame + offset, PAGE) };
            self.caller.breathe();
        }
        let leaf = if entry.leaf.is_counted() {
            Leaf::counted(attributes, frame)
        } else {
            Leaf::filled(attributes, frame)
        };
        self.write_and_release(entry.table, entry.indices(), Write::Put(leaf));
    }
}
