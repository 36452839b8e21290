//! Takes frames out of a lane.

use super::group::{CUT, DENSE, class_for};
use super::lane::Held;
use crate::{BLOCK_SHIFT, FRAME_SHIFT, WORD_SHIFT};

/// The most blocks that one search refiles, which bounds the time for which it holds the lock.
const MAX_REFILED: usize = 32;

/// What a core asks a pool for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Want {
    /// 4 KiB frames.
    Small,
    /// The same, but a block that would have to be split for them is taken whole.
    SmallOrBlock,
    /// 2 MiB frames.
    Large,
}

/// What it gets.
pub(crate) enum Taken {
    /// So many frames, at least one, at the end of its list.
    Frames(usize),
    /// The block at this address.
    Block(u64),
}

/// How far to go for 4 KiB frames. The last two steps are taken only if those before gave nothing.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Depth {
    /// Blocks that are well over half in use.
    Dense,
    /// Any block that is split already.
    Split,
    /// A whole block.
    Whole,
    /// Blocks at the edges of extents.
    Cut,
}

/// A split block to take frames from.
#[derive(Clone, Copy)]
struct Source {
    group: usize,
    block: u32,
    class: Option<usize>,
    free: u32,
}

impl Held<'_> {
    /// Fills the end of `out`, unless the lane has nothing as far as `depth`.
    pub fn take(&mut self, want: Want, out: &mut [u64], depth: Depth) -> Option<Taken> {
        if want == Want::SmallOrBlock && depth >= Depth::Whole && self.state.split_blocks == 0 {
            let mut block = [0];
            if self.take_large(&mut block) != 0 {
                return Some(Taken::Block(block[0]));
            }
        }
        let count = if want == Want::Large { self.take_large(out) } else { self.take_small(out, depth) };
        (count != 0).then_some(Taken::Frames(count))
    }

    /// Fills the end of `out` with 4 KiB frames from the fullest blocks, and says how many there are.
    fn take_small(&mut self, out: &mut [u64], depth: Depth) -> usize {
        let emptiest = Some(if depth == Depth::Dense { DENSE } else { CUT + 1 });
        let mut room = out.len();
        while room != 0 {
            let source = match self.fullest() {
                Some(source) if source.class >= emptiest => Some(source),
                _ if room < out.len() || depth <= Depth::Split => None,
                cut => self.split_highest().or(cut.filter(|_| depth == Depth::Cut)),
            };
            let Some(source) = source else { break };
            room -= self.take_from(source, &mut out[..room]);
        }
        out.len() - room
    }

    /// Fills the end of `out` with the highest 2 MiB frames, and says how many there are.
    fn take_large(&mut self, out: &mut [u64]) -> usize {
        let mut room = out.len();
        while room != 0
            && let Some(index) = self.lane.whole.highest()
        {
            let group = &self.pool.groups[index];
            let (taken, count) = unpack::<BLOCK_SHIFT>(group.whole.get(), group.base, &mut out[..room]);
            self.remove_whole(index, taken, count as u64);
            room -= count;
        }
        out.len() - room
    }

    /// The fullest split block. Blocks that have become emptier than their class are refiled on the way.
    fn fullest(&mut self) -> Option<Source> {
        let mut best: Option<Source> = None;
        for _ in 0..MAX_REFILED {
            let (filed, index) = self.lane.fullest_group()?;
            let group = &self.pool.groups[index];
            let block = group.classes[filed].get().checked_ilog2()?;
            let free = self.pool.countdown(index, block).free();
            let class = if filed == CUT { CUT } else { class_for(free) };
            let source = Source { group: index, block, class: Some(class), free };
            if class == filed {
                return Some(source);
            }
            self.refile(index, block, Some(filed), Some(class));
            best = best.filter(|best| best.free <= free).or(Some(source));
        }
        best
    }

    fn split_highest(&mut self) -> Option<Source> {
        let group = self.lane.whole.highest()?;
        let block = self.pool.groups[group].whole.get().checked_ilog2()?;
        self.split(group, block);
        Some(Source { group, block, class: None, free: 512 })
    }

    fn take_from(&mut self, source: Source, out: &mut [u64]) -> usize {
        let group = &self.pool.groups[source.group];
        let mut room = out.len();
        for (index, word) in self.pool.bitmap(group, source.block).iter().enumerate().rev() {
            if room == 0 {
                break;
            }
            let base = group.address_of(source.block) + ((index as u64) << WORD_SHIFT);
            let (taken, count) = unpack::<FRAME_SHIFT>(word.get(), base, &mut out[..room]);
            word.set(word.get() & !taken);
            room -= count;
        }
        let count = out.len() - room;
        self.state.free -= count as u64;
        let left = source.free - count as u32;
        self.pool.countdown(source.group, source.block).set_free(left);
        let class = (left != 0).then(|| if source.class == Some(CUT) { CUT } else { class_for(left) });
        self.refile(source.group, source.block, source.class, class);
        count
    }
}

/// Fills the end of `out` with the addresses of the highest of `bits`, each a unit of `1 << SHIFT` bytes from
/// `base` on. Returns the bits that it used and their number.
#[inline]
fn unpack<const SHIFT: u32>(bits: u64, base: u64, out: &mut [u64]) -> (u64, usize) {
    let Some(top) = bits.checked_ilog2() else { return (0, 0) };
    if bits.leading_zeros() + bits.trailing_ones() == 64 {
        // No gaps, as in all memory that was never used: no bit need be searched for.
        let count = out.len().min(top as usize + 1);
        let (lowest, start) = (top as usize + 1 - count, out.len() - count);
        let mut address = base + ((lowest as u64) << SHIFT);
        for slot in &mut out[start..] {
            *slot = address;
            address += 1 << SHIFT;
        }
        return (bits >> lowest << lowest, count);
    }
    let (mut taken, free) = (bits, bits.count_ones() as usize);
    let count = free.min(out.len());
    (count..free).for_each(|_| taken &= taken - 1);
    let (mut left, start) = (taken, out.len() - count);
    for slot in &mut out[start..] {
        *slot = base + (u64::from(left.trailing_zeros()) << SHIFT);
        left &= left - 1;
    }
    (taken, count)
}
