//! A set of integers that finds its highest member in a few steps, however large it is.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// 64 bits that only the holder of some lock touches. The atomic type makes sharing them safe; the accesses
/// are plain loads and stores.
#[derive(Default)]
pub(crate) struct Word(AtomicU64);

impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, bits: u64) {
        self.0.store(bits, Relaxed);
    }
}

/// A bitmap, followed by a bitmap of its non-zero words, and so on up to a single word.
#[derive(Clone, Copy)]
pub(crate) struct BitTree<'m> {
    words: &'m [Word],
    /// Where each level starts, leaves first.
    starts: [u32; 6],
    levels: usize,
}

/// The number of words in each level, leaves first.
fn level_lengths(keys: usize) -> impl Iterator<Item = usize> {
    core::iter::successors(Some(keys.div_ceil(64).max(1)), |&words| (words > 1).then(|| words.div_ceil(64)))
}

impl<'m> BitTree<'m> {
    /// The words that a set of the integers below `keys` takes.
    pub fn words(keys: usize) -> usize {
        level_lengths(keys).sum()
    }

    /// An empty set in the first of `words`, which are zero, and the words that remain.
    pub fn new(keys: usize, words: &'m [Word]) -> (Self, &'m [Word]) {
        let (words, rest) = words.split_at(Self::words(keys));
        let mut tree = Self { words, starts: [0; 6], levels: 0 };
        let mut start = 0;
        for length in level_lengths(keys) {
            tree.starts[tree.levels] = start;
            tree.levels += 1;
            start += length as u32;
        }
        (tree, rest)
    }

    /// Makes `key` a member or not.
    #[inline]
    pub fn set(&self, mut key: usize, member: bool) {
        for &start in &self.starts[..self.levels] {
            let word = &self.words[start as usize + key / 64];
            let (old, bit) = (word.get(), 1 << (key % 64));
            word.set(if member { old | bit } else { old & !bit });
            if old & !bit != 0 {
                return;
            }
            key /= 64;
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words.last().is_none_or(|root| root.get() == 0)
    }

    #[inline]
    pub fn highest(&self) -> Option<usize> {
        self.starts[..self.levels].iter().rev().try_fold(0, |index, &start| {
            Some(index * 64 + self.words[start as usize + index].get().checked_ilog2()? as usize)
        })
    }

    pub fn contains(&self, key: usize) -> bool {
        self.words[key / 64].get() >> (key % 64) & 1 != 0
    }

    /// The number of members, or `None` if a level disagrees with the one below.
    pub fn checked_len(&self) -> Option<usize> {
        let mut leaves = self.words.len();
        for pair in self.starts[..self.levels].windows(2) {
            let (lower, upper) = (&self.words[pair[0] as usize..pair[1] as usize], pair[1] as usize);
            leaves = leaves.min(self.starts[1] as usize);
            for (index, chunk) in lower.chunks(64).enumerate() {
                let summary = chunk.iter().rev().fold(0, |bits, word| bits << 1 | u64::from(word.get() != 0));
                (self.words[upper + index].get() == summary).then_some(())?;
            }
        }
        Some(self.words[..leaves].iter().map(|word| word.get().count_ones() as usize).sum())
    }
}
