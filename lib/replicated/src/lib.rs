//! Replicate a sequential structure on every NUMA node through a log.
//!
//! Write the structure as if there were one thread, implement [`Structure`], and take its memory from the
//! [`ReplicaAlloc`] that it is built with. The replicas then stay equal even when a node runs out of memory.
//!
//! ```
//! use allocator_api2::vec::Vec;
//! use tutti_replicated::{AnyNode, NodeId, ReplicaAlloc, Replicated, Structure};
//!
//! struct Stack(Vec<u32, ReplicaAlloc<AnyNode>>);
//!
//! impl Structure for Stack {
//!     type Op = u32;
//!     type Output = Option<usize>;
//!
//!     fn apply(&mut self, value: u32) -> Option<usize> {
//!         self.0.try_reserve(1).ok()?;
//!         self.0.push(value);
//!         Some(self.0.len())
//!     }
//! }
//!
//! let stack = Replicated::new(AnyNode, &[NodeId(0), NodeId(1)], |alloc| Stack(Vec::new_in(alloc)));
//! assert_eq!(stack.write(0, 7), Some(1));
//! assert_eq!(stack.read(1, |stack| stack.0[0]), 7);
//! ```
#![no_std]

extern crate alloc;

mod seat;

pub use tutti_base::NodeId;
pub use tutti_detalloc::{AnyNode, NodeAllocator, ReplicaAlloc};

use alloc::{boxed::Box, sync::Arc};
use crossbeam_utils::CachePadded;
use seat::{Log, Seat};
use tutti_base::{MAX_NODES, SpinGuard, SpinLock};

/// No replica is ever more than this many operations behind. It is far below the 8,192 at which
/// node-replication's smallest log would make writers wait for an idle replica.
pub const MAX_LAG: usize = 512;

/// The allocations that one operation may make. Further ones fail, on every replica.
pub const MAX_ALLOCATIONS: usize = 8;

/// A sequential structure that can be replicated.
pub trait Structure: Send {
    /// A change. Up to 40 bytes fit one cache line of the log.
    type Op: Copy + Send + 'static;
    /// What the writer gets back.
    type Output: Copy + Send;

    /// Makes the change. The outcome may depend only on the operations so far and on whether allocations
    /// succeed: no clock, no address, no randomly seeded hasher. It must not call into its own
    /// [`Replicated`], nor may an interrupt handler do so meanwhile.
    fn apply(&mut self, op: Self::Op) -> Self::Output;
}

/// A structure with one replica on each of some nodes. Replicas are numbered in the order of those nodes;
/// a core passes the number of its own.
pub struct Replicated<S: Structure, A: NodeAllocator> {
    seats: Box<[Box<Locked<S, A>>]>,
    /// Writes that each replica may make before it has to bring the others up to date.
    quota: u64,
}

type Locked<S, A> = CachePadded<SpinLock<Seat<S, A>, <A as NodeAllocator>::Wait>>;

impl<S: Structure, A: NodeAllocator> Replicated<S, A> {
    /// Builds a replica on each of `nodes` with `build`, which must make equal structures.
    ///
    /// This takes about 1 MiB, and 1.5 MiB for each replica, from the global allocator, and needs 120 KiB of
    /// stack. It cannot fail gracefully, so a kernel does it at boot.
    ///
    /// # Panics
    /// If there are no nodes, or more than 64.
    pub fn new(source: A, nodes: &[NodeId], mut build: impl FnMut(ReplicaAlloc<A>) -> S) -> Self
    where
        A: Clone,
    {
        assert!((1..=MAX_NODES).contains(&nodes.len()), "a structure has 1 to {MAX_NODES} replicas");
        // Any size below node-replication's minimum gives its smallest log.
        let log = Arc::new(Log::<S>::new(0));
        let allocators = ReplicaAlloc::group(source.clone(), nodes, (MAX_LAG + 1) * MAX_ALLOCATIONS);
        let seat = |(&node, alloc): (&NodeId, ReplicaAlloc<A>)| {
            source.place(node, || {
                alloc.allow(MAX_ALLOCATIONS);
                let seat = Seat::new(&log, build(alloc.clone()), alloc);
                Box::new(CachePadded::new(SpinLock::new(seat)))
            })
        };
        Self {
            seats: nodes.iter().zip(allocators).map(seat).collect(),
            quota: (MAX_LAG / nodes.len()) as u64,
        }
    }

    /// The number of replicas.
    #[inline]
    pub fn replicas(&self) -> usize {
        self.seats.len()
    }

    /// Appends `op` to the log, and applies it on `replica`. The others apply it before they are next read.
    #[inline(always)]
    pub fn write(&self, replica: usize, op: S::Op) -> S::Output {
        let mut seat = self.seats[replica].lock();
        while seat.written - seat.spread >= self.quota {
            seat = self.spread(replica, seat);
        }
        seat.write(op)
    }

    /// Advances the other replicas on their behalf, so that an idle node never holds up the log. A core
    /// never holds two replicas, or two writers could deadlock.
    #[cold]
    fn spread<'a>(&'a self, replica: usize, seat: SpinGuard<'a, Seat<S, A>>) -> SpinGuard<'a, Seat<S, A>> {
        let written = seat.written;
        drop(seat);
        (0..self.replicas()).filter(|&other| other != replica).for_each(|other| self.sync(other));
        let mut seat = self.seats[replica].lock();
        seat.spread = seat.spread.max(written);
        seat
    }

    /// Looks at `replica` once it has applied every write that has returned.
    #[inline]
    pub fn read<R>(&self, replica: usize, look: impl FnOnce(&S) -> R) -> R {
        look(self.seats[replica].lock().catch_up())
    }

    /// Makes `replica` apply every write that has returned. Any core may do this for any replica.
    #[inline(never)]
    pub fn sync(&self, replica: usize) {
        self.read(replica, |_| ());
    }
}
