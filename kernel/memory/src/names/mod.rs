//! The names in a folder, replicated on every node.
//!
//! A change goes through the writer's log, with the folder locked, and is applied at once only on the writer's
//! replica. The folder remembers which replicas are up to date, and a reader on any other brings its own that far
//! first. Otherwise a look-up writes nothing. doc/files.md has the reasons.

mod entry;
mod trie;

use crate::fallible::{Errno, try_filled};
use crate::rcu::Guard;
use crate::replicas::{NodeTables, logs};
use alloc::boxed::Box;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use entry::{Entry, NewEntry, SPARE_BITS, hash};
use linux_raw_sys::errno::{ENOENT, ENOMEM, ENOSPC};
use trie::{Edit, Head, Slot};
use tutti_arch::{Lock, cores};
use tutti_base::SpinGuard;
use tutti_vm::{Foreign, NodeAllocator};

/// Root slots come in whole cache lines, so that two folders never share one.
#[derive(Default)]
#[repr(C, align(64))]
struct Line([Slot; 8]);

/// A map from names to values. A value that is removed is dropped after a grace period.
pub struct Names<V> {
    roots: Box<[Line]>,
    /// A bit for each replica that has not applied every change.
    stale: AtomicU64,
    state: Lock<State>,
    values: PhantomData<V>,
}

struct State {
    /// The log of the latest change.
    log: u32,
    count: u32,
}

/// A folder that nobody else changes, and whose replica on this node is up to date.
pub struct LockedNames<'a, V> {
    names: &'a Names<V>,
    state: SpinGuard<'a, State>,
    /// It belongs to the core that locked it.
    core: PhantomData<*const ()>,
}

/// Where a name comes in the order in which a folder is listed. It is below 2^62.
pub fn position_of(name: &[u8]) -> u64 {
    hash(name) >> SPARE_BITS
}

impl<V> Names<V> {
    #[inline(always)]
    fn roots(&self) -> &[Slot] {
        // SAFETY: lines are nothing but slots.
        unsafe { core::slice::from_raw_parts(self.roots.as_ptr().cast(), 8 * self.roots.len()) }
    }

    /// Brings some replicas up to date.
    fn sync(&self, state: &State, replicas: u64) {
        let mut behind = self.stale.load(Relaxed) & replicas;
        while behind != 0 {
            logs().sync_replica(state.log as usize, behind.trailing_zeros() as usize);
            behind &= behind - 1;
            if behind == 0 {
                self.stale.fetch_and(!replicas, Release);
            }
        }
    }
}

impl<V: Send + Sync + 'static> Names<V> {
    /// An empty folder.
    pub fn new() -> Result<Self, Errno> {
        let roots = try_filled(logs().nodes().len().div_ceil(8), Line::default)?;
        Ok(Self { roots, stale: 0.into(), state: Lock::new(State { log: 0, count: 0 }), values: PhantomData })
    }

    /// The root of this node's replica, which has every change that has returned.
    #[inline(always)]
    fn local_root(&self) -> &Slot {
        let replica = cores::current().replica;
        if self.stale.load(Acquire) >> replica & 1 != 0 {
            self.catch_up();
        }
        &self.roots()[replica]
    }

    #[cold]
    fn catch_up(&self) {
        drop(self.lock());
    }

    /// # Safety
    /// The entries must stay alive meanwhile.
    #[inline(always)]
    unsafe fn find(&self, name: &[u8]) -> Option<*const Head> {
        // SAFETY: it is a root, and all its entries are of this type.
        unsafe {
            let entry = trie::descend(self.local_root(), hash(name)).1?;
            entry::is_same(Entry::<V>::parts(entry).0, name).then_some(entry)
        }
    }

    /// The value of a name.
    #[inline(always)]
    pub fn get<'g>(&self, name: &[u8], _: &'g Guard) -> Option<&'g V> {
        // SAFETY: entries are freed only after a grace period, which the guard holds up.
        unsafe { Some(Entry::parts(self.find(name)?).1) }
    }

    /// Shows `look` each name from a [position](position_of) on, with its value and its position, for as long as it
    /// returns `true`. A name that is there throughout is shown once.
    pub fn list<'g>(&self, from: u64, _: &'g Guard, mut look: impl FnMut(&'g [u8], &'g V, u64) -> bool) {
        let Some(from) = from.checked_mul(1 << SPARE_BITS) else { return };
        // SAFETY: as in `get`.
        unsafe {
            trie::visit(self.local_root(), from, from, &mut |entry| {
                let (name, value) = Entry::parts(entry);
                look(name, value, (*entry).hash >> SPARE_BITS)
            });
        }
    }

    /// Waits for the folder's lock.
    pub fn lock(&self) -> LockedNames<'_, V> {
        self.locked(self.state.lock())
    }

    /// Takes it if it is free.
    pub fn try_lock(&self) -> Option<LockedNames<'_, V>> {
        Some(self.locked(self.state.try_lock()?))
    }

    fn locked<'a>(&'a self, state: SpinGuard<'a, State>) -> LockedNames<'a, V> {
        self.sync(&state, 1 << cores::current().replica);
        LockedNames { names: self, state, core: PhantomData }
    }

    /// Brings every replica up to date, and says whether each has the same entries, as many as there should be.
    pub fn replicas_agree(&self) -> bool {
        let state = self.state.lock();
        self.sync(&state, u64::MAX);
        let digest = |root| {
            let (mut digest, mut count) = (0usize, 0);
            // SAFETY: the folder is locked, and holds its entries.
            unsafe {
                trie::visit(root, 0, 0, &mut |entry| {
                    (digest, count) = (digest.rotate_left(5) ^ entry as usize, count + 1);
                    true
                });
            }
            (digest, count)
        };
        let roots = &self.roots()[..logs().nodes().len()];
        let expected = (digest(&roots[0]).0, state.count);
        roots.iter().all(|root| digest(root) == expected)
    }
}

impl<V: Send + Sync + 'static> LockedNames<'_, V> {
    /// The number of names.
    pub fn count(&self) -> usize {
        self.state.count as usize
    }

    #[inline]
    fn find(&self, name: &[u8]) -> Option<*const Head> {
        // SAFETY: while the folder is locked, this replica lets go of no entry.
        unsafe { self.names.find(name) }
    }

    /// The value of a name.
    #[inline]
    pub fn get<'g>(&self, name: &[u8], guard: &'g Guard) -> Option<&'g V> {
        self.names.get(name, guard)
    }

    /// Adds a name, or gives it another value.
    pub fn insert(&mut self, name: &[u8], value: V) -> Result<(), Errno> {
        let (entry, is_new) = self.prepare(name, value)?;
        self.append([Edit::Put.of(entry.publish()), 0]);
        self.state.count += u32::from(is_new);
        Ok(())
    }

    /// Removes a name, if it is there. It never allocates.
    pub fn remove(&mut self, name: &[u8]) {
        if let Some(entry) = self.find(name) {
            self.append([Edit::Remove.of(entry), 0]);
            self.state.count -= 1;
        }
    }

    /// In one entry of the log, gives `new` a value in `other` or else in this folder, and removes `old` or gives
    /// it a `replacement`. The two must not be the same name in the same folder.
    pub fn rename(
        &mut self,
        (old, replacement): (&[u8], Option<V>),
        other: Option<&mut Self>,
        (new, value): (&[u8], V),
    ) -> Result<(), Errno> {
        assert!(other.is_some() || old != new);
        let leaving = self.find(old).ok_or(ENOENT)?;
        let replacement = replacement.map(|value| self.prepare(old, value)).transpose()?;
        let target = other.unwrap_or(self);
        let (arriving, is_new) = target.prepare(new, value)?;
        target.take_over_log();
        target.state.count += u32::from(is_new);
        self.state.count -= u32::from(replacement.is_none());
        let behind = replacement.map_or(Edit::Remove.of(leaving), |entry| Edit::Put.of(entry.0.publish()));
        self.take_over_log();
        // The entry is two stores, so readers on this node wait too. Else one could see the new name, then the old.
        let own = 1 << cores::current().replica;
        self.names.stale.fetch_or(own, SeqCst);
        self.apply([Edit::Put.of(arriving.publish()), behind]);
        self.names.stale.fetch_and(!own, Release);
        Ok(())
    }

    /// Makes an entry, and a slot for it on every replica. Also says whether the name is new.
    fn prepare(&mut self, name: &[u8], value: V) -> Result<(NewEntry, bool), Errno> {
        let (names, hash) = (self.names, hash(name));
        let entry = Entry::allocate(&names.roots()[..logs().nodes().len()], hash, name, value)?;
        loop {
            // SAFETY: it is a root, and the locked folder holds its entries.
            unsafe {
                let Some(other) = trie::descend(names.local_root(), hash).1 else { return Ok((entry, true)) };
                if (*other).hash == hash {
                    return if Entry::<V>::parts(other).0 == name { Ok((entry, false)) } else { Err(ENOSPC) };
                }
                if !self.append([Edit::Split.of(other), 0]) {
                    return Err(ENOMEM);
                }
            }
        }
    }

    /// Readies the folder for a change through the running core's log.
    fn take_over_log(&mut self) {
        let core = cores::current();
        let log = logs().log_of(core.id.index()) as u32;
        if self.state.log != log {
            // Order is defined only within a log.
            self.names.sync(&self.state, u64::MAX);
            self.state.log = log;
        }
        // Readers on the other nodes wait from here on, so none sees the old state after another saw the new.
        let others = u64::MAX >> (64 - logs().nodes().len()) & !(1 << core.replica);
        if self.names.stale.load(Relaxed) != others {
            self.names.stale.store(others, SeqCst);
        }
    }

    fn append(&mut self, edits: [usize; 2]) -> bool {
        self.take_over_log();
        self.apply(edits)
    }

    /// The folder must have taken over the running core's log.
    fn apply(&mut self, edits: [usize; 2]) -> bool {
        let change = Foreign { apply: trie::apply, arguments: edits };
        // SAFETY: each replica holds the entries when it gets here, and a folder is synced before it goes or
        // changes its log.
        unsafe { logs().append_foreign(self.state.log as usize, cores::current().replica, change) }
    }
}

impl<V> Drop for Names<V> {
    fn drop(&mut self) {
        self.sync(&self.state.lock(), u64::MAX);
        for root in self.roots() {
            // SAFETY: no log refers to the folder any more, and its branches came from the logs' allocator.
            unsafe {
                trie::destroy(root, &|block, layout| {
                    NodeTables.deallocate(NonNull::new_unchecked(block), layout)
                })
            };
        }
    }
}
