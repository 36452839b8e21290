//! How much an address space has mapped, and how much of that is in memory.
//!
//! A running total would be a line that every fault writes. Instead each table remembers what its own entries came to
//! when they were last counted, and a change to one only has it forget that.

use crate::caller::Caller;
use crate::locked::Locked;
use crate::note::Marks;
use crate::space::AddressSpace;
use crate::table::{Table, Tally};
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ENTRIES, ROOT_LEVEL};
use tutti_vspace::table as entries;
use tutti_vspace::{Access, SLOTS};

/// The totals of an address space, in bytes. The frame of zeroes does not count as resident.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// All that is mapped.
    pub mapped: u64,
    /// What is [locked](Marks::LOCKED).
    pub locked: u64,
    /// What is private and writable.
    pub data: u64,
    /// What is executable, and not data.
    pub code: u64,
    /// The private pages whose frames are no object's.
    pub resident_anonymous: u64,
    /// Those that still show their object's. A copy that a fork shares passes for one.
    pub resident_backed: u64,
    /// The [shared](Marks::SHARED) pages that have a frame.
    pub resident_shared: u64,
}

impl Usage {
    /// The pages of any kind that have a frame.
    pub fn resident(&self) -> u64 {
        self.resident_anonymous + self.resident_backed + self.resident_shared
    }

    fn add(&mut self, tally: Tally, span: u64) {
        self.mapped += u64::from(tally.mapped) * span;
        self.locked += u64::from(tally.locked) * span;
        self.data += u64::from(tally.data) * span;
        self.code += u64::from(tally.code) * span;
        self.resident_anonymous += u64::from(tally.anonymous) * span;
        self.resident_backed += u64::from(tally.backed) * span;
        self.resident_shared += u64::from(tally.shared) * span;
    }
}

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Its totals. It reads the entries of only those tables that have changed since it was last called.
    pub fn usage(&self, caller: &impl Caller) -> Usage {
        let (locked, mut usage) = (self.lock_root(caller), Usage::default());
        locked.add_usage(locked.top, &mut usage);
        usage
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, A, C> {
    /// Adds that of a locked table and of all under it, which are locked one by one.
    fn add_usage(&self, table: &Table, usage: &mut Usage) {
        let tally = table.state.tally.get().unwrap_or_else(|| self.count(table));
        table.state.tally.set(Some(tally));
        usage.add(tally, table.span());
        if table.level == 0 {
            return self.caller.breathe();
        }
        table.for_each_parent_entry(0..ENTRIES, |index| {
            let child = self.child(table, index).expect("the table is locked");
            child.state.lock.lock::<A::Wait>();
            self.add_usage(child, usage);
            child.state.lock.unlock();
        });
    }

    /// Counts a locked table's entries that have no children.
    pub fn count(&self, table: &Table) -> Tally {
        let (length, mut tally) = (if table.level == ROOT_LEVEL { SLOTS } else { ENTRIES }, Tally::default());
        for (index, entry) in self.entries(table)[..length].iter().enumerate() {
            let leaf = entries::read(entry);
            let Some(attributes) = leaf.attributes().filter(|_| !table.has_child(index)) else { continue };
            let (note, rights) = (table.note(index), attributes.rights());
            let is_shared = note.marks().contains(Marks::SHARED);
            tally.mapped += 1;
            tally.locked += u16::from(note.marks().contains(Marks::LOCKED));
            if rights.allow(Access::Write) && !is_shared {
                tally.data += 1;
            } else if rights.allow(Access::Execute) {
                tally.code += 1;
            }
            match leaf.frame().filter(|&frame| Some(frame) != self.space.settings.zero_frame) {
                None => {}
                Some(_) if is_shared => tally.shared += 1,
                Some(_) if note.window().is_some() && leaf.is_copy_on_write() => tally.backed += 1,
                Some(_) => tally.anonymous += 1,
            }
        }
        tally
    }
}
