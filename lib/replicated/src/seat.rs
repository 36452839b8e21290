//! One replica, and all that is known about node-replication's insides.
//!
//! Its log carries the operations and its replica replays them, but its flat combiner is passed by. That
//! combiner stalls a writer who just misses it for about a second, slows down with each registered thread, and
//! lacks the memory ordering to pass a context between threads, so a lock of ours has to keep all but one core
//! out of a replica anyway. Behind that lock it has nothing to combine, and would double a write's cost.
//! `Log::append` and `Replica::verify` are public but hidden, which is why the version is pinned.

use crate::{MAX_ALLOCATIONS, NodeAllocator, ReplicaAlloc, Structure};
use alloc::sync::Arc;
use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::num::NonZeroU8;
use crossbeam_utils::CachePadded;
use node_replication::{Dispatch, Replica};

pub type Log<S> = node_replication::Log<'static, Entry<<S as Structure>::Op>>;

/// The only way to a replica. It is used through `&mut`, so under a lock.
pub struct Seat<S: Structure, A: NodeAllocator> {
    log: Arc<Log<S>>,
    replica: Arc<Replica<'static, Handle<S, A>>>,
    state: Handle<S, A>,
    /// Writes made through this replica.
    pub written: u64,
    /// How many of those every other replica is known to have applied.
    pub spread: u64,
}

struct State<S: Structure, A: NodeAllocator> {
    structure: S,
    alloc: ReplicaAlloc<A>,
    /// The log's number for this replica.
    number: NonZeroU8,
    /// The result of this replica's own latest write.
    output: Option<S::Output>,
}

impl<S: Structure, A: NodeAllocator> Seat<S, A> {
    /// Replicas must join a log in the order of their allocators.
    pub fn new(log: &Arc<Log<S>>, structure: S, alloc: ReplicaAlloc<A>) -> Self {
        let number = NonZeroU8::MIN.saturating_add(alloc.replica() as u8);
        let state = Handle(Arc::new(CachePadded::new(UnsafeCell::new(State {
            structure,
            alloc,
            number,
            output: None,
        }))));
        let replica = Replica::with_data(log, Handle(state.0.clone()));
        Self { log: log.clone(), replica, state, written: 0, spread: 0 }
    }

    #[inline(always)]
    pub fn write(&mut self, op: S::Op) -> S::Output {
        let writer = self.state.get().number;
        self.written += 1;
        // The log has a writer replay entries while it waits for room.
        self.log.append(&[Entry { op: MaybeUninit::new(op), writer }], writer.get().into(), |entry, _| {
            replay_out_of_line(self.state.get(), entry);
        });
        self.replica.verify(|_| ());
        self.state.get().output.take().expect("the replay included the new entry")
    }

    /// Applies every entry in the log.
    #[inline]
    pub fn catch_up(&mut self) -> &S {
        self.replica.verify(|_| ());
        &self.state.get().structure
    }
}

impl<S: Structure, A: NodeAllocator> State<S, A> {
    #[inline(always)]
    fn replay(&mut self, entry: Entry<S::Op>) {
        self.alloc.allow(MAX_ALLOCATIONS);
        // SAFETY: the log passes on only entries that `write` made.
        let output = self.structure.apply(unsafe { entry.op.assume_init() });
        if entry.writer == self.number {
            self.output = Some(output);
        }
    }
}

#[cold]
fn replay_out_of_line<S: Structure, A: NodeAllocator>(state: &mut State<S, A>, entry: Entry<S::Op>) {
    state.replay(entry);
}

/// A seat has two: its own, and the one inside node-replication's replica. The state is padded, or that of
/// other logs, which other cores write, would share its cache line.
struct Handle<S: Structure, A: NodeAllocator>(Arc<CachePadded<UnsafeCell<State<S, A>>>>);

// SAFETY: both handles belong to one seat and move with it, and everything in the state is `Send`.
unsafe impl<S: Structure, A: NodeAllocator> Send for Handle<S, A> {}
// SAFETY: a shared handle gives access to nothing.
unsafe impl<S: Structure, A: NodeAllocator> Sync for Handle<S, A> {}

impl<S: Structure, A: NodeAllocator> Handle<S, A> {
    #[inline(always)]
    fn get(&mut self) -> &mut State<S, A> {
        // SAFETY: the replica's handle is used only inside `verify`, which the seat calls while it is borrowed
        // exclusively and holds no reference from its own.
        unsafe { &mut *self.0.get() }
    }
}

impl<S: Structure, A: NodeAllocator> Dispatch for Handle<S, A> {
    type ReadOperation = ();
    type WriteOperation = Entry<S::Op>;
    type Response = ();

    fn dispatch(&self, (): ()) {}

    #[inline(always)]
    fn dispatch_mut(&mut self, entry: Entry<S::Op>) {
        self.get().replay(entry);
    }
}

/// node-replication fills buffers with zeroed `Option`s of this. The writer's number makes those `None`, and
/// `MaybeUninit` keeps the compiler from choosing a niche in the operation instead.
#[derive(Clone, Copy)]
pub struct Entry<Op: Copy> {
    op: MaybeUninit<Op>,
    writer: NonZeroU8,
}

// node-replication demands these two of an entry, and never calls them.
impl<Op: Copy> PartialEq for Entry<Op> {
    fn eq(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl<Op: Copy> fmt::Debug for Entry<Op> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an entry from replica {}", self.writer)
    }
}
