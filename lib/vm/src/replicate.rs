//! How a change reaches the copies of a table: directly if there is one, and otherwise through the writer's log.

use crate::caller::Caller;
use crate::error::Error;
use crate::locked::Locked;
use crate::logs::{Action, Entry};
use crate::table::Table;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use tutti_detalloc::NodeAllocator;
use tutti_vspace::table::{self as entries, Effect, Write};

/// What is left to flush after a change.
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Damage {
    /// Something that a processor could have used was removed or restricted, on every copy.
    pub disturbed: bool,
    /// The holders on whose copies a processor had used it.
    pub stale: u64,
}

impl Damage {
    /// That of two changes to one table.
    pub fn and(self, other: Self) -> Self {
        Self { disturbed: self.disturbed || other.disturbed, stale: self.stale | other.stale }
    }
}

impl<A: NodeAllocator, C: Caller> Locked<'_, A, C> {
    /// Changes entries of a locked table.
    #[inline(always)]
    pub fn apply(&self, table: &Table, indices: Range<usize>, how: Write) -> Damage {
        table.holes.forget(&indices);
        table.state.tally.set(None);
        if let Write::Put(leaf) = how {
            table.expect(&indices, leaf);
        }
        if !table.has_one_copy() {
            return self
                .apply_through_log(table, Action::Write(indices.start as u16, indices.end as u16, how));
        }
        Self::account(table, entries::write(&self.entries(table)[indices], table.level, how))
    }

    /// Points an entry of a locked table at a child, for processors that run on the tree.
    pub fn apply_link(&self, table: &Table, index: usize, child: &Table) -> Damage {
        table.holes.forget(&(index..index + 1));
        if table.has_one_copy() {
            let home_copy = child.copy(child.state.home.get().into());
            return Self::account(table, entries::link(&self.entries(table)[index], home_copy));
        }
        let damage = self.apply_through_log(table, Action::Link(index as u16, child.into()));
        // A fault brings only the lowest table up to date, so the way there must be so already.
        self.space.logs.sync(table, u64::MAX);
        damage
    }

    #[inline(always)]
    fn account(table: &Table, effect: Effect) -> Damage {
        table.state.used.update(|used| used + effect.grown);
        Damage {
            disturbed: effect.disturbed,
            stale: if effect.stale { table.state.holders.get() } else { 0 },
        }
    }

    #[inline(never)]
    fn apply_through_log(&self, table: &Table, action: Action) -> Damage {
        let (logs, holder) = (self.space.logs, table.holder_for(self.caller.replica()));
        let entry = Entry { table: table.into(), holders: table.state.holders.get(), action };
        let effect = logs.append(self.caller.core(), holder, entry).expect("it allocates nothing");
        table.state.used.update(|used| used + effect.grown);
        if !effect.disturbed {
            return Damage::default();
        }
        logs.sync(table, u64::MAX);
        Damage { disturbed: true, stale: table.state.stale.swap(0, Relaxed) }
    }

    /// Gives the caller's replica a copy of a locked leaf table.
    pub fn join(&self, table: &Table) -> Result<(), Error> {
        let (logs, replica) = (self.space.logs, self.caller.replica());
        // No entry may be pending while the set of holders changes.
        logs.sync(table, u64::MAX);
        let entry = Entry { table: table.into(), holders: 1 << replica, action: Action::Join };
        logs.append(self.caller.core(), replica, entry)?;
        logs.set_holders(table, table.state.holders.get() | 1 << replica);
        Ok(())
    }
}
