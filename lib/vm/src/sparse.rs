//! An array of words that takes memory only where it is used.

use crate::error::Error;
use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use tutti_base::NodeId;
use tutti_detalloc::NodeAllocator;
use tutti_paging::{ENTRIES, Table};

/// The layout of a table, and of every other block that this crate asks a [`NodeAllocator`] for.
pub const BLOCK: Layout = Layout::new::<Table>();
const BITS: u32 = ENTRIES.ilog2();

/// A block of zeroed words.
pub fn zeroed_block(source: &impl NodeAllocator, node: NodeId) -> Result<NonNull<Table>, Error> {
    let block = source.allocate(node, BLOCK).ok_or(Error::OutOfMemory)?.cast::<Table>();
    // SAFETY: the block is fresh, and has that layout.
    unsafe { block.write_bytes(0, 1) };
    Ok(block)
}

const fn levels(length: u64) -> u32 {
    length.next_power_of_two().ilog2().div_ceil(BITS)
}

/// A radix tree that only grows, so it needs no lock. All words start as 0.
pub struct SparseArray<A: NodeAllocator> {
    pub source: A,
    /// With no levels this is the only word, and otherwise the address of the top block.
    root: AtomicU64,
    levels: u32,
    blocks: AtomicUsize,
}

impl<A: NodeAllocator> SparseArray<A> {
    pub fn new(source: A, length: u64) -> Self {
        Self { source, root: AtomicU64::new(0), levels: levels(length), blocks: AtomicUsize::new(0) }
    }

    /// The blocks that it has allocated.
    pub fn blocks(&self) -> usize {
        self.blocks.load(Ordering::Relaxed)
    }

    #[inline]
    fn below(&self, block: u64) -> Option<&[AtomicU64; ENTRIES]> {
        // SAFETY: a word above the last level is 0 or the address of a block, which lives as long as the array.
        unsafe { (block as *const Table).as_ref() }.map(|block| &block.0)
    }

    /// A word, if it has been [inserted](Self::insert) or lies near one that has.
    #[inline]
    pub fn get(&self, index: u64) -> Option<&AtomicU64> {
        let mut word = &self.root;
        for level in (0..self.levels).rev() {
            word = &self.below(word.load(Ordering::Acquire))?[(index >> (level * BITS)) as usize % ENTRIES];
        }
        Some(word)
    }

    /// The block that holds such a word. `LENGTH` is the array's, so that the walk needs no loop, and is above 1.
    #[inline(always)]
    pub fn block<const LENGTH: u64>(&self, index: u64) -> Option<&[AtomicU64; ENTRIES]> {
        debug_assert_eq!(levels(LENGTH), self.levels);
        let mut block = self.below(self.root.load(Ordering::Acquire))?;
        for level in (1..const { levels(LENGTH) }).rev() {
            block =
                self.below(block[(index >> (level * BITS)) as usize % ENTRIES].load(Ordering::Acquire))?;
        }
        Some(block)
    }

    /// A word. The blocks that it needs come from `node`.
    pub fn insert(&self, index: u64, node: NodeId) -> Result<&AtomicU64, Error> {
        let mut word = &self.root;
        for level in (0..self.levels).rev() {
            let block = match self.below(word.load(Ordering::Acquire)) {
                Some(block) => block,
                None => self.grow(word, node)?,
            };
            word = &block[(index >> (level * BITS)) as usize % ENTRIES];
        }
        Ok(word)
    }

    #[cold]
    fn grow(&self, word: &AtomicU64, node: NodeId) -> Result<&[AtomicU64; ENTRIES], Error> {
        let block = zeroed_block(&self.source, node)?;
        if word.compare_exchange(0, block.as_ptr() as u64, Ordering::AcqRel, Ordering::Acquire).is_ok() {
            self.blocks.fetch_add(1, Ordering::Relaxed);
        } else {
            // SAFETY: another core was first, so nothing has seen this block.
            unsafe { self.source.deallocate(block.cast(), BLOCK) };
        }
        Ok(self.below(word.load(Ordering::Acquire)).expect("a block is there now"))
    }

    /// Shows `look` every word that is not 0.
    pub fn for_each(&self, look: &mut dyn FnMut(u64)) {
        self.visit(&self.root, self.levels, look, &mut |_| ());
    }

    fn visit(&self, word: &AtomicU64, levels: u32, look: &mut dyn FnMut(u64), done: &mut dyn FnMut(u64)) {
        let value = word.load(Ordering::Acquire);
        if levels == 0 {
            if value != 0 {
                look(value);
            }
        } else if let Some(block) = self.below(value) {
            for word in block {
                self.visit(word, levels - 1, look, done);
            }
            done(value);
        }
    }
}

impl<A: NodeAllocator> Drop for SparseArray<A> {
    fn drop(&mut self) {
        self.visit(&self.root, self.levels, &mut |_| (), &mut |block| {
            // SAFETY: the block came from the source, and the visit has finished with it.
            unsafe { self.source.deallocate(NonNull::new_unchecked(block as *mut u8), BLOCK) };
        });
    }
}
