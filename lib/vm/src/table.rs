//! One table of an address space's tree: its copies, its lock, and what hangs under it.

use crate::error::Error;
use crate::groups::{Groups, bits};
use crate::note::Note;
use crate::ticket::TicketLock;
use alloc::boxed::Box;
use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use tutti_paging::{ENTRIES, span};
use tutti_vspace::Leaf;

/// Marks a side word that points at a child.
const CHILD: u64 = 1;

/// A table at level 0 is a *leaf table*, and the others are *directories*.
///
/// The processor sees only the copies. Software finds its way through the *side block*, which has a word for
/// each entry: the child, or else the entry's [`Note`]. A leaf table has none until it needs a note.
#[repr(align(64))]
pub struct Table {
    pub level: u32,
    /// The logarithm of the bytes that one entry covers.
    shift: u32,
    /// The first address that it covers.
    pub base: u64,
    side: AtomicPtr<tutti_paging::Table>,
    /// The physical address of each holder's copy.
    pub copies: Box<[AtomicU64]>,
    pub holes: Holes,
    pub state: State,
}

/// All that changes, apart from what walks read. The cells belong to the holder of the lock.
#[repr(align(64))]
pub struct State {
    pub lock: TicketLock,
    /// It has been unlinked. Whoever finds that has to walk again.
    pub dead: Cell<bool>,
    /// The holder whose copy serves those that have none.
    pub home: Cell<u8>,
    /// The replica on whose node the side block lies.
    pub side_replica: Cell<u8>,
    /// The log of its latest change.
    pub log: Cell<u8>,
    /// Entries that are not empty.
    pub used: Cell<i16>,
    /// Changes that other cores' links have made dearer.
    pub conflicts: Cell<u16>,
    /// What its entries came to, unless one has changed since they were counted.
    pub tally: Cell<Option<Tally>>,
    /// The entries that may have a frame, or be meant for a borrowed one.
    pub filled: Groups,
    /// Those that may have a child or a note.
    pub noted: Groups,
    /// A bit for each replica that has a copy.
    pub holders: Cell<u64>,
    /// The copy, if there is just one. That is always up to date.
    pub only_copy: Cell<Option<NonNull<tutti_paging::Table>>>,
    /// The holders that have applied every change.
    pub fresh: Cell<u64>,
    /// The replicas without a copy at the time when one of their cores linked the home copy.
    pub guests: Cell<u64>,
    /// Holders report here that a change has removed what one of their cores had used.
    pub stale: AtomicU64,
    /// The cores that link this leaf table, or that have linked a large page of this directory.
    pub sharers: Sharers,
    /// The next in a list of dead tables.
    pub next_dead: Cell<Option<NonNull<Table>>>,
}

/// How many of a table's own entries add to each field of a [`Usage`](crate::Usage).
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Tally {
    pub mapped: u16,
    pub locked: u16,
    pub data: u16,
    pub code: u16,
    pub anonymous: u16,
    pub backed: u16,
    pub shared: u16,
}

/// So many default values, or an error.
#[inline]
pub fn try_slice<T: Default>(length: usize) -> Result<Box<[T]>, Error> {
    let layout = Layout::array::<T>(length).map_err(|_| Error::OutOfMemory)?;
    if layout.size() == 0 {
        return Ok((0..length).map(|_| T::default()).collect());
    }
    // SAFETY: the size is not 0. The block is from the global allocator, with a box's layout, and is filled first.
    unsafe {
        let start = NonNull::new(alloc::alloc::alloc(layout)).ok_or(Error::OutOfMemory)?.cast::<T>();
        (0..length).for_each(|index| start.add(index).write(T::default()));
        Ok(Box::from_raw(ptr::slice_from_raw_parts_mut(start.as_ptr(), length)))
    }
}

/// How many of the first words have a value.
#[inline(always)]
fn leading(words: &[AtomicU64], value: u64) -> usize {
    let differs = |word: &AtomicU64| word.load(Ordering::Relaxed) != value;
    // A loop over single words would spend half of its instructions on itself.
    let (lines, rest) = words.as_chunks::<8>();
    for (number, line) in lines.iter().enumerate() {
        if let Some(index) = line.iter().position(differs) {
            return 8 * number + index;
        }
    }
    8 * lines.len() + rest.iter().position(differs).unwrap_or(rest.len())
}

impl Table {
    /// A table with no copy yet.
    pub fn new(level: u32, base: u64, replicas: usize, cores: usize) -> Result<Self, Error> {
        let state = State {
            lock: TicketLock::default(),
            dead: Cell::new(false),
            home: Cell::new(0),
            side_replica: Cell::new(0),
            log: Cell::new(0),
            used: Cell::new(0),
            conflicts: Cell::new(0),
            tally: Cell::new(None),
            filled: Groups::default(),
            noted: Groups::default(),
            holders: Cell::new(0),
            only_copy: Cell::new(None),
            fresh: Cell::new(0),
            guests: Cell::new(0),
            stale: AtomicU64::new(0),
            sharers: Sharers { words: try_slice(cores.div_ceil(64))?, count: Cell::new(0) },
            next_dead: Cell::new(None),
        };
        Ok(Self {
            level,
            shift: span(level).ilog2(),
            base,
            side: AtomicPtr::new(ptr::null_mut()),
            copies: try_slice(replicas)?,
            holes: Holes(try_slice(if level == 0 { 0 } else { ENTRIES / 64 })?),
            state,
        })
    }

    /// The bytes that one entry covers.
    #[inline]
    pub fn span(&self) -> u64 {
        1 << self.shift
    }

    /// The addresses that it covers.
    #[inline]
    pub fn range(&self) -> Range<u64> {
        self.addresses(&(0..ENTRIES))
    }

    #[inline]
    pub fn index(&self, address: u64) -> usize {
        (address >> self.shift) as usize % ENTRIES
    }

    /// The addresses that some entries cover.
    #[inline]
    pub fn addresses(&self, indices: &Range<usize>) -> Range<u64> {
        self.base + ((indices.start as u64) << self.shift)..self.base + ((indices.end as u64) << self.shift)
    }

    /// The entries that a range touches.
    #[inline]
    pub fn indices(&self, range: &Range<u64>) -> Range<usize> {
        let own = self.range();
        let (start, end) = (range.start.max(own.start), range.end.min(own.end));
        if start < end { self.index(start)..self.index(end - 1) + 1 } else { 0..0 }
    }

    #[inline]
    pub fn has_one_copy(&self) -> bool {
        self.state.only_copy.get().is_some()
    }

    #[inline]
    pub fn is_held_by(&self, replica: usize) -> bool {
        self.state.holders.get() >> replica & 1 != 0
    }

    /// The holder whose copy `replica` sees.
    #[inline]
    pub fn holder_for(&self, replica: usize) -> usize {
        if self.is_held_by(replica) { replica } else { self.state.home.get().into() }
    }

    /// The physical address of a holder's copy.
    #[inline]
    pub fn copy(&self, holder: usize) -> u64 {
        self.copies[holder].load(Ordering::Relaxed)
    }

    #[inline]
    pub fn side(&self) -> Option<&tutti_paging::Table> {
        // SAFETY: a side block is freed only with its table.
        unsafe { self.side.load(Ordering::Acquire).as_ref() }
    }

    /// Gives the table a side block, from the node of its present home.
    pub fn set_side(&self, block: NonNull<tutti_paging::Table>) {
        self.state.side_replica.set(self.state.home.get());
        self.side.store(block.as_ptr(), Ordering::Release);
    }

    #[inline]
    fn side_word(&self, index: usize) -> u64 {
        self.side().map_or(0, |side| side.0[index].load(Ordering::Acquire))
    }

    /// The table under an entry, if it has one.
    ///
    /// # Safety
    /// The result may be used only while this table is locked, or inside the grace section that found it.
    #[inline]
    pub unsafe fn child<'t>(&self, index: usize) -> Option<&'t Self> {
        let word = self.side_word(index);
        // SAFETY: a child is unlinked under its parent's lock, and freed a grace period after that.
        (word & CHILD != 0).then(|| unsafe { &*((word - CHILD) as *const Self) })
    }

    #[inline]
    pub fn has_child(&self, index: usize) -> bool {
        self.side_word(index) & CHILD != 0
    }

    /// The note of an entry that has no child.
    #[inline]
    pub fn note(&self, index: usize) -> Note {
        Note(self.side_word(index))
    }

    /// Gives an entry a note, in place of a note or a child. Only [`Note::NONE`] needs no side block.
    #[inline]
    pub fn set_note(&self, index: usize, note: Note) {
        self.state.tally.set(None);
        if note != Note::NONE {
            self.state.noted.insert(&(index..index + 1));
        }
        match self.side() {
            Some(side) => side.0[index].store(note.0, Ordering::Release),
            None => assert!(note == Note::NONE),
        }
    }

    /// The same for several entries.
    #[inline]
    pub fn set_notes(&self, indices: Range<usize>, note: Note) {
        self.state.tally.set(None);
        if note != Note::NONE {
            self.state.noted.insert(&indices);
        }
        match self.side() {
            Some(side) => side.0[indices].iter().for_each(|word| word.store(note.0, Ordering::Release)),
            None => assert!(note == Note::NONE),
        }
    }

    /// Shows `visit` each run of entries that have one note, and each entry that has a child. It may change those.
    #[inline(always)]
    pub fn for_each_note(&self, indices: Range<usize>, mut visit: impl FnMut(Range<usize>, Note)) {
        let Some(side) = self.side() else { return };
        for Range { mut start, end } in self.state.noted.within(indices) {
            while start < end {
                let first = side.0[start].load(Ordering::Relaxed);
                let next = start + 1 + leading(&side.0[start + 1..end], first);
                if first != 0 {
                    visit(start..next, Note(first));
                }
                start = next;
            }
        }
    }

    /// Shows `visit` the index of each of some entries that has a child.
    #[inline(always)]
    pub fn for_each_parent_entry(&self, indices: Range<usize>, mut visit: impl FnMut(usize)) {
        let Some(side) = self.side() else { return };
        for run in self.state.noted.within(indices) {
            for index in run {
                if side.0[index % ENTRIES].load(Ordering::Relaxed) & CHILD != 0 {
                    visit(index);
                }
            }
        }
    }

    /// The first of them.
    #[inline]
    pub fn first_parent_entry(&self, indices: Range<usize>) -> Option<usize> {
        self.state.noted.within(indices).find_map(|mut run| run.find(|&index| self.has_child(index)))
    }

    /// Notes that some entries get this leaf.
    #[inline(always)]
    pub fn expect(&self, indices: &Range<usize>, leaf: Leaf) {
        if leaf.frame().is_some() || leaf.attributes().is_some_and(|attributes| attributes.is_borrowed()) {
            self.state.filled.insert(indices);
        }
    }

    /// Lets walks find a child.
    pub fn set_child(&self, index: usize, child: &Self) {
        self.set_note(index, Note(ptr::from_ref(child) as u64 + CHILD));
    }
}

/// The entries of a directory that a fault has found empty, and that have not been written since. Further faults
/// there take no lock, which all cores would meet on. Only the holder of the lock changes this.
pub struct Holes(Box<[AtomicU64]>);

impl Holes {
    #[inline]
    pub fn contains(&self, index: usize) -> bool {
        self.0.get(index / 64).is_some_and(|word| word.load(Ordering::SeqCst) >> (index % 64) & 1 != 0)
    }

    pub fn insert(&self, index: usize) {
        if let Some(word) = self.0.get(index / 64) {
            word.fetch_or(1 << (index % 64), Ordering::SeqCst);
        }
    }

    /// Some entries are about to be written. It may forget their neighbours too.
    #[inline]
    pub fn forget(&self, indices: &Range<usize>) {
        if self.0.is_empty() {
            return;
        }
        for word in &self.0[indices.start / 64..indices.end.div_ceil(64)] {
            if word.load(Ordering::Relaxed) != 0 {
                word.store(0, Ordering::SeqCst);
            }
        }
    }
}

/// A set of cores.
pub struct Sharers {
    words: Box<[Cell<u64>]>,
    count: Cell<u16>,
}

impl Sharers {
    #[inline]
    pub fn contains(&self, core: usize) -> bool {
        self.words.get(core / 64).is_some_and(|word| word.get() >> (core % 64) & 1 != 0)
    }

    pub fn insert(&self, core: usize) {
        self.count.update(|count| count + u16::from(!self.contains(core)));
        self.words[core / 64].update(|word| word | 1 << (core % 64));
    }

    pub fn remove(&self, core: usize) {
        self.count.update(|count| count - u16::from(self.contains(core)));
        self.words[core / 64].update(|word| word & !(1 << (core % 64)));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count.get() == 0
    }

    /// Whether `core` is the one member.
    #[inline]
    pub fn is_only(&self, core: usize) -> bool {
        self.count.get() == 1 && self.contains(core)
    }

    /// Calls `visit` for each member, which it may remove.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (index, word) in self.words.iter().enumerate() {
            for bit in bits(word.get()) {
                visit(index * 64 + bit);
            }
        }
    }
}
