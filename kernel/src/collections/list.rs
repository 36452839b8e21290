//! A doubly linked list whose links are inside its members, so that it never allocates.

use super::{Cached, Shared};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::*};

/// A member's place in one kind of list. Only the list that owns it follows the pointers.
pub struct Link<T> {
    /// The number of that list, or 0.
    owner: AtomicU64,
    previous: AtomicPtr<T>,
    next: AtomicPtr<T>,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        Self { owner: AtomicU64::new(0), previous: AtomicPtr::default(), next: AtomicPtr::default() }
    }
}

/// A kind of list.
///
/// # Safety
/// `link` must always give the same field of its argument.
pub unsafe trait Linked {
    type Member: Cached;

    fn link(member: &Self::Member) -> &Link<Self::Member>;
}

/// Holds a reference to each member.
pub struct List<K: Linked> {
    /// Unique, and given out on first use so that `new` can be `const`.
    number: u64,
    first: *mut K::Member,
    last: *mut K::Member,
    kind: PhantomData<K>,
}

// SAFETY: the pointers stand for `Shared` references, which are `Send`.
unsafe impl<K: Linked> Send for List<K> {}

impl<K: Linked> List<K> {
    pub const fn new() -> Self {
        Self { number: 0, first: ptr::null_mut(), last: ptr::null_mut(), kind: PhantomData }
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_null()
    }

    /// `member` is null or one of this list's pointers.
    fn link(&self, member: *mut K::Member) -> Option<&Link<K::Member>> {
        // SAFETY: the list keeps its members alive.
        unsafe { member.as_ref() }.map(K::link)
    }

    fn join(&mut self, before: *mut K::Member, after: *mut K::Member) {
        match self.link(before) {
            Some(link) => link.next.store(after, Relaxed),
            None => self.first = after,
        }
        match self.link(after) {
            Some(link) => link.previous.store(before, Relaxed),
            None => self.last = before,
        }
    }

    /// Appends a member, which must be in no list of this kind.
    pub fn push(&mut self, member: Shared<K::Member>) {
        self.insert(member, |_| true);
    }

    /// Inserts a member behind the last one that `goes_before` it, or else in front.
    pub fn insert(&mut self, member: Shared<K::Member>, goes_before: impl Fn(&K::Member) -> bool) {
        static LISTS: AtomicU64 = AtomicU64::new(1);
        if self.number == 0 {
            self.number = LISTS.fetch_add(1, Relaxed);
        }
        let claimed = K::link(&member).owner.compare_exchange(0, self.number, Acquire, Relaxed);
        assert!(claimed.is_ok(), "it is in such a list already");
        let (mut before, mut after) = (self.last, ptr::null_mut());
        // SAFETY: the list keeps its members alive.
        while let Some(other) = unsafe { before.as_ref() }.filter(|other| !goes_before(other)) {
            (before, after) = (K::link(other).previous.load(Relaxed), before);
        }
        let member = member.into_raw().as_ptr();
        self.join(before, member);
        self.join(member, after);
    }

    /// Takes a member out, if it is in this list.
    pub fn remove(&mut self, member: &K::Member) -> Option<Shared<K::Member>> {
        let link = Some(K::link(member))
            .filter(|link| self.number != 0 && link.owner.load(Relaxed) == self.number)?;
        let (before, after) = (link.previous.load(Relaxed), link.next.load(Relaxed));
        // The list's own pointer, unlike one made from `member`, may reach the reference count.
        let own = NonNull::new(self.link(before).map_or(self.first, |link| link.next.load(Relaxed)))?;
        self.join(before, after);
        link.owner.store(0, Release);
        // SAFETY: `insert` made the pointer with `into_raw`, and it has just left the list.
        Some(unsafe { Shared::from_raw(own) })
    }

    pub fn pop(&mut self) -> Option<Shared<K::Member>> {
        // SAFETY: the member is alive, and `remove` keeps it so by returning the list's reference.
        self.remove(unsafe { self.first.as_ref() }?)
    }

    /// The members, first to last.
    pub fn iter(&self) -> impl Iterator<Item = Shared<K::Member>> {
        let members = core::iter::successors(NonNull::new(self.first), |member| {
            NonNull::new(self.link(member.as_ptr())?.next.load(Relaxed))
        });
        // SAFETY: the list's reference is borrowed for the clone, and never dropped.
        members.map(|member| Shared::clone(&ManuallyDrop::new(unsafe { Shared::from_raw(member) })))
    }

    /// Takes out the first `limit` members that are `wanted`, in order, and returns how many it found.
    pub fn extract(
        &mut self,
        limit: usize,
        wanted: impl Fn(&K::Member) -> bool,
        mut take: impl FnMut(Shared<K::Member>),
    ) -> usize {
        let (mut next, mut found) = (self.first, 0);
        // SAFETY: `next` is still in the list: only the member before it was taken out.
        while let Some(member) = unsafe { next.as_ref() }.filter(|_| found < limit) {
            next = K::link(member).next.load(Relaxed);
            if wanted(member) {
                found += 1;
                self.remove(member).map(&mut take);
            }
        }
        found
    }
}

impl<K: Linked> Drop for List<K> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
