//! Tutti's heap on the host, reaching a core's state as the kernel does: by one per-thread pointer.

use crossbeam_utils::CachePadded;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::{Cell, UnsafeCell};
use std::ops::Range;
use std::ptr::{self, NonNull};
use tutti_base::{CoreId, NodeId, PageSize};
use tutti_heap::{CoreHeap, Heap, Misuse, Platform, host::Host};

thread_local! {
    static CORE: Cell<*mut CoreHeap> = const { Cell::new(ptr::null_mut()) };
}

/// [`Host`]'s memory without its lock around each core. The price is that other cores can be neither
/// drained nor waited for, so the heap may be reclaimed only while one thread runs.
pub struct Cores {
    memory: Host,
    cores: Vec<CachePadded<UnsafeCell<CoreHeap>>>,
}

// SAFETY: the harness gives each core to one thread at a time.
unsafe impl Sync for Cores {}

impl Cores {
    /// A heap for cores that lie on `nodes`.
    pub fn heap(nodes: &[NodeId]) -> Box<Heap<Self>> {
        let count = nodes.iter().map(|node| node.0 + 1).max().unwrap_or(1);
        let memory = Host::new(count, 0, nodes.len() * super::BYTES_PER_CORE);
        let core = |&node| CachePadded::new(UnsafeCell::new(CoreHeap::new(node, memory.memory_of(node))));
        Box::new(Heap::new(Self { cores: nodes.iter().map(core).collect(), memory }))
    }

    /// Every thread calls this before it uses the heap.
    pub fn enter(&self, core: CoreId) {
        CORE.set(self.cores[core.index()].get());
    }
}

// SAFETY: the memory is `Host`'s, and no look-up runs beside a reclaim.
unsafe impl Platform for Cores {
    #[inline(always)]
    fn with_core<R>(&self, f: impl FnOnce(&mut CoreHeap) -> R) -> R {
        // SAFETY: the thread has entered a core that is its alone, and the heap never nests these calls.
        f(unsafe { &mut *CORE.get() })
    }

    fn by_distance(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.memory.by_distance(node)
    }

    fn take_frame(&self, node: NodeId, size: PageSize) -> Option<NonNull<u8>> {
        self.memory.take_frame(node, size)
    }

    unsafe fn return_frame(&self, frame: NonNull<u8>, size: PageSize) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.memory.return_frame(frame, size) }
    }

    fn large_range(&self) -> Range<usize> {
        self.memory.large_range()
    }

    unsafe fn map_page(&self, page: usize, node: NodeId) -> bool {
        // SAFETY: the caller's promise is the same.
        unsafe { self.memory.map_page(page, node) }
    }

    unsafe fn unmap_page(&self, page: usize) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.memory.unmap_page(page) }
    }

    fn flush_tlbs(&self) {
        self.memory.flush_tlbs();
    }

    fn call_back(&self, heap: &Heap<Self>) {
        heap.drain();
    }

    fn report(&self, misuse: Misuse, address: usize) {
        panic!("{address:#x}: {misuse}");
    }
}

/// Makes each operation a call, as it is for mimalloc, which is C and cannot be inlined.
pub struct OutOfLine<'a, A>(pub &'a A);

// SAFETY: it only passes calls on.
unsafe impl<A: GlobalAlloc> GlobalAlloc for OutOfLine<'_, A> {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.alloc(layout) }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.dealloc(object, layout) }
    }
}
