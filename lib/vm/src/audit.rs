//! Looking at a whole address space while nothing changes: digests, tables and invariants.

use crate::caller::Caller;
use crate::groups::bits;
use crate::layout::EVERYTHING;
use crate::locked::{Locked, Run};
use crate::space::{AddressSpace, Replicas};
use crate::table::Table;
use core::sync::atomic::Ordering::Relaxed;
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ADDRESS_MASK, ENTRIES, Flags, ROOT_LEVEL};
use tutti_vspace::table as entries;
use tutti_vspace::{Digest, Extent, Leaf, PAGE, SLOTS, Space};

impl<A: NodeAllocator> AddressSpace<'_, A> {
    /// Locks everything, and brings every copy up to date.
    fn freeze<'a, C: Caller>(&'a self, caller: &'a C) -> Locked<'a, A, C> {
        let locked = self.lock(caller, EVERYTHING);
        locked.for_each_table(locked.top, &mut |table| self.logs.sync(table, u64::MAX));
        locked
    }

    /// Stops all changes, brings every replica up to date, and shows each one's tree to `look`, for digests
    /// and audits. Unless every node has every table, each replica is shown the tree of the home copies.
    pub fn inspect(&self, caller: &impl Caller, mut look: impl FnMut(usize, &Space)) {
        let _frozen = self.freeze(caller);
        for replica in 0..self.logs.nodes.len() {
            // SAFETY: every table is locked, and no log has an entry for one pending.
            look(replica, &unsafe { Space::new(self.root(replica), self.logs.offset) });
        }
    }

    /// Shows `look`, for each replica in turn, a [digest](Space::digest) of what its cores would see: its own
    /// copies, and the home copy where it has none.
    pub fn digests(&self, caller: &impl Caller, mut look: impl FnMut(u64)) {
        let locked = self.freeze(caller);
        for replica in 0..self.logs.nodes.len() {
            let (mut digest, mut address) = (Digest::default(), EVERYTHING.start);
            while address < EVERYTHING.end {
                let Run { table, indices, end } = locked.run(address..EVERYTHING.end);
                let entries = locked.entries_for(table, replica);
                for index in indices {
                    let start = table.base + index as u64 * table.span();
                    digest.add(Extent {
                        start,
                        end: start + table.span(),
                        leaf: entries::read(&entries[index]),
                    });
                }
                caller.breathe();
                address = end;
            }
            look(digest.finish());
        }
    }

    /// Shows `look` the physical address of every block that the tables take, with the replica on whose node it
    /// was to lie: the copies, the blocks of children and notes beside them, and the cores' own tables.
    pub fn for_each_table(&self, caller: &impl Caller, mut look: impl FnMut(usize, u64)) {
        let locked = self.freeze(caller);
        locked.for_each_table(locked.top, &mut |table| {
            for holder in bits(table.state.holders.get()) {
                look(holder, table.copy(holder));
            }
            if let Some(side) = table.side() {
                look(
                    table.state.side_replica.get().into(),
                    (core::ptr::from_ref(side) as u64).wrapping_sub(self.logs.offset),
                );
            }
        });
        for core in &self.cores {
            if let Some(tables) = &*core.public.tables.lock() {
                look(tables.replica, tables.root);
                tables.tree(self.logs).for_each_table(&mut |table| look(tables.replica, table));
            }
        }
    }

    /// The bytes of the pages that have a frame, other than the one of zeroes.
    pub fn resident_bytes(&self, caller: &impl Caller) -> u64 {
        let locked = self.lock_root(caller);
        locked.resident_bytes(locked.top)
    }

    /// Whether the copies of every table that has several agree. It is the part of [`validate`](Self::validate)
    /// that is cheap enough for every exit.
    pub fn copies_agree(&self, caller: &impl Caller) -> bool {
        if self.logs.nodes.len() == 1 || self.settings.replicas == Replicas::One {
            return true;
        }
        let (locked, mut agree) = (self.lock(caller, EVERYTHING), true);
        locked.for_each_table(locked.top, &mut |table| {
            let home = usize::from(table.state.home.get());
            for holder in bits(table.state.holders.get() & !(1 << home)) {
                let pairs = locked.entries_for(table, home).iter().zip(locked.entries_for(table, holder));
                // Entries that lead to children differ, and so do the bits that processors set.
                let mut unequal = pairs.enumerate().filter(|(_, (a, b))| a.load(Relaxed) != b.load(Relaxed));
                agree &= unequal.all(|(index, (a, b))| {
                    entries::read(a) == entries::read(b) || locked.child(table, index).is_some()
                });
                caller.breathe();
            }
        });
        agree
    }

    /// Checks that the copies of every table agree and are well formed, and that each core's own tables have
    /// nothing but what the tree says they have. It returns the first rule that is broken.
    pub fn validate(&self, caller: &impl Caller) -> Result<(), &'static str> {
        let (locked, mut verdict) = (self.freeze(caller), Ok(()));
        locked.for_each_table(locked.top, &mut |table| {
            verdict = verdict.and_then(|()| locked.validate_table(table));
            caller.breathe();
        });
        for (core, state) in self.cores.iter().enumerate() {
            if let Some(tables) = &*state.public.tables.lock() {
                verdict = verdict.and_then(|()| locked.validate_own(core, tables.root, ROOT_LEVEL, 0));
            }
        }
        verdict
    }
}

fn ensure(holds: bool, rule: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(rule) }
}

impl<'a, A: NodeAllocator, C: Caller> Locked<'a, A, C> {
    fn for_each_table(&self, table: &'a Table, visit: &mut dyn FnMut(&'a Table)) {
        visit(table);
        self.for_each_child(table, |child| self.for_each_table(child, visit));
    }

    /// Those of a locked table and of all under it, which are locked one by one.
    fn resident_bytes(&self, table: &Table) -> u64 {
        let (mut pages, mut below) = (0, 0);
        if table.level == 0 {
            self.for_each_frame(table, PAGE, |_, _, _| pages += 1);
            self.caller.breathe();
            return pages * PAGE;
        }
        self.for_each_frame(table, table.span(), |_, _, _| pages += 1);
        table.for_each_parent_entry(0..ENTRIES, |index| {
            let child = self.child(table, index).expect("the table is locked");
            child.state.lock.lock::<A::Wait>();
            below += self.resident_bytes(child);
            child.state.lock.unlock();
        });
        pages * table.span() + below
    }

    fn validate_table(&self, table: &Table) -> Result<(), &'static str> {
        let (state, policy) = (&table.state, self.space.settings.replicas);
        let (holders, home) = (state.holders.get(), usize::from(state.home.get()));
        ensure(!state.dead.get() && table.is_held_by(home), "a linked table is dead or has no home")?;
        let follows_policy = match policy {
            Replicas::All => holders == self.space.logs.all_replicas(),
            Replicas::One => holders == 1 << self.space.home,
            Replicas::OnDemand => table.level == 0 || table.has_one_copy(),
        };
        ensure(follows_policy, "a table has other copies than the policy gives it")?;
        let at_home = self.entries_for(table, home);
        let length = if table.level == ROOT_LEVEL { SLOTS } else { ENTRIES };
        let used = at_home[..length].iter().filter(|entry| entry.load(Relaxed) != 0).count();
        ensure(used == state.used.get() as usize, "a table's count of entries is wrong")?;
        ensure(state.tally.get().is_none_or(|tally| tally == self.count(table)), "a table's tally is stale")?;
        let (filled, noted) = (|index| state.filled.contains(index), |index| state.noted.contains(index));
        ensure(
            (0..length).all(|index| table.note(index).0 == 0 || noted(index)),
            "a table does not know of a note",
        )?;
        for holder in bits(holders) {
            for (index, entry) in self.entries_for(table, holder)[..length].iter().enumerate() {
                if let Some(child) = self.child(table, index) {
                    let copy = child.copy(if policy == Replicas::All {
                        holder
                    } else {
                        child.state.home.get().into()
                    });
                    ensure(
                        entry.load(Relaxed) & ADDRESS_MASK == copy,
                        "an entry does not lead to its child",
                    )?;
                    continue;
                }
                let leaf = entries::read(entry);
                ensure(leaf.frame().is_none() || filled(index), "a table does not know of a frame")?;
                ensure(entries::is_valid_leaf(entry, table.level), "an entry is malformed")?;
                ensure(leaf == entries::read(&at_home[index]), "the copies of a table differ")?;
                ensure(leaf != Leaf::EMPTY || table.note(index).0 == 0, "an empty entry has a note")?;
            }
        }
        Ok(())
    }

    fn validate_own(&self, core: usize, own: u64, level: u32, base: u64) -> Result<(), &'static str> {
        // SAFETY: the core's tables are locked.
        let own = unsafe { self.space.logs.block(own) };
        for (index, entry) in own.0[..if level == ROOT_LEVEL { SLOTS } else { ENTRIES }].iter().enumerate() {
            let (value, address) = (entry.load(Relaxed), base + index as u64 * tutti_paging::span(level));
            let is_page = value & Flags::LARGE.bits() != 0;
            if value == 0 {
                continue;
            } else if level > 1 && !is_page {
                self.validate_own(core, value, level - 1, address)?;
                continue;
            }
            let real = self.entry(address);
            ensure(real.table.state.sharers.contains(core), "a table does not know of a core's link")?;
            if is_page {
                let same = real.table.level == level && real.leaf.frame() == Some(value & ADDRESS_MASK);
                let granted = self.entries(real.table)[real.index].load(Relaxed) & Flags::WRITE.bits();
                ensure(same && value & Flags::WRITE.bits() & !granted == 0, "a core has a stale large page")?;
            } else {
                let is_copy = bits(real.table.state.holders.get())
                    .any(|holder| real.table.copy(holder) == value & ADDRESS_MASK);
                ensure(real.table.level == 0 && is_copy, "a core links what is no copy of the table")?;
            }
        }
        Ok(())
    }
}
