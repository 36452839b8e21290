//! Small objects: from the core's magazine if possible, else from a node's depot.

use crate::class::{CLASS_COUNT, CLASSES, LANES, depot_number, lanes};
use crate::depot::Depot;
use crate::magazine::Outbox;
use crate::slab::Slab;
use crate::{CoreHeap, Heap, Misuse, PAGE, Platform};
use core::ptr::NonNull;
use tutti_base::NodeId;

/// How many empty slabs a depot keeps, so that a lone object that comes and goes does not make a slab.
pub const KEPT_EMPTY: u32 = 1;

impl<P: Platform> Heap<P> {
    #[inline]
    fn depot(&self, node: NodeId, class: usize, lane: u8) -> &Depot {
        &self.nodes[node.index()].depots[depot_number(class, lane)]
    }

    /// The magazine is empty. Tries the core's node, then the others.
    #[cold]
    #[inline(never)]
    pub(crate) fn allocate_small(&self, class: usize) -> Option<NonNull<u8>> {
        let home = self.home();
        self.take_from(home, class).or_else(|| self.allocate_small_anywhere(home, class))
    }

    #[cold]
    fn allocate_small_anywhere(&self, home: NodeId, class: usize) -> Option<NonNull<u8>> {
        self.or_reclaim(|| self.platform.by_distance(home).find_map(|node| self.take_from(node, class)))
    }

    #[inline(never)]
    pub(crate) fn allocate_small_on(&self, node: NodeId, class: usize) -> Option<NonNull<u8>> {
        self.nodes.get(node.index())?;
        self.or_reclaim(|| self.take_from(node, class))
    }

    /// An object from `node`'s slabs, or from a new one. Only the core's own node fills its magazine.
    #[inline]
    fn take_from(&self, node: NodeId, class: usize) -> Option<NonNull<u8>> {
        let mut fresh: Option<Slab> = None;
        loop {
            let object = self.platform.with_core(|core| {
                let lane = core.lane & (lanes(class) - 1);
                let (mut stock, waited) = self.depot(node, class, lane).lock_noting_wait();
                core.lane = core.lane.wrapping_add(waited.into());
                if let Some(slab) = fresh {
                    slab.set_lane(lane);
                    stock.add(slab);
                }
                if core.node == node && CLASSES[class].slots > 0 {
                    core.refill(class, |slots| stock.take_many(slots))
                } else {
                    stock.take_one()
                }
            });
            if object.is_some() {
                return object;
            }
            fresh = self.new_slab(CLASSES[class].shape, class, node);
            if fresh.is_none() {
                return (0..lanes(class)).find_map(|lane| self.depot(node, class, lane).lock().take_one());
            }
        }
    }

    /// # Safety
    /// `object` is of `class`, and is no longer used.
    #[inline(always)]
    pub(crate) unsafe fn free_small(&self, object: NonNull<u8>, class: usize) {
        self.platform.with_core(|core| {
            if !(core.surely_local(object) && core.push(class, object)) {
                // SAFETY: as for this function.
                unsafe { self.free_small_slowly(core, object, class) }
            }
        });
    }

    #[cold]
    #[inline(never)]
    unsafe fn free_small_slowly(&self, core: &mut CoreHeap, object: NonNull<u8>, class: usize) {
        let (shape, slots) = (CLASSES[class].shape, usize::from(CLASSES[class].slots));
        // SAFETY: the object is of this class.
        let slab = unsafe { Slab::around(object, shape.slab_bytes()) };
        let node = if core.surely_local(object) { core.node } else { slab.node() };
        if node != core.node {
            if (core.outbox.node, core.outbox.class) != (node, class) {
                self.send_home(&mut core.outbox);
                (core.outbox.node, core.outbox.class) = (node, class);
            }
            if core.outbox.add(object) {
                self.send_home(&mut core.outbox);
            }
        } else if slots == 0 {
            self.put_one(self.depot(node, class, slab.lane()), slab, object, KEPT_EMPTY);
        } else if !core.push(class, object) {
            core.spill(class, (slots - 1) / 2, |objects| self.put_many(node, class, objects, false));
            core.push(class, object);
        }
    }

    /// Puts `object` back in `slab`, which belongs to `depot`.
    pub(crate) fn put_one(&self, depot: &Depot, slab: Slab, object: NonNull<u8>, keep: u32) {
        let mut stock = depot.lock();
        let Some(change) = slab.put_one(object) else {
            drop(stock);
            return self.platform.report(Misuse::DoubleFree, object.addr().get());
        };
        stock.regained(slab, change);
        let surplus = stock.surplus(keep);
        drop(stock);
        self.release_slabs(surplus);
    }

    fn put_many(&self, node: NodeId, class: usize, objects: &[NonNull<u8>], remote: bool) {
        let shape = CLASSES[class].shape;
        // SAFETY: magazines and outboxes hold only objects of their class.
        let slab_of = |object| unsafe { Slab::around(object, shape.slab_bytes()) };
        // A bit for each object, of which a batch has 64 at most. They are sorted out first, so that each lock
        // is taken once and no slab is looked at after it has been given back.
        let mut by_lane = [0u64; LANES];
        for (index, &object) in objects.iter().enumerate() {
            by_lane[usize::from(slab_of(object).lane()) % LANES] |= 1 << index;
        }
        let mut freed_twice = None;
        for (lane, mut left) in (0..).zip(by_lane).filter(|&(_, members)| members != 0) {
            let mut stock = self.depot(node, class, lane).lock();
            stock.remote_frees += if remote { left.count_ones().into() } else { 0 };
            while left != 0 {
                let object = objects[left.trailing_zeros() as usize];
                left &= left - 1;
                match slab_of(object).put_batched(object, shape) {
                    Some(change) => stock.regained(slab_of(object), change),
                    None => freed_twice = Some(object),
                }
            }
            // Behind a magazine an empty span is seldom missed, and it would pin 2 MiB.
            let surplus = stock.surplus(if shape.slab_bytes() == PAGE { KEPT_EMPTY } else { 0 });
            drop(stock);
            self.release_slabs(surplus);
        }
        if let Some(object) = freed_twice {
            self.platform.report(Misuse::DoubleFree, object.addr().get());
        }
    }

    fn send_home(&self, outbox: &mut Outbox) {
        let (node, class) = (outbox.node, outbox.class);
        let objects = outbox.take();
        if !objects.is_empty() {
            self.put_many(node, class, objects, true);
        }
    }

    /// Sends every object that the running core caches back to its slab. Never waits for another core.
    pub fn drain(&self) {
        self.platform.with_core(|core| {
            let node = core.node;
            for class in 0..CLASS_COUNT {
                core.spill(class, 0, |objects| self.put_many(node, class, objects, false));
            }
            self.send_home(&mut core.outbox);
        });
    }
}
