//! The heap itself: its state, the choice between small and large, and reclaiming.

use crate::cache::Registry;
use crate::class::{CLASSES, DEPOT_COUNT, class_of};
use crate::depot::Depot;
use crate::index::Kind;
use crate::large::{Ranges, Spill};
use crate::radix::Radix;
use crate::supply::Spans;
use crate::{Platform, poison};
use core::{alloc::Layout, ptr::NonNull, sync::atomic::AtomicUsize};
use tutti_base::{MAX_NODES, NodeId, SpinLock};

pub struct Node {
    pub depots: [Depot; DEPOT_COUNT],
    pub spans: SpinLock<Spans>,
}

/// The heap of a whole machine.
///
/// As a `GlobalAlloc` or an `Allocator` it serves the running core from that core's node, and from the
/// nearest other when that is full. Before an allocation fails it [reclaims](Self::reclaim) once.
pub struct Heap<P> {
    pub(crate) platform: P,
    pub(crate) nodes: [Node; MAX_NODES],
    pub(crate) index: Radix,
    pub(crate) index_frames: AtomicUsize,
    pub(crate) ranges: SpinLock<Ranges>,
    pub(crate) caches: SpinLock<Registry>,
}

impl<P: Platform> Heap<P> {
    /// A heap that holds no memory yet. Apart from `platform` it is all zeros, so it adds nothing to the
    /// size of a kernel's file.
    pub const fn new(platform: P) -> Self {
        Self {
            platform,
            nodes: [const {
                Node { depots: [const { Depot::new() }; DEPOT_COUNT], spans: SpinLock::new(Spans::new()) }
            }; MAX_NODES],
            index: Radix::new(),
            index_frames: AtomicUsize::new(0),
            ranges: SpinLock::new(Ranges::new()),
            caches: SpinLock::new(Registry::new()),
        }
    }

    /// The surroundings that the heap was made with.
    pub fn platform(&self) -> &P {
        &self.platform
    }

    #[inline]
    pub(crate) fn home(&self) -> NodeId {
        self.platform.with_core(|core| core.node)
    }

    #[inline(always)]
    pub(crate) fn take(&self, layout: Layout) -> Option<NonNull<u8>> {
        let Some(class) = class_of(layout) else {
            return self.allocate_large(
                layout.size(),
                layout.align(),
                Kind::Object,
                self.home(),
                Spill::Allowed,
            );
        };
        let object =
            self.platform.with_core(|core| core.pop(class)).or_else(|| self.allocate_small(class))?;
        Some(self.revive(object, CLASSES[class].shape))
    }

    #[inline]
    pub(crate) fn take_on(&self, node: NodeId, layout: Layout) -> Option<NonNull<u8>> {
        let Some(class) = class_of(layout) else {
            return self.allocate_large(layout.size(), layout.align(), Kind::Object, node, Spill::Never);
        };
        let cached = self.platform.with_core(|core| if core.node == node { core.pop(class) } else { None });
        let object = cached.or_else(|| self.allocate_small_on(node, class))?;
        Some(self.revive(object, CLASSES[class].shape))
    }

    /// # Safety
    /// `object` came from this heap with `layout`, and is no longer used.
    #[inline(always)]
    pub(crate) unsafe fn give(&self, object: NonNull<u8>, layout: Layout) {
        // SAFETY: the layout says which kind the object is.
        unsafe {
            match class_of(layout) {
                None => self.free_large(object),
                Some(class) if poison::ENABLED && self.retire(object, class).is_none() => {}
                Some(class) => self.free_small(object, class),
            }
        }
    }

    #[inline]
    pub(crate) fn or_reclaim<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        attempt().or_else(|| {
            self.reclaim();
            attempt()
        })
    }

    /// Has every core drain its caches, then gives back every frame that holds no live object: empty
    /// slabs, spare frames, and the index's empty tables. Only caches that do not grow by themselves keep
    /// their empty slabs. Waits for other cores.
    #[cold]
    pub fn reclaim(&self) {
        self.platform.call_back(self);
        self.reap();
    }

    /// The second half of [`reclaim`](Self::reclaim), for a kernel that has just drained its cores
    /// itself. Waits for other cores.
    pub fn reap(&self) {
        self.reap_caches();
        for node in &self.nodes {
            for depot in &node.depots {
                let empty = depot.lock().surplus(0);
                self.release_slabs(empty);
            }
            node.spans.lock().release_spare(&self.platform);
        }
        self.recycle_ranges();
        self.prune_index();
    }
}
