//! The leases on one file. Whoever opens it against a lease has its holder signalled, and waits.

use crate::signals::Signals;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::EAGAIN;
use linux_raw_sys::general::{F_RDLCK, F_UNLCK, F_WRLCK, POLL_MSG};
use tutti_arch::clock::{self, SECOND};
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Shared};

/// How long a holder has to give way. 0 is for ever.
pub static LEASE_BREAK_SECONDS: AtomicU32 = AtomicU32::new(45);

fn deadline() -> u64 {
    match LEASE_BREAK_SECONDS.load(Relaxed) {
        0 => u64::MAX,
        seconds => clock::now() + u64::from(seconds) * SECOND,
    }
}

struct Lease {
    /// The address of its open file.
    owner: usize,
    /// `F_RDLCK` or `F_WRLCK`.
    kind: u32,
    /// What it has to become, and by when.
    demand: Option<(u32, u64)>,
    signals: Shared<Signals>,
}

#[derive(Default)]
pub struct Leases(Vec<Lease>);

impl Leases {
    /// Does for the holders what they have not done in time.
    fn expire(&mut self) {
        self.0.retain_mut(|lease| {
            if let Some((kind, _)) = lease.demand.take_if(|demand| demand.1 <= clock::now()) {
                lease.kind = kind;
            }
            lease.kind != F_UNLCK
        });
    }

    /// What `F_GETLEASE` gives.
    pub fn get(&mut self, owner: usize) -> u32 {
        self.expire();
        let lease = self.0.iter().find(|lease| lease.owner == owner);
        lease.map_or(F_UNLCK, |lease| lease.demand.map_or(lease.kind, |demand| demand.0))
    }

    /// Takes a lease, or changes its kind.
    pub fn take(&mut self, owner: usize, kind: u32, signals: &Shared<Signals>) -> Result<(), Errno> {
        self.expire();
        let is_in_the_way =
            |other: &Lease| kind == F_WRLCK || other.kind == F_WRLCK || other.demand.is_some();
        if self.0.iter().any(|other| other.owner != owner && is_in_the_way(other)) {
            return Err(EAGAIN);
        }
        let Some(own) = self.0.iter_mut().find(|lease| lease.owner == owner) else {
            return self.0.try_push(Lease { owner, kind, demand: None, signals: signals.clone() });
        };
        own.kind = kind;
        own.demand.take_if(|demand| demand.0 == kind);
        Ok(())
    }

    /// Gives one up, and says whether there was any.
    pub fn give_up(&mut self, owner: usize) -> bool {
        self.0.iter().position(|lease| lease.owner == owner).map(|index| self.0.remove(index)).is_some()
    }

    /// Asks those in the way of a reader or a writer to yield. If there are any, it gives the first one's deadline.
    pub fn demand(&mut self, writes: bool) -> Option<u64> {
        self.expire();
        let wanted = if writes { F_UNLCK } else { F_RDLCK };
        let deadlines = self.0.iter_mut().filter(|lease| writes || lease.kind == F_WRLCK).map(|lease| {
            match lease.demand {
                Some((kind, deadline)) if kind == wanted || kind == F_UNLCK => deadline,
                _ => {
                    lease.signals.raise(POLL_MSG);
                    lease.demand.insert((wanted, deadline())).1
                }
            }
        });
        deadlines.min()
    }
}
