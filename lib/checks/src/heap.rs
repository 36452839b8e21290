//! A stress test of the heap, for any number of cores at once.
//!
//! Each core allocates in every way that the heap offers, fills what it gets, and swaps blocks with the
//! others through shared shelves, so most are checked and freed by a core that did not allocate them.
//! Allocations may fail at any time.

use allocator_api2::{alloc::Allocator, vec::Vec};
use core::{alloc::Layout, fmt, ptr::NonNull};
use fastrand::Rng;
use tutti_base::{NodeId, NodeSet, SpinLock};
use tutti_heap::{Cache, CacheError, Growth, Heap, Platform};

const SHELVES: usize = 512;
/// The blocks that a core keeps to itself.
const POCKETS: usize = 64;
const CACHED: Layout = Layout::new::<[u128; 45]>();

/// What went wrong, and at which address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault(pub &'static str, pub usize);

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the block at {:#x} {}", self.1, self.0)
    }
}

/// What one core did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Allocations that succeeded.
    pub allocated: usize,
    /// Allocations that failed.
    pub refused: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Allocator,
    Malloc,
    Cache,
}

struct Block {
    start: NonNull<u8>,
    layout: Layout,
    source: Source,
    fill: u8,
}

// SAFETY: a block owns its memory.
unsafe impl Send for Block {}

impl Block {
    fn fault(&self, what: &'static str) -> Fault {
        Fault(what, self.start.addr().get())
    }

    fn paint(&mut self, fill: u8) {
        self.fill = fill;
        // SAFETY: the block owns that many bytes.
        unsafe { self.start.write_bytes(fill, self.layout.size()) };
    }

    fn check(&self, what: &'static str) -> Result<(), Fault> {
        // SAFETY: the block owns that many bytes, they were written, and any bits are a word.
        let (head, words, tail) = unsafe {
            NonNull::slice_from_raw_parts(self.start, self.layout.size()).as_ref().align_to::<u64>()
        };
        let intact = words.iter().all(|&word| word == u64::from_ne_bytes([self.fill; 8]))
            && head.iter().chain(tail).all(|&byte| byte == self.fill);
        if intact { Ok(()) } else { Err(self.fault(what)) }
    }
}

/// What the cores of one run share.
pub struct Stress<'a, P: Platform> {
    heap: &'a Heap<P>,
    cache: Cache<'a, P>,
    nodes: NodeSet,
    node_at: &'a (dyn Fn(usize) -> Option<NodeId> + Sync),
    /// Too big for a kernel's stack.
    shelves: Vec<SpinLock<Option<Block>>, &'a Heap<P>>,
}

impl<'a, P: Platform> Stress<'a, P> {
    /// `nodes` are those with memory. `node_at` says whose memory is really at a virtual address, or
    /// `None` where it cannot tell.
    pub fn new(
        heap: &'a Heap<P>,
        nodes: NodeSet,
        node_at: &'a (dyn Fn(usize) -> Option<NodeId> + Sync),
    ) -> Result<Self, CacheError> {
        let cache = heap.create_cache("stress", CACHED, Growth::Automatic)?;
        let mut shelves = Vec::new_in(heap);
        shelves.try_reserve_exact(SHELVES).map_err(|_| CacheError::NoMemory)?;
        shelves.resize_with(SHELVES, || SpinLock::new(None));
        Ok(Self { heap, cache, nodes, node_at, shelves })
    }

    /// One core's part; give each a seed of its own. `between` is called after each step with nothing
    /// held: a kernel answers other cores there.
    pub fn run(&self, seed: u64, steps: usize, between: &dyn Fn()) -> Result<Tally, Fault> {
        let (mut random, mut tally) = (Rng::with_seed(seed), Tally::default());
        let mut pockets = [const { None }; POCKETS];
        for _ in 0..steps {
            let pocket = &mut pockets[random.usize(..POCKETS)];
            match (pocket.take(), random.u32(..1000)) {
                (None, _) => {
                    *pocket = self.allocate(&mut random)?;
                    *if pocket.is_some() { &mut tally.allocated } else { &mut tally.refused } += 1;
                }
                (Some(block), 0..400) => {
                    *pocket = self.shelves[random.usize(..SHELVES)].lock().replace(block)
                }
                (Some(block), 400..500) if block.source == Source::Malloc => {
                    *pocket = Some(self.resize(block, &mut random)?);
                }
                (Some(block), 999) => {
                    self.heap.reclaim();
                    *pocket = Some(block);
                }
                (Some(block), _) => self.free(block)?,
            }
            between();
        }
        pockets.into_iter().flatten().try_for_each(|block| self.free(block))?;
        Ok(tally)
    }

    /// Once every `run` has returned: checks and frees what is left. After a `reclaim`, the heap then holds
    /// just the frames that it held after one before the test.
    pub fn finish(mut self) -> Result<(), Fault> {
        for shelf in 0..SHELVES {
            self.shelves[shelf].get_mut().take().map_or(Ok(()), |block| self.free(block))?;
        }
        self.cache.destroy().map_err(|_| Fault("(or any other) is still counted in the named cache", 0))
    }

    fn allocate(&self, random: &mut Rng) -> Result<Option<Block>, Fault> {
        let align = 1 << if random.u8(..32) == 0 { random.u32(..=21) } else { random.u32(..=6) };
        let mut layout = Layout::from_size_align(size(random), align).unwrap_or(CACHED);
        let way = random.u8(..16);
        let node = self.nodes.iter().nth(random.usize(..self.nodes.len().max(1))).filter(|_| way < 4);
        let (source, start) = match (way, node) {
            (0, Some(node)) => (Source::Cache, self.cache.alloc_on(node)),
            (_, Some(node)) => {
                (Source::Allocator, self.heap.on(node).allocate(layout).ok().map(NonNull::cast))
            }
            (4, _) => (Source::Cache, self.cache.alloc()),
            (5, _) => {
                layout = Layout::from_size_align(layout.size(), 16).unwrap_or(layout);
                (Source::Malloc, NonNull::new(self.heap.calloc(layout.size(), 1)))
            }
            (6..9, _) => (Source::Malloc, NonNull::new(self.heap.aligned_alloc(align, layout.size()))),
            _ => (Source::Allocator, self.heap.allocate(layout).ok().map(NonNull::cast)),
        };
        let Some(start) = start else { return Ok(None) };
        let mut block =
            Block { start, layout: if source == Source::Cache { CACHED } else { layout }, source, fill: 0 };
        if !start.addr().get().is_multiple_of(block.layout.align()) {
            return Err(block.fault("is not aligned"));
        }
        if way == 5 {
            block.check("came from calloc and is not zero")?;
        }
        let ends = [0, block.layout.size().saturating_sub(1)].map(|offset| start.addr().get() + offset);
        if node.is_some_and(|node| ends.into_iter().filter_map(self.node_at).any(|real| real != node)) {
            return Err(block.fault("is not on the node that it was bound to"));
        }
        block.paint(random.u8(..));
        Ok(Some(block))
    }

    fn resize(&self, mut block: Block, random: &mut Rng) -> Result<Block, Fault> {
        let layout = |size| Layout::array::<u8>(size).unwrap_or(CACHED);
        let size = size(random);
        // SAFETY: the block came from the malloc family, and takes the new address if there is one.
        if let Some(start) = NonNull::new(unsafe { self.heap.realloc(block.start.as_ptr(), size) }) {
            (block.start, block.layout) = (start, layout(size.min(block.layout.size())));
            block.check("lost its contents in realloc")?;
            block.layout = layout(size);
            block.paint(random.u8(..));
        }
        Ok(block)
    }

    fn free(&self, block: Block) -> Result<(), Fault> {
        block.check("was overwritten")?;
        // SAFETY: the block goes back the way that it came, and is consumed.
        unsafe {
            match block.source {
                Source::Allocator => self.heap.deallocate(block.start, block.layout),
                Source::Malloc => self.heap.free(block.start.as_ptr()),
                Source::Cache => self.cache.free(block.start),
            }
        }
        Ok(())
    }
}

/// Mostly small, as a kernel's sizes are, with every class and some large objects among them.
fn size(random: &mut Rng) -> usize {
    let most = match random.u8(..100) {
        0..60 => 256,
        60..92 => 4 << 10,
        92..98 => 20 << 10,
        _ => 200 << 10,
    };
    random.usize(..=most)
}
