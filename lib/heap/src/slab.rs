//! Slabs: slabmalloc pages that hold objects of one size, and lists of them.
//!
//! ```text
//! | object | object | ... | slack | spans in use (8) | Header (40) | slabmalloc's links and bitfield (80) |
//! ```
//!
//! The bitfield is the record of which objects are out. Single objects go through slabmalloc's own
//! `allocate` and `deallocate`. Batches work on whole words of the same bitfield, because those two spend
//! an atomic instruction on each object, which the depot's lock makes needless.

use crate::PAGE;
use core::alloc::Layout;
use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use slabmalloc::{AllocablePage, ObjectPage, Rawlink};
use tutti_base::NodeId;

/// The length of a slab for objects that would waste too much of a 4 KiB page.
pub const SPAN: usize = 64 << 10;
const MAX_ON_PAGE: usize = 256;
const SLABMALLOC_TAIL: usize = 80;
const HEADER_FROM_END: usize = SLABMALLOC_TAIL + size_of::<Header>();
const TAIL: usize = HEADER_FROM_END + 8;

/// A 64 KiB page. slabmalloc's own large page would pin 2 MiB for each class on each node.
#[repr(C)]
struct SpanPage {
    data: [MaybeUninit<u8>; SPAN - SLABMALLOC_TAIL],
    next: Rawlink<Self>,
    prev: Rawlink<Self>,
    bitfield: [AtomicU64; 8],
}

impl AllocablePage for SpanPage {
    const SIZE: usize = SPAN;

    fn bitfield(&self) -> &[AtomicU64; 8] {
        &self.bitfield
    }
    fn bitfield_mut(&mut self) -> &mut [AtomicU64; 8] {
        &mut self.bitfield
    }
    fn prev(&mut self) -> &mut Rawlink<Self> {
        &mut self.prev
    }
    fn next(&mut self) -> &mut Rawlink<Self> {
        &mut self.next
    }
}

const _: () = assert!(size_of::<SpanPage>() == SPAN && size_of::<ObjectPage>() == PAGE && TAIL == 128);

/// How objects of one size lie in their slabs.
#[derive(Clone, Copy)]
pub struct Shape {
    size: u32,
    reciprocal: u32,
    capacity: u16,
    offset_mask: u16,
}

impl Shape {
    /// `size` is from 16 bytes to half a span.
    pub const fn new(size: usize) -> Self {
        let slab = if size <= MAX_ON_PAGE { PAGE } else { SPAN };
        Self {
            size: size as u32,
            reciprocal: (1u64 << 32).div_ceil(size as u64) as u32,
            capacity: ((slab - TAIL) / size) as u16,
            offset_mask: (slab - 1) as u16,
        }
    }

    #[inline]
    pub const fn size(self) -> usize {
        self.size as usize
    }

    #[inline]
    pub const fn capacity(self) -> usize {
        self.capacity as usize
    }

    #[inline]
    pub const fn slab_bytes(self) -> usize {
        self.offset_mask as usize + 1
    }

    /// The number of the object at `address`. Multiplying is exact for offsets of 16 bits.
    #[inline]
    fn number(self, address: usize) -> usize {
        ((address & usize::from(self.offset_mask)) * self.reciprocal as usize) >> 32
    }

    /// The word of an empty slab's bitfield in which the objects end. As slabmalloc expects, objects that do
    /// not exist are marked as allocated.
    #[inline]
    fn last_word(self) -> u64 {
        u64::MAX << (self.capacity % 64)
    }

    fn layout(self) -> Layout {
        Layout::array::<u8>(self.size()).unwrap_or(Layout::new::<u8>())
    }
}

/// The cells belong to whoever holds the lock of the list that the slab is in. The rest never changes.
struct Header {
    next: Cell<Option<Slab>>,
    prev: Cell<Option<Slab>>,
    owner: usize,
    shape: Shape,
    node: NodeId,
    /// Which of its class's depots on that node it belongs to. Set before it joins one.
    lane: Cell<u8>,
}

/// A slab that has not been given back. Changing it takes the lock of its depot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slab(NonNull<Header>);

// SAFETY: a slab is plain memory that any core can reach, under its depot's lock.
unsafe impl Send for Slab {}

impl Slab {
    /// Makes an empty slab. `owner` is the number of a class or the address of a cache.
    ///
    /// # Safety
    /// `base` starts `shape.slab_bytes()` unused bytes, aligned to that length.
    #[inline]
    pub unsafe fn format(base: NonNull<u8>, shape: Shape, owner: usize, node: NodeId) -> Self {
        let (next, prev) = (Cell::new(None), Cell::new(None));
        // SAFETY: the header lies within the caller's bytes.
        let slab = unsafe {
            let slab = Self::around(base, shape.slab_bytes());
            slab.0.write(Header { next, prev, owner, shape, node, lane: Cell::new(0) });
            slab
        };
        let whole = shape.capacity() / 64;
        slab.bitfield().iter().for_each(|word| word.store(u64::MAX, Relaxed));
        slab.bitfield()[..whole].iter().for_each(|word| word.store(0, Relaxed));
        slab.bitfield()[whole].store(shape.last_word(), Relaxed);
        slab
    }

    /// # Safety
    /// `address` lies in a slab that is `slab_bytes` long.
    #[inline]
    pub unsafe fn around(address: NonNull<u8>, slab_bytes: usize) -> Self {
        let header = address.as_ptr().map_addr(|a| (a | (slab_bytes - 1)) - (HEADER_FROM_END - 1));
        // SAFETY: the header lies in the slab too, so it is not null.
        Self(unsafe { NonNull::new_unchecked(header.cast()) })
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: a `Slab` points at a header that `format` wrote.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn last_page(&self) -> &ObjectPage<'static> {
        // SAFETY: a span ends as an `ObjectPage` does, so the last 4 KiB of any slab can be read as one.
        unsafe { self.0.byte_sub(PAGE - HEADER_FROM_END).cast::<ObjectPage>().as_ref() }
    }

    #[inline]
    fn bitfield(&self) -> &[AtomicU64; 8] {
        self.last_page().bitfield()
    }

    #[inline]
    pub fn base(self) -> NonNull<u8> {
        // SAFETY: this stays within the slab.
        unsafe { self.0.byte_sub(self.shape().slab_bytes() - HEADER_FROM_END).cast() }
    }

    /// A word that `format` leaves alone, where the first span of a 2 MiB frame counts those in use.
    pub fn spans_in_use(self) -> NonNull<usize> {
        // SAFETY: this stays within the slab's tail.
        unsafe { self.0.cast::<usize>().sub(1) }
    }

    #[inline]
    pub fn shape(self) -> Shape {
        self.header().shape
    }

    #[inline]
    pub fn owner(self) -> usize {
        self.header().owner
    }

    #[inline]
    pub fn node(self) -> NodeId {
        self.header().node
    }

    #[inline]
    pub fn lane(self) -> u8 {
        self.header().lane.get()
    }

    /// For a slab that is in no depot yet.
    #[inline]
    pub fn set_lane(self, lane: u8) {
        self.header().lane.set(lane);
    }

    #[inline]
    pub fn is_full(self) -> bool {
        self.last_page().is_full()
    }

    /// Whether an object starts at `address`, which lies in this slab.
    #[inline]
    pub fn starts_object(self, address: usize) -> bool {
        let (shape, number) = (self.shape(), self.shape().number(address));
        number < shape.capacity() && self.base().addr().get() + number * shape.size() == address
    }

    /// Whether `object` is with a caller or in a magazine.
    #[inline]
    pub fn is_out(self, object: NonNull<u8>) -> bool {
        let number = self.shape().number(object.addr().get());
        self.bitfield()[number / 64 % 8].load(Relaxed) & (1 << (number % 64)) != 0
    }

    pub fn take_one(self) -> Option<NonNull<u8>> {
        let (base, layout) = (self.base(), self.shape().layout());
        // SAFETY: the slab is a page of that type, and `allocate` touches only its bitfield.
        NonNull::new(unsafe {
            match self.shape().slab_bytes() {
                PAGE => base.cast::<ObjectPage>().as_mut().allocate(layout),
                _ => base.cast::<SpanPage>().as_mut().allocate(layout),
            }
        })
    }

    /// Takes back one of this slab's objects, unless it is not out.
    pub fn put_one(self, object: NonNull<u8>) -> Option<Change> {
        let (base, shape, was_full) = (self.base(), self.shape(), self.is_full());
        // slabmalloc panics on an object that is free, so look first.
        // SAFETY: the slab is a page of that type, and `deallocate` touches only its bitfield.
        let done = self.is_out(object)
            && unsafe {
                match shape.slab_bytes() {
                    PAGE => base.cast::<ObjectPage>().as_ref().deallocate(object, shape.layout()).is_ok(),
                    _ => base.cast::<SpanPage>().as_ref().deallocate(object, shape.layout()).is_ok(),
                }
            };
        done.then(|| Change { was_full, now_empty: self.last_page().is_empty(shape.capacity()) })
    }

    /// Fills `out` from its back with the lowest free objects, so that a stack pops them in rising order.
    /// Says how many.
    #[inline]
    pub fn take_many(self, out: &mut [NonNull<u8>]) -> usize {
        let (base, shape) = (self.base(), self.shape());
        let mut room = out.len();
        for (word_number, word) in self.bitfield().iter().enumerate().take(shape.capacity().div_ceil(64)) {
            let mut free = !word.load(Relaxed);
            let count = (free.count_ones() as usize).min(room);
            for place in out[room - count..room].iter_mut().rev() {
                let number = word_number * 64 + free.trailing_zeros() as usize;
                // SAFETY: only objects that exist have a clear bit.
                *place = unsafe { base.add(number * shape.size()) };
                prefetch(*place);
                free &= free - 1;
            }
            room -= count;
            word.store(!free, Relaxed);
        }
        out.len() - room
    }

    /// [`put_one`](Self::put_one) for an object of a batch. It touches one cache line, the bitfield's, and
    /// mostly one word of that.
    #[inline]
    pub fn put_batched(self, object: NonNull<u8>, shape: Shape) -> Option<Change> {
        let number = shape.number(object.addr().get());
        let (word, bit) = (&self.bitfield()[number / 64 % 8], 1 << (number % 64));
        let bits = word.load(Relaxed);
        if bits & bit == 0 {
            return None;
        }
        let was_full = bits == u64::MAX && self.is_full();
        word.store(bits ^ bit, Relaxed);
        let unused = if number / 64 == shape.capacity() / 64 { shape.last_word() } else { 0 };
        Some(Change {
            was_full,
            now_empty: bits ^ bit == unused && self.last_page().is_empty(shape.capacity()),
        })
    }
}

/// Starts to load an object that is about to be handed out. Otherwise its first write misses the cache, and
/// the next lock waits for that write.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
fn prefetch(object: NonNull<u8>) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing and cannot fault. The intrinsic needs SSE, which the kernel is built
    // without.
    unsafe {
        core::arch::asm!("prefetcht0 [{}]", in(reg) object.addr().get(), options(nomem, nostack, preserves_flags));
    }
}

/// What getting an object back did to a slab.
#[derive(Clone, Copy)]
pub struct Change {
    pub was_full: bool,
    pub now_empty: bool,
}

/// A doubly linked list. A slab is in one list at most.
pub struct List(Option<Slab>);

impl List {
    pub const fn new() -> Self {
        Self(None)
    }

    #[inline]
    pub fn first(&self) -> Option<Slab> {
        self.0
    }

    #[inline]
    pub fn push(&mut self, slab: Slab) {
        slab.header().next.set(self.0);
        if let Some(next) = self.0.replace(slab) {
            next.header().prev.set(Some(slab));
        }
    }

    /// `slab` is in this list. The first slab's back link is never read, so popping touches no neighbour.
    #[inline]
    pub fn remove(&mut self, slab: Slab) {
        let (prev, next) = (slab.header().prev.get(), slab.header().next.get());
        if self.0 == Some(slab) {
            self.0 = next;
        } else if let Some(before) = prev {
            before.header().next.set(next);
            if let Some(after) = next {
                after.header().prev.set(prev);
            }
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Slab> {
        self.0.inspect(|&slab| self.remove(slab))
    }
}
