//! What each core keeps to itself: a stack of free objects for each class, and an outbox.

use crate::class::{CLASS_COUNT, CLASSES};
use core::{ops::Range, ptr::NonNull};
use tutti_base::NodeId;

const SLOTS: usize = (CLASSES[CLASS_COUNT - 1].first_slot + CLASSES[CLASS_COUNT - 1].slots) as usize;
const OUTBOX_SLOTS: usize = 64;
const OUTBOX_BYTES: usize = 8 << 10;

/// One core's part of the heap. [`Heap::drain`](crate::Heap::drain) empties it.
pub struct CoreHeap {
    pub(crate) node: NodeId,
    /// Picks the depot that it refills from. It moves on whenever it has to wait there.
    pub(crate) lane: u8,
    local_start: usize,
    local_len: usize,
    lens: [u32; CLASS_COUNT],
    slots: [NonNull<u8>; SLOTS],
    pub(crate) outbox: Outbox,
}

// SAFETY: the pointers are to free objects, which only the holder of this value can reach.
unsafe impl Send for CoreHeap {}

impl CoreHeap {
    /// The most memory that an idle core can hold: this value, and every object that fits in it.
    pub const MAX_IDLE_BYTES: usize = {
        let (mut class, mut bytes) = (0, size_of::<Self>() + OUTBOX_BYTES);
        while class < CLASS_COUNT {
            bytes += CLASSES[class].slots as usize * CLASSES[class].shape.size();
            class += 1;
        }
        bytes
    };

    /// The state of a core that allocates from `node`, which should have memory.
    ///
    /// `local` is a range of the direct map that holds no other node's memory, the larger the better. It
    /// may be empty: it only spares `free` a look at the slab to learn where an object belongs.
    pub const fn new(node: NodeId, local: Range<usize>) -> Self {
        Self {
            node,
            lane: 0,
            local_start: local.start,
            local_len: local.end.saturating_sub(local.start),
            lens: [0; CLASS_COUNT],
            slots: [NonNull::dangling(); SLOTS],
            outbox: Outbox { class: 0, node, len: 0, objects: [NonNull::dangling(); OUTBOX_SLOTS] },
        }
    }

    #[inline(always)]
    pub(crate) fn surely_local(&self, object: NonNull<u8>) -> bool {
        object.addr().get().wrapping_sub(self.local_start) < self.local_len
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, class: usize) -> Option<NonNull<u8>> {
        let len = self.lens[class].checked_sub(1)?;
        self.lens[class] = len;
        // SAFETY: a length never exceeds its class's share of the slots.
        Some(unsafe { *self.slots.get_unchecked(usize::from(CLASSES[class].first_slot) + len as usize) })
    }

    /// Says whether there was room.
    #[inline(always)]
    pub(crate) fn push(&mut self, class: usize, object: NonNull<u8>) -> bool {
        let len = self.lens[class];
        let room = len < u32::from(CLASSES[class].slots);
        if room {
            let slot = usize::from(CLASSES[class].first_slot) + len as usize;
            // SAFETY: the slot is within the class's share.
            unsafe { *self.slots.get_unchecked_mut(slot) = object };
            self.lens[class] = len + 1;
        }
        room
    }

    #[inline]
    fn magazine(&mut self, class: usize) -> &mut [NonNull<u8>] {
        &mut self.slots[CLASSES[class].first_slot.into()..][..CLASSES[class].slots.into()]
    }

    /// Pops an object. An empty magazine is first offered to `fill`, which says how many slots it used at the
    /// back.
    ///
    /// Refills stop just past the middle and overflows go back to it, so that a run of frees or of
    /// allocations is needed to reach the depot again.
    #[inline]
    pub(crate) fn refill(
        &mut self,
        class: usize,
        fill: impl FnOnce(&mut [NonNull<u8>]) -> usize,
    ) -> Option<NonNull<u8>> {
        if self.lens[class] == 0 {
            let magazine = self.magazine(class);
            let batch = magazine.len() / 2 + 1;
            let len = fill(&mut magazine[..batch]);
            if len < batch {
                magazine.copy_within(batch - len..batch, 0);
            }
            self.lens[class] = len as u32;
        }
        self.pop(class)
    }

    /// Hands all but the newest `keep` objects to `put`.
    #[inline]
    pub(crate) fn spill(&mut self, class: usize, keep: usize, put: impl FnOnce(&[NonNull<u8>])) {
        let len = self.lens[class] as usize;
        if len > keep {
            let magazine = self.magazine(class);
            put(&magazine[..len - keep]);
            magazine.copy_within(len - keep..len, 0);
            self.lens[class] = keep as u32;
        }
    }
}

const _: () = assert!(CoreHeap::MAX_IDLE_BYTES < 256 << 10);
// A batch on its way back is described by the bits of one word.
const _: () = assert!(CLASSES[0].slots <= 64 && OUTBOX_SLOTS <= 64);

/// Freed objects of one class of another node, on their way home under one taking of its lock.
pub struct Outbox {
    pub class: usize,
    pub node: NodeId,
    len: usize,
    objects: [NonNull<u8>; OUTBOX_SLOTS],
}

impl Outbox {
    /// Adds an object of the outbox's class and node, and says whether the outbox must now be emptied.
    #[inline]
    pub fn add(&mut self, object: NonNull<u8>) -> bool {
        self.objects[self.len] = object;
        self.len += 1;
        self.len == OUTBOX_SLOTS || self.len * CLASSES[self.class].shape.size() >= OUTBOX_BYTES
    }

    #[inline]
    pub fn take(&mut self) -> &[NonNull<u8>] {
        &self.objects[..core::mem::take(&mut self.len)]
    }
}
