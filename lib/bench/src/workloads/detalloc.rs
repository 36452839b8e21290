//! The `detalloc.*` workloads: requests for a page table's worth of memory on every replica.

use crate::{Bench, Error, Worker};
use alloc::vec::Vec;
use allocator_api2::alloc::Allocator;
use core::{alloc::Layout, ptr::NonNull};
use tutti_base::{CoreId, NodeId};
use tutti_detalloc::{NodeAllocator, ReplicaAlloc};

/// The benchmarks that [`run`] runs.
pub const NAMES: &[&str] = &[REQUEST, LEAD, FOLLOW, SHARED];

/// One request made and freed by every replica. Each core has a group of its own, as it has a log of its own.
const REQUEST: &str = "detalloc.request";
/// A request by the first replica to reach it, which allocates for all.
const LEAD: &str = "detalloc.lead";
/// A request by a replica that finds the result waiting.
const FOLLOW: &str = "detalloc.follow";
/// A request while every replica of the group makes the same ones, each on a core of its node.
const SHARED: &str = "detalloc.shared";

const TABLE: Layout = Layout::new::<Table>();
/// How far one replica runs ahead of the others.
const BATCH: usize = 256;

#[repr(align(4096))]
struct Table(#[expect(dead_code, reason = "only its layout is used")] u8);

/// Runs the workloads with one replica on each of `nodes`.
pub fn run<A: NodeAllocator + Clone>(bench: &Bench<'_>, source: &A, nodes: &[NodeId]) {
    let count = bench.scaled(32_768);
    let through_group = |worker: &mut Worker<'_>| {
        let replicas = group(source, nodes, 1)?;
        repeat(worker, count, || replicas.iter().try_for_each(|replica| Held::one(replica).map(drop)))
    };
    // The floor: the same blocks, with nothing to make the replicas agree.
    let direct = |worker: &mut Worker<'_>| {
        repeat(worker, count, || {
            nodes.iter().try_for_each(|&node| {
                let block = source.allocate(node, TABLE).ok_or(Error::OUT_OF_MEMORY)?;
                // SAFETY: the block has just come from this source, with this layout.
                unsafe { source.deallocate(core::hint::black_box(block), TABLE) };
                Ok(())
            })
        })
    };
    bench.sweep(REQUEST, &[("tutti", &through_group), ("direct", &direct)]);

    let (first, batches) = (&bench.cores()[..1], count.div_ceil(BATCH));
    for (name, timed) in [(LEAD, 0), (FOLLOW, 1)] {
        let sample = |worker: &mut Worker<'_>| in_turn(worker, &group(source, nodes, BATCH)?, timed, batches);
        bench.measure(name, first, &[("tutti", &sample)]);
    }

    // The first cores of a sweep are one from each node.
    let cores: Option<&[CoreId]> = bench.core_sets().last().and_then(|all| all.get(..nodes.len()));
    let needs = Error("it needs a busy core for each replica");
    match cores.ok_or(needs).and_then(|cores| Ok((cores, group(source, nodes, BATCH)?))) {
        Ok((cores, replicas)) => {
            let sample = |worker: &mut Worker<'_>| {
                (0..batches).try_for_each(|_| timed_batch(worker, &replicas[worker.index()]))
            };
            bench.measure(SHARED, cores, &[("tutti", &sample)]);
        }
        Err(why) => bench.skip(SHARED, "tutti", nodes.len(), why),
    }
}

fn group<A: NodeAllocator + Clone>(
    source: &A,
    nodes: &[NodeId],
    lead: usize,
) -> Result<Vec<ReplicaAlloc<A>>, Error> {
    // Making a group cannot fail gracefully, so first see that there is ample room for one.
    core::hint::black_box(&mut Vec::<[u8; 64]>::new()).try_reserve_exact(nodes.len() * (lead + 64))?;
    Ok(ReplicaAlloc::group(source.clone(), nodes, lead))
}

fn repeat(worker: &mut Worker<'_>, count: usize, once: impl Fn() -> Result<(), Error>) -> Result<(), Error> {
    worker.time(count, || (0..count).try_for_each(|_| once()))??;
    (0..count / 8).try_for_each(|_| worker.probe(&once))
}

/// One core takes each replica through a batch in turn, and times the replica at `timed`.
fn in_turn<A: NodeAllocator>(
    worker: &mut Worker<'_>,
    replicas: &[ReplicaAlloc<A>],
    timed: usize,
    batches: usize,
) -> Result<(), Error> {
    replicas.get(timed).ok_or(Error("it needs two nodes with cores"))?;
    for (position, replica) in (0..batches).flat_map(|_| replicas.iter().enumerate()) {
        if position == timed {
            timed_batch(worker, replica)?;
        } else {
            (0..BATCH).try_for_each(|_| Held::one(replica).map(drop))?;
        }
    }
    Ok(())
}

fn timed_batch<A: NodeAllocator>(worker: &mut Worker<'_>, replica: &ReplicaAlloc<A>) -> Result<(), Error> {
    let mut held = Vec::new();
    held.try_reserve_exact(BATCH)?;
    worker.time(BATCH, || (0..BATCH).try_for_each(|_| Held::one(replica).map(|block| held.push(block))))?
}

/// A block that goes back when dropped.
struct Held<'a, A: NodeAllocator>(&'a ReplicaAlloc<A>, NonNull<u8>);

impl<'a, A: NodeAllocator> Held<'a, A> {
    fn one(replica: &'a ReplicaAlloc<A>) -> Result<Self, Error> {
        replica.allocate(TABLE).map(|block| Self(replica, block.cast())).map_err(|_| Error::OUT_OF_MEMORY)
    }
}

impl<A: NodeAllocator> Drop for Held<'_, A> {
    fn drop(&mut self) {
        // SAFETY: `one` took the block from this replica, with this layout.
        unsafe { self.0.deallocate(self.1, TABLE) };
    }
}
