//! The node-by-node matrices and the counters, which only our allocator has.

use super::Target;
use crate::{Bench, Error, Worker};
use alloc::vec::Vec;
use tutti_base::{NodeId, NodeSet, PageSize, SpinLock};
use tutti_frames::{CoreCounters, Placement, Pool, Request};

/// Frames in one sample of a matrix: 128 MiB, more than most processors' caches hold.
const MATRIX_FRAMES: usize = 1 << 15;

/// The cost of allocating and freeing a 4 KiB frame of each node from each node, without and with zeroing.
pub(super) fn matrices(bench: &Bench<'_>, target: &impl Target) {
    let plain = Request::program(PageSize::Small);
    let most = bench.scaled(MATRIX_FRAMES);
    for (name, request) in [("frames.matrix", plain), ("frames.matrix-zeroed", plain.zeroed())] {
        bench.matrix(name, "tutti", &|worker, to| {
            let count = most.min(target.frames().counters(to, Pool::General).free as usize / 2).max(1);
            cycle(target, worker, request.on(Placement::Bound(NodeSet::of(to))), count)
        });
    }
}

fn cycle(target: &impl Target, worker: &mut Worker<'_>, request: Request, count: usize) -> Result<(), Error> {
    let (mut held, core) = (Vec::new(), worker.core());
    held.try_reserve_exact(count)?;
    worker.time(count, || {
        target.with_frame_cache(core, |cache| {
            held.extend((0..count).map_while(|_| cache.alloc(request).ok()));
            let enough = held.len() == count;
            held.drain(..).for_each(|frame| cache.free(frame));
            if enough { Ok(()) } else { Err(Error::OUT_OF_MEMORY) }
        })
    })?
}

/// Reports the counters of every pool and core.
pub(super) fn counters(bench: &Bench<'_>, target: &impl Target) {
    let platform = bench.platform();
    for node in (0..platform.nodes()).map(|node| NodeId(node as u8)) {
        for (source, pool) in [("frames", Pool::General), ("frames.reserve", Pool::Reserve)] {
            let pool = target.frames().counters(node, pool);
            let values = [
                ("free", pool.free),
                ("used", pool.used),
                ("free_large", pool.free_large),
                ("refills", pool.refills),
                ("remote_frees", pool.remote_frees),
                ("lock_waits", pool.lock_waits),
            ];
            if pool.free + pool.used != 0 {
                bench.counters(source, Some(node), None, &values);
            }
        }
    }
    for &core in bench.cores() {
        // Only a core itself may look into its cache.
        let read: SpinLock<_> = SpinLock::new(CoreCounters::default());
        platform.run(&[core], &|_| *read.lock() = target.with_frame_cache(core, |cache| cache.counters()));
        let cache = *read.lock();
        let values = [
            ("cached", cache.cached),
            ("hits", cache.hits),
            ("refills", cache.refills),
            ("overflows", cache.overflows),
            ("remote_frees", cache.remote_frees),
            ("lock_waits", cache.lock_waits),
        ];
        bench.counters("frames", platform.node_of(core), Some(core), &values);
    }
}
