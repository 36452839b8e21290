//! Shared anonymous memory, and taking its pages from all who map them.
//!
//! There is no way from a frame back to its mappings. So a page is held, which makes faults on it wait, and is then
//! discarded from each address space that may have it. If that leaves the object its only owner, the frame can go.

use crate::frames::Frame;
use crate::replicas::{self, NodeTables, logs};
use crate::shared::Shared;
use crate::view::View;
use core::any::Any;
use core::ops::Range;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Release, SeqCst};
use tutti_arch::calls::{self, ServeCalls};
use tutti_arch::layout::direct;
use tutti_arch::{Lock, cores, per_core};
use tutti_base::{NodeId, Waiter};
use tutti_vm::layout::USER;
use tutti_vm::{Attributes, Backing, Error, Marks, PAGE, Place, SharedMemory};

per_core! {
    /// The address of the object that the core's fault is looking into, or 0.
    static VISITED: PerCore<AtomicUsize> = AtomicUsize::new(0);
}

/// Calls a function on every process's address space.
pub type Spaces = fn(&mut dyn FnMut(&View));

/// The mappings from which pages are taken.
pub struct Mappings<'a> {
    /// The one through which they were found. Mostly there is no other.
    pub view: &'a View<'a>,
    /// The addresses that they have there.
    pub range: Range<u64>,
    /// Where to look for the others, if they are to lose the pages too.
    pub others: Option<Spaces>,
}

/// The pages of a mapping with `MAP_SHARED` and no file, and of all that have come from that one.
#[derive(Clone)]
pub struct SharedPages(Shared<Object>);

struct Object {
    memory: SharedMemory<NodeTables>,
    read_only: bool,
    /// Whoever has this is the only one to hold pages. Faults do not take it.
    withdrawing: Lock<()>,
}

impl SharedPages {
    fn new(bytes: u64, read_only: bool) -> Result<Self, Error> {
        let object =
            Object { memory: SharedMemory::new(NodeTables, bytes), read_only, withdrawing: Lock::new(()) };
        Shared::new(object).map(Self).or(Err(Error::OutOfMemory))
    }

    /// The pages that an object is, if it is such.
    pub fn of(object: &dyn Backing) -> Option<&Self> {
        (object as &dyn Any).downcast_ref()
    }

    /// Whether a page has a frame.
    pub fn has(&self, offset: u64) -> bool {
        matches!(self.0.memory.find(offset), Ok(Some(_)) | Err(Error::Occupied))
    }

    fn address(&self) -> usize {
        ptr::from_ref::<Object>(&self.0).addr()
    }

    /// Makes some pages read as zeroes again, and frees their frames.
    pub fn remove(&self, offsets: impl Iterator<Item = u64> + Clone, mappings: Mappings) {
        self.withdraw(offsets, mappings, |_, frame, is_alone| {
            if !is_alone {
                // A fork that is under way has it too.
                // SAFETY: the object is one of the frame's owners.
                unsafe { direct(frame).write_bytes(0, PAGE as usize) };
            }
            if is_alone { Fate::Goes } else { Fate::Stays }
        });
    }

    /// Copies some pages to the small frames that `allocate` gives for their offsets and their old frames. One that
    /// another mapping still has stays where it is.
    pub(crate) fn relocate(
        &self,
        offsets: impl Iterator<Item = u64> + Clone,
        mappings: Mappings,
        mut allocate: impl FnMut(u64, u64) -> Option<Frame>,
    ) {
        self.withdraw(offsets, mappings, |offset, old, is_alone| {
            let Some(mut new) = is_alone.then(|| allocate(offset, old)).flatten() else { return Fate::Stays };
            // SAFETY: the object is the old frame's only owner, so nothing writes to it.
            unsafe { direct(old).as_ptr().copy_to(new.bytes_mut().as_mut_ptr(), PAGE as usize) };
            Fate::Becomes(new)
        });
    }

    /// Takes pages out of their mappings. `decide` gets each one's offset and frame, and whether nothing maps it any more.
    fn withdraw(
        &self,
        offsets: impl Iterator<Item = u64> + Clone,
        mappings: Mappings,
        mut decide: impl FnMut(u64, u64, bool) -> Fate,
    ) {
        let (memory, _only) = (&self.0.memory, self.0.withdrawing.lock());
        if offsets.clone().filter_map(|offset| memory.hold(offset)).count() == 0 {
            return;
        }
        let mut waiter = Waiter::<ServeCalls>::new();
        for core in cores::online() {
            while VISITED.of(core).load(SeqCst) == self.address() {
                waiter.wait();
            }
        }
        let held = offsets.filter_map(|offset| Some((offset, memory.held(offset)?)));
        let discard = |view: &View, range| {
            view.discard_backed(range, |object, offset, _, _| {
                Self::of(object).is_some_and(|other| other == self) && memory.held(offset).is_some()
            });
        };
        discard(mappings.view, mappings.range);
        if let Some(spaces) = mappings.others
            && !held.clone().all(|(_, frame)| logs().is_exclusive(frame))
        {
            spaces(&mut |view| discard(view, USER));
        }
        for (offset, old) in held {
            let new = match decide(offset, old, logs().is_exclusive(old)) {
                Fate::Stays => Some(old),
                Fate::Goes => None,
                Fate::Becomes(frame) => Some(frame.into_raw()),
            };
            // SAFETY: this core has held the page and waited for the visitors, and so has the old frame's share.
            unsafe {
                memory.settle(offset, new);
                if new != Some(old) {
                    replicas::release_share(old);
                }
            }
            calls::serve();
        }
    }
}

/// What becomes of a page's frame.
enum Fate {
    Stays,
    Goes,
    Becomes(Frame),
}

impl PartialEq for SharedPages {
    fn eq(&self, other: &Self) -> bool {
        Shared::ptr_eq(&self.0, &other.0)
    }
}

// SAFETY: the frames are those of the `SharedMemory`, which loses one only once no fault that found it is visiting.
unsafe impl Backing for SharedPages {
    fn enter(&self) {
        VISITED.local().store(self.address(), SeqCst);
    }

    fn leave(&self) {
        VISITED.local().store(0, Release);
    }

    fn find(&self, offset: u64) -> Result<Option<u64>, Error> {
        self.0.memory.find(offset)
    }

    fn fill(
        &self,
        offset: u64,
        frame: u64,
        bytes: &mut [u8; PAGE as usize],
        node: NodeId,
    ) -> Result<Option<u64>, Error> {
        self.0.memory.fill(offset, frame, bytes, node)
    }

    fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    /// A core may still be withdrawing pages, so they go with the last reference.
    fn close(&self, _: &mut dyn FnMut(u64)) {}
}

impl Drop for Object {
    fn drop(&mut self) {
        self.memory.close(&mut |frame| {
            // SAFETY: it was the object's, and nothing refers to that.
            unsafe { replicas::release_share(frame) };
            calls::serve();
        });
    }
}

impl View<'_> {
    /// Maps anonymous memory that a fork shares. If it is `read_only`, it cannot be made writable.
    pub fn map_shared(
        &self,
        place: Place,
        bytes: u64,
        attributes: Attributes,
        marks: Marks,
        read_only: bool,
    ) -> Result<u64, Error> {
        let object = SharedPages::new(bytes, read_only)?;
        self.pages.space.map_backed(self, place, bytes, attributes, marks | Marks::SHARED, object)
    }
}
