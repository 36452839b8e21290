//! The advisory locks on one file: `flock`'s, and `fcntl`'s on ranges.

use alloc::vec::Vec;
use linux_raw_sys::errno::{EAGAIN, ENOLCK};
use tutti_memory::Errno;
use tutti_memory::fallible::TryGrow;

/// The most that one file may have, so that no call takes long.
const MOST: usize = 1 << 16;

/// Whose a lock is, by the address of that thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// A descriptor table's: a POSIX lock.
    Table(usize),
    /// An open file's, on a range.
    File(usize),
    /// An open file's, from `flock`. These conflict only with each other.
    Flock(usize),
}

/// A lock, held or asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileLock {
    /// Its owner.
    pub owner: Owner,
    /// The process that `F_GETLK` names.
    pub process: i32,
    /// Whether it is for writing.
    pub exclusive: bool,
    /// Its first byte.
    pub start: u64,
    /// The byte after its last, or `u64::MAX` for no end.
    pub end: u64,
}

/// All of a file's. Those of one owner never overlap.
#[derive(Default)]
pub struct Locks(Vec<FileLock>);

impl FileLock {
    fn conflicts_with(&self, other: &Self) -> bool {
        let same_kind = matches!(self.owner, Owner::Flock(_)) == matches!(other.owner, Owner::Flock(_));
        let overlap = self.start < other.end && other.start < self.end;
        same_kind && overlap && self.owner != other.owner && (self.exclusive || other.exclusive)
    }
}

impl Locks {
    /// All that are held.
    pub fn all(&self) -> &[FileLock] {
        &self.0
    }

    /// The first lock that is in the way of this one.
    pub fn conflict(&self, wanted: &FileLock) -> Option<FileLock> {
        self.0.iter().filter(|held| held.conflicts_with(wanted)).min_by_key(|held| held.start).copied()
    }

    /// Takes a lock in place of what its owner has there, or fails with `EAGAIN`.
    pub fn lock(&mut self, mut wanted: FileLock) -> Result<(), Errno> {
        if self.conflict(&wanted).is_some() {
            return Err(EAGAIN);
        }
        self.make_room(2)?;
        self.unlock(wanted.owner, wanted.start, wanted.end)?;
        let FileLock { start, end, .. } = wanted;
        self.0.retain(|held| {
            let alike = held.owner == wanted.owner && held.exclusive == wanted.exclusive;
            let joins = alike && (held.end == start || held.start == end);
            if joins {
                (wanted.start, wanted.end) = (wanted.start.min(held.start), wanted.end.max(held.end));
            }
            !joins
        });
        self.0.push(wanted);
        Ok(())
    }

    /// Gives up what an owner has in a range. Only cutting a lock in two can fail.
    pub fn unlock(&mut self, owner: Owner, start: u64, end: u64) -> Result<(), Errno> {
        let around = |held: &FileLock| held.owner == owner && held.start < start && end < held.end;
        if let Some(&outer) = self.0.iter().find(|held| around(held)) {
            self.make_room(1)?;
            self.0.push(FileLock { start: end, ..outer });
        }
        self.0.retain_mut(|held| {
            if held.owner == owner && held.start < end && start < held.end {
                if held.start < start { held.end = start } else { held.start = end }
            }
            held.start < held.end
        });
        Ok(())
    }

    /// Gives up all that an owner has, and says whether that was anything.
    pub fn unlock_all(&mut self, owner: Owner) -> bool {
        let before = self.0.len();
        self.0.retain(|held| held.owner != owner);
        self.0.len() != before
    }

    fn make_room(&mut self, locks: usize) -> Result<(), Errno> {
        if self.0.len() + locks > MOST { Err(ENOLCK) } else { self.0.try_make_room(locks).or(Err(ENOLCK)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lock(owner: usize, exclusive: bool, start: u64, end: u64) -> FileLock {
        FileLock { owner: Owner::Table(owner), process: 0, exclusive, start, end }
    }

    /// Against a model that has a state for each byte and owner.
    #[test]
    fn ranges_split_and_join() {
        const BYTES: u64 = 12;
        let (mut locks, mut model, mut seed) = (Locks::default(), [[None; BYTES as usize]; 3], 1u64);
        let mut random = |limit: u64| {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1);
            (seed >> 33) % limit
        };
        for _ in 0..20_000 {
            let (owner, start) = (random(3) as usize, random(BYTES));
            let (end, state) =
                (start + 1 + random(BYTES - start), [None, Some(false), Some(true)][random(3) as usize]);
            let bytes = start as usize..end as usize;
            let others =
                (0..3).filter(|&other| other != owner).flat_map(|other| &model[other][bytes.clone()]);
            let blocked = state.is_some_and(|exclusive| others.flatten().any(|&held| held || exclusive));
            let result = match state {
                Some(exclusive) => locks.lock(lock(owner, exclusive, start, end)),
                None => locks.unlock(Owner::Table(owner), start, end),
            };
            assert_eq!(result, if blocked { Err(EAGAIN) } else { Ok(()) });
            if !blocked {
                model[owner][bytes].fill(state);
            }
            let runs =
                model.iter().flat_map(|row| row.chunk_by(|a, b| a == b)).filter(|run| run[0].is_some());
            assert_eq!(locks.0.len(), runs.count());
        }
    }

    #[test]
    fn flock_and_fcntl_do_not_meet() {
        let mut locks = Locks::default();
        locks.lock(lock(1, true, 0, u64::MAX)).unwrap();
        let whole = |file| FileLock { owner: Owner::Flock(file), ..lock(0, true, 0, u64::MAX) };
        assert_eq!([locks.lock(whole(2)), locks.lock(whole(3))], [Ok(()), Err(EAGAIN)]);
        assert!(locks.conflict(&FileLock { owner: Owner::File(2), ..lock(0, false, 5, 6) }).is_some());
    }
}
