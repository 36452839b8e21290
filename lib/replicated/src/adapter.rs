//! Presents a [`Structure`] in the shape that node-replication wants.

use crate::{MAX_ALLOCATIONS, NodeAllocator, ReplicaAlloc, Structure};
use core::fmt;
use core::mem::MaybeUninit;
use node_replication::Dispatch;

pub struct Adapter<S, A: NodeAllocator> {
    pub structure: S,
    pub alloc: ReplicaAlloc<A>,
}

impl<S: Structure, A: NodeAllocator> Dispatch for Adapter<S, A> {
    type ReadOperation = ();
    type WriteOperation = Plain<S::Op>;
    type Response = Plain<S::Output>;

    fn dispatch(&self, (): ()) -> Self::Response {
        unreachable!("reads go through `verify`")
    }

    #[inline]
    fn dispatch_mut(&mut self, op: Self::WriteOperation) -> Self::Response {
        self.alloc.allow(MAX_ALLOCATIONS);
        Plain::new(self.structure.apply(op.get()))
    }
}

/// Carries a value through node-replication, which fills its buffers with zeroed operations and responses
/// and later overwrites them. All zeroes is not a valid value of every `Copy` type, but it is one of this.
#[derive(Clone, Copy)]
pub struct Plain<T: Copy>(MaybeUninit<T>);

impl<T: Copy> Plain<T> {
    #[inline]
    pub fn new(value: T) -> Self {
        Self(MaybeUninit::new(value))
    }

    #[inline]
    pub fn get(self) -> T {
        // SAFETY: node-replication only passes on values that it was given, and those come from `new`.
        unsafe { self.0.assume_init() }
    }
}

// node-replication demands these two of an operation, and never calls them.
impl<T: Copy> PartialEq for Plain<T> {
    fn eq(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl<T: Copy> fmt::Debug for Plain<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(core::any::type_name::<T>())
    }
}
