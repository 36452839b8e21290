//! The `heap.*` workloads.

mod handed;
mod job;
mod replay;
mod samples;

use crate::{Bench, Error, Subject, Worker};
use allocator_api2::alloc::Allocator;
use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};
use handed::Trays;
pub use job::Job;
use job::Work;
use samples::{OBJECT, Population, Ring, all_allocated};
use tutti_base::{CoreId, SpinLock};
use tutti_heap::{Growth, Heap};

/// The benchmarks that [`run`] runs.
pub const NAMES: &[&str] = &[
    "heap.pair",
    "heap.mixed",
    "heap.mixed-memory",
    "heap.idle-memory",
    "heap.bulk",
    "heap.bulk-1m",
    "heap.random-free",
    "heap.remote-free",
    "heap.remote-free-far",
    "heap.handed-round",
    "heap.replay-build",
    "heap.replay-redis",
    "heap.malloc-pair",
    "heap.cache-pair",
    "heap.large-pair",
    "heap.matrix",
];

/// How many objects the mixed workloads keep: about 20 MB.
const MIXED_LIVE: usize = 10_000;

/// What these workloads need from a kernel.
pub trait Target: Sync {
    /// The kernel's heap.
    fn heap(&self) -> &Heap<impl tutti_heap::Platform + Sync>;
}

/// An allocator's name, and a function that calls [`Job::run`] with it.
pub type Contender<'a> = (&'a str, &'a (dyn Fn(Job<'_>, &mut Worker<'_>) -> Result<(), Error> + Sync));

fn measure<const N: usize>(
    bench: &Bench<'_>,
    name: &str,
    cores: &[CoreId],
    all: [Contender<'_>; N],
    work: Work<'_>,
) {
    let samples = all.map(|(_, run)| move |worker: &mut Worker<'_>| run(Job(work), worker));
    let subjects: [Subject<'_>; N] = core::array::from_fn(|n| (all[n].0, &samples[n] as _));
    bench.measure(name, cores, &subjects);
}

fn sweep<const N: usize>(bench: &Bench<'_>, name: &str, all: [Contender<'_>; N], work: Work<'_>) {
    bench.core_sets().for_each(|cores| measure(bench, name, cores, all, work));
}

/// Runs the workloads that any allocator can, but for those that have a function of their own below.
pub fn compare<const N: usize>(bench: &Bench<'_>, all: [Contender<'_>; N]) {
    sweep(bench, "heap.pair", all, Work::Pairs(OBJECT, bench.scaled(100_000)));
    sweep(
        bench,
        "heap.mixed",
        all,
        Work::Mixed { live: bench.scaled(MIXED_LIVE), steps: bench.scaled(50_000) },
    );
    sweep(bench, "heap.bulk", all, Work::Bulk(bench.scaled(100_000)));
    sweep(bench, "heap.random-free", all, Work::RandomFree(bench.scaled(100_000)));

    let node_of = |core| bench.platform().node_of(core);
    let Some((&first, others)) = bench.core_sets().last().and_then(<[_]>::split_first) else { return };
    let partner = |near| others.iter().copied().find(|&core| (node_of(core) == node_of(first)) == near);
    match partner(true).or(partner(false)) {
        Some(second) => remote_free(bench, "heap.remote-free", [first, second], all),
        None => bench.skip("heap.remote-free", "tutti", 2, Error("it needs two cores")),
    }
    if let Some(second) = partner(false) {
        remote_free(bench, "heap.remote-free-far", [first, second], all);
    }
}

/// Runs the workloads that are closer to what a kernel does than to one pattern.
pub fn compare_lifelike<const N: usize>(bench: &Bench<'_>, all: [Contender<'_>; N]) {
    const HANDED_ROUND: &str = "heap.handed-round";
    for (name, trace) in replay::TRACES {
        sweep(bench, name, all, Work::Replay(trace, bench.scaled(100_000)));
    }
    for cores in bench.core_sets().filter(|cores| cores.len() > 1) {
        match Trays::new(cores.len()) {
            Ok(trays) => {
                measure(bench, HANDED_ROUND, cores, all, Work::HandedRound(bench.scaled(8192), &trays))
            }
            Err(why) => bench.skip(HANDED_ROUND, "tutti", cores.len(), why),
        }
    }
}

/// The first core allocates and the second frees.
pub fn remote_free<const N: usize>(
    bench: &Bench<'_>,
    name: &str,
    cores: [CoreId; 2],
    all: [Contender<'_>; N],
) {
    match Ring::new(bench.platform()) {
        Ok(ring) => measure(bench, name, &cores, all, Work::RemoteFree(bench.scaled(200_000), &ring)),
        Err(why) => bench.skip(name, "tutti", 2, why),
    }
}

/// `heap.bulk` with ten times the objects.
pub fn bulk_million<const N: usize>(bench: &Bench<'_>, all: [Contender<'_>; N]) {
    sweep(bench, "heap.bulk-1m", all, Work::Bulk(bench.scaled(1_000_000)));
}

/// `heap.pair` for allocators that are not told the size when they free.
pub fn malloc_pairs<const N: usize>(bench: &Bench<'_>, all: [Contender<'_>; N]) {
    sweep(bench, "heap.malloc-pair", all, Work::Pairs(OBJECT, bench.scaled(100_000)));
}

/// A heap through `aligned_alloc` and `free`.
pub struct Malloc<'a, P>(pub &'a Heap<P>);

// SAFETY: the heap's functions keep the same promises.
unsafe impl<P: tutti_heap::Platform> GlobalAlloc for Malloc<'_, P> {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.aligned_alloc(layout.align(), layout.size())
    }

    #[inline(never)]
    unsafe fn dealloc(&self, object: *mut u8, _: Layout) {
        // SAFETY: the caller gives the object up.
        unsafe { self.0.free(object) }
    }
}

/// An `Allocator` in the shape that the samples take.
struct Through<A>(A);

// SAFETY: `Allocator` makes the same promises.
unsafe impl<A: Allocator> GlobalAlloc for Through<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.allocate(layout).map_or(ptr::null_mut(), |block| block.as_ptr().cast())
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the object came from `alloc`.
        unsafe { self.0.deallocate(NonNull::new_unchecked(object), layout) }
    }
}

/// Runs the workloads that only Tutti's heap can. `enter` prepares a core to use the heap.
pub fn examine<P: tutti_heap::Platform + Sync>(
    bench: &Bench<'_>,
    heap: &Heap<P>,
    enter: &(dyn Fn(CoreId) + Sync),
) {
    let pairs = Job(Work::Pairs(OBJECT, bench.scaled(100_000)));
    match heap.create_cache("bench", OBJECT, Growth::Automatic) {
        Ok(cache) => bench.sweep(
            "heap.cache-pair",
            &[("tutti", &|worker| {
                enter(worker.core());
                pairs.run(&Through(&cache), worker)
            })],
        ),
        Err(_) => bench.skip("heap.cache-pair", "tutti", 1, Error::OUT_OF_MEMORY),
    }
    let bulk = Job(Work::Bulk(bench.scaled(100_000)));
    bench.matrix("heap.matrix", "tutti", &|worker, node| {
        enter(worker.core());
        bulk.run(&Through(heap.on(node)), worker)
    });
    let memory = |name, unit, count: fn(&Heap<P>) -> Result<f64, Error>| {
        if !bench.selection().includes(name) {
            return;
        }
        let figure: SpinLock<_> = SpinLock::new(Err(Error("no core ran it")));
        bench.platform().run(&bench.cores()[..1], &|_| {
            enter(bench.cores()[0]);
            let result = count(heap);
            *figure.lock() = result;
        });
        match *figure.lock() {
            Ok(figure) => bench.figure(name, "tutti", 1, unit, figure),
            Err(why) => bench.skip(name, "tutti", 1, why),
        }
    };
    memory("heap.mixed-memory", "ratio", peak_ratio);
    memory("heap.idle-memory", "bytes", idle_bytes);
}

/// Prints the heap's counters.
pub fn counters<P: tutti_heap::Platform>(bench: &Bench<'_>, heap: &Heap<P>) {
    let stats = heap.stats();
    let counters = [
        ("held_bytes", stats.held_bytes as u64),
        ("refills", stats.refills),
        ("remote_frees", stats.remote_frees),
        ("lock_waits", stats.lock_waits),
        ("range_flushes", stats.range_flushes),
    ];
    bench.counters("heap", None, None, &counters);
}

/// The most that the heap holds during the mixed workload, over the most that its caller has asked for.
fn peak_ratio<P: tutti_heap::Platform>(heap: &Heap<P>) -> Result<f64, Error> {
    /// Counting takes every lock of the heap.
    const STEPS_PER_COUNT: usize = 250;
    let mut population = Population::new(heap, MIXED_LIVE, 0)?;
    heap.reclaim();
    let (before, mut held, mut live) = (heap.stats().held_bytes, 0, 0);
    for step in 0..10 * MIXED_LIVE {
        if !(if step < MIXED_LIVE { population.replace(step) } else { population.step() }) {
            return Err(Error::OUT_OF_MEMORY);
        }
        if step % STEPS_PER_COUNT == 0 {
            held = held.max(heap.stats().held_bytes.saturating_sub(before));
            live = live.max(population.bytes);
        }
    }
    Ok(held as f64 / live as f64)
}

/// The free objects that a core still has to itself when it has freed all of the mixed workload's.
fn idle_bytes<P: tutti_heap::Platform>(heap: &Heap<P>) -> Result<f64, Error> {
    heap.reclaim();
    let before = heap.stats().live_bytes;
    let mut population = Population::new(heap, MIXED_LIVE, 0)?;
    all_allocated((0..MIXED_LIVE).all(|place| population.replace(place)))?;
    all_allocated((0..MIXED_LIVE).all(|_| population.step()))?;
    drop(population);
    Ok(heap.stats().live_bytes.saturating_sub(before) as f64)
}

pub(super) fn run(bench: &Bench<'_>, target: &impl Target) {
    let heap = target.heap();
    let tutti: Contender<'_> = ("tutti", &|job, worker| job.run(heap, worker));
    compare(bench, [tutti]);
    bulk_million(bench, [tutti]);
    compare_lifelike(bench, [tutti]);
    malloc_pairs(bench, [("tutti", &|job, worker| job.run(&Malloc(heap), worker))]);
    // Not on the host, where it would measure Linux's mprotect.
    sweep(
        bench,
        "heap.large-pair",
        [tutti],
        Work::Pairs(Layout::new::<[u8; 64 << 10]>(), bench.scaled(4096)),
    );
    examine(bench, heap, &|_| {});
    counters(bench, heap);
}
