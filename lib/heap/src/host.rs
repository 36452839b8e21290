//! A make-believe NUMA machine in a Linux process, on which threads play the cores.
//!
//! It panics when the heap breaks a rule of [`Platform`], as by mapping a page again before a flush.

extern crate std;

use crate::{CoreHeap, Heap, LARGE_PAGE, Misuse, PAGE, Platform};
use core::cell::Cell;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::vec::Vec;
use tutti_base::{CoreId, NodeId, PageSize, SpinLock};

const LARGE_RANGE: usize = 16 << 30;

std::thread_local! {
    static CORE: Cell<usize> = const { Cell::new(0) };
    static BORROWED: Cell<bool> = const { Cell::new(false) };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Anonymous memory, aligned to 2 MiB.
struct Area {
    mapping: usize,
    range: Range<usize>,
}

impl Area {
    fn new(bytes: usize, protection: i32) -> Self {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping disturbs nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), bytes + LARGE_PAGE, protection, flags, -1, 0) };
        assert!(mapping != libc::MAP_FAILED, "cannot reserve {bytes} bytes of address space");
        let start = mapping.expose_provenance().next_multiple_of(LARGE_PAGE);
        Self { mapping: mapping.addr(), range: start..start + bytes }
    }
}

impl Drop for Area {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        unsafe { libc::munmap(self.mapping as _, self.range.len() + LARGE_PAGE) };
    }
}

/// One node's frames. Those that were split are never joined again.
#[derive(Default)]
struct Frames {
    small: Vec<usize>,
    large: Vec<usize>,
    bytes_in_use: usize,
}

#[derive(Default)]
struct LargePages {
    /// The frame that each mapped page is charged with. Its contents are not in that frame.
    frames: HashMap<usize, usize>,
    unflushed: HashSet<usize>,
}

/// The machine. A thread is core 0 until it calls [`Host::enter`].
pub struct Host {
    memory: Area,
    large: Area,
    node_bytes: usize,
    nodes: Vec<SpinLock<Frames>>,
    /// Locked, so that one thread can drain the core of another that is busy or has ended.
    cores: Vec<Mutex<CoreHeap>>,
    pages: Mutex<LargePages>,
    fragmented: AtomicBool,
    frames_left: AtomicUsize,
    call_backs: AtomicUsize,
    reports: Mutex<Vec<(Misuse, usize)>>,
}

impl Host {
    /// A machine whose nodes lie on a line, with cores numbered node by node.
    ///
    /// # Panics
    /// If the process cannot reserve the address space.
    pub fn new(nodes: u8, cores_per_node: usize, bytes_per_node: usize) -> Self {
        let node_bytes = bytes_per_node.next_multiple_of(LARGE_PAGE);
        let memory = Area::new(usize::from(nodes) * node_bytes, libc::PROT_READ | libc::PROT_WRITE);
        // A kernel's direct map has large pages.
        // SAFETY: advice changes no contents.
        unsafe { libc::madvise(memory.range.start as _, memory.range.len(), libc::MADV_HUGEPAGE) };
        let mut host = Self {
            memory,
            large: Area::new(LARGE_RANGE, libc::PROT_NONE),
            node_bytes,
            nodes: Vec::new(),
            cores: Vec::new(),
            pages: Mutex::default(),
            fragmented: AtomicBool::new(false),
            frames_left: AtomicUsize::new(usize::MAX),
            call_backs: AtomicUsize::new(0),
            reports: Mutex::default(),
        };
        for node in (0..nodes).map(NodeId) {
            let memory = host.memory_of(node);
            let large = memory.clone().step_by(LARGE_PAGE).collect();
            host.nodes.push(SpinLock::new(Frames { large, ..Frames::default() }));
            host.cores.extend((0..cores_per_node).map(|_| Mutex::new(CoreHeap::new(node, memory.clone()))));
        }
        host
    }

    /// Makes the calling thread play `core`.
    pub fn enter(core: CoreId) {
        CORE.set(core.index());
    }

    /// The addresses of `node`'s frames.
    pub fn memory_of(&self, node: NodeId) -> Range<usize> {
        let start = self.memory.range.start + node.index() * self.node_bytes;
        start..start + self.node_bytes
    }

    /// The node whose memory is at `address`, if any is.
    pub fn node_at(&self, address: usize) -> Option<NodeId> {
        let frame = lock(&self.pages).frames.get(&(address & !(PAGE - 1))).copied().unwrap_or(address);
        self.memory
            .range
            .contains(&frame)
            .then(|| NodeId(((frame - self.memory.range.start) / self.node_bytes) as u8))
    }

    /// How much the heap has taken, in 4 KiB frames.
    pub fn frames_in_use(&self) -> usize {
        self.nodes.iter().map(|node| node.lock().bytes_in_use / PAGE).sum()
    }

    /// Whether to refuse all 2 MiB frames.
    pub fn set_fragmented(&self, fragmented: bool) {
        self.fragmented.store(fragmented, Relaxed);
    }

    /// Grants `count` more frames and refuses all after them. `usize::MAX` ends the refusals.
    pub fn fail_after(&self, count: usize) {
        self.frames_left.store(count, Relaxed);
    }

    /// How often the heap has called back the cores' caches.
    pub fn call_backs(&self) -> usize {
        self.call_backs.load(Relaxed)
    }

    /// The misuses reported since the last call.
    pub fn take_reports(&self) -> Vec<(Misuse, usize)> {
        core::mem::take(&mut lock(&self.reports))
    }

    fn protect(page: usize, protection: i32) {
        // SAFETY: the page lies in the large range, which is this machine's own.
        let result = unsafe { libc::mprotect(page as _, PAGE, protection) };
        assert!(result == 0, "mprotect failed: more large objects than vm.max_map_count allows?");
    }
}

// SAFETY: frames come from a private mapping and are handed out once. A flush takes every core's lock, so
// it outlasts the look-ups that the heap makes while it borrows a core.
unsafe impl Platform for Host {
    fn with_core<R>(&self, f: impl FnOnce(&mut CoreHeap) -> R) -> R {
        assert!(!BORROWED.replace(true), "the core is borrowed twice");
        let result = f(&mut lock(&self.cores[CORE.get()]));
        BORROWED.set(false);
        result
    }

    fn by_distance(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let (from, count) = (i32::from(node.0), self.nodes.len() as i32);
        let outwards = (1..count.max(from + 1)).flat_map(move |step| [from - step, from + step]);
        [from].into_iter().chain(outwards).filter(move |n| (0..count).contains(n)).map(|n| NodeId(n as u8))
    }

    fn take_frame(&self, node: NodeId, size: PageSize) -> Option<NonNull<u8>> {
        if self.frames_left.load(Relaxed) != usize::MAX {
            self.frames_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).ok()?;
        }
        let mut frames = self.nodes.get(node.index())?.lock();
        if size == PageSize::Small && frames.small.is_empty() {
            let large = frames.large.pop()?;
            frames.small.extend((large..large + LARGE_PAGE).step_by(PAGE).rev());
        }
        let frame = match size {
            PageSize::Small => frames.small.pop()?,
            PageSize::Large if !self.fragmented.load(Relaxed) => frames.large.pop()?,
            _ => return None,
        };
        frames.bytes_in_use += size.bytes() as usize;
        NonNull::new(ptr::with_exposed_provenance_mut(frame))
    }

    unsafe fn return_frame(&self, frame: NonNull<u8>, size: PageSize) {
        let frame = frame.addr().get();
        assert!(frame.is_multiple_of(size.bytes() as usize), "{frame:#x} is not a frame of that size");
        let mut frames = self.nodes[(frame - self.memory.range.start) / self.node_bytes].lock();
        frames.bytes_in_use -= size.bytes() as usize;
        if size == PageSize::Small { frames.small.push(frame) } else { frames.large.push(frame) }
    }

    #[inline]
    fn large_range(&self) -> Range<usize> {
        self.large.range.clone()
    }

    unsafe fn map_page(&self, page: usize, node: NodeId) -> bool {
        let Some(frame) = self.take_frame(node, PageSize::Small) else { return false };
        let mut pages = lock(&self.pages);
        assert!(self.large.range.contains(&page), "{page:#x} is outside the large range");
        assert!(!pages.unflushed.contains(&page), "{page:#x} is mapped again before a flush");
        assert!(pages.frames.insert(page, frame.addr().get()).is_none(), "{page:#x} is mapped twice");
        Self::protect(page, libc::PROT_READ | libc::PROT_WRITE);
        true
    }

    unsafe fn unmap_page(&self, page: usize) {
        let mut pages = lock(&self.pages);
        let frame = pages.frames.remove(&page).and_then(|frame| NonNull::new(frame as *mut u8));
        pages.unflushed.insert(page);
        Self::protect(page, libc::PROT_NONE);
        // SAFETY: `map_page` took the frame.
        unsafe { self.return_frame(frame.expect("the page is not mapped"), PageSize::Small) };
    }

    fn flush_tlbs(&self) {
        assert!(!BORROWED.get(), "a flush while the core is borrowed");
        lock(&self.pages).unflushed.clear();
        self.cores.iter().for_each(|core| drop(lock(core)));
    }

    fn call_back(&self, heap: &Heap<Self>) {
        self.call_backs.fetch_add(1, Relaxed);
        let caller = CORE.get();
        for core in 0..self.cores.len() {
            CORE.set(core);
            heap.drain();
        }
        CORE.set(caller);
    }

    fn report(&self, misuse: Misuse, address: usize) {
        lock(&self.reports).push((misuse, address));
    }
}
