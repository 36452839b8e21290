//! Maps, shares and unmaps memory on every core, checks what it reads, and prints a table by node.

use std::sync::{Barrier, Mutex};
use std::{io, ptr, slice, thread};
use tutti_abi::{Node, Scope};

const PAGE: usize = 4096;
const LARGE: usize = 2 << 20;
/// Each core maps one large page and this many small ones.
const SMALL_PAGES: usize = 64;
const BYTES: usize = LARGE + SMALL_PAGES * PAGE;

/// What a core has seen.
#[derive(Default)]
struct Tally {
    local_bytes: usize,
    pages_read: usize,
    refusals: usize,
}

fn checked(result: libc::c_int, what: &str) {
    assert!(result == 0, "{what}: {}", io::Error::last_os_error());
}

fn pin(core: usize) {
    // SAFETY: a zeroed set is valid, and the call only reads it.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::CPU_SET(core, &mut set);
        checked(libc::sched_setaffinity(0, size_of_val(&set), &set), "sched_setaffinity");
    }
}

/// The addresses at which a region is stamped and checked: one in each 32 KiB.
fn samples(region: usize) -> impl Iterator<Item = usize> {
    (region..region + BYTES).step_by(8 * PAGE)
}

/// Reserves a region and fills it by touching it, so its frames come from this core's node.
fn make_region() -> usize {
    let (rights, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the mapping is new, and is used only within its length.
    unsafe {
        let region = libc::mmap(ptr::null_mut(), BYTES, rights, flags, -1, 0);
        assert!(region != libc::MAP_FAILED, "mmap: {}", io::Error::last_os_error());
        checked(libc::madvise(region, LARGE, libc::MADV_HUGEPAGE), "madvise");
        for page in slice::from_raw_parts_mut(region.cast::<usize>(), BYTES / 8).chunks_mut(PAGE / 8) {
            assert!(page[0] == 0, "a new page was not zeroed");
            page[0] = !(page.as_ptr() as usize);
        }
        region as usize
    }
}

/// Whether this core can still read `address`. The kernel tries it, through the same TLB, and survives.
fn is_readable(address: usize) -> bool {
    // SAFETY: with no old set to return and an invalid request, the call only reads the new one.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, -1, address, 0, 8) };
    io::Error::last_os_error().raw_os_error() != Some(libc::EFAULT)
}

fn work(core: usize, node: usize, regions: &Mutex<Vec<usize>>, barrier: &Barrier) -> Tally {
    pin(core);
    let (own, mut tally) = (make_region(), Tally::default());
    let is_local =
        |page: &usize| tutti_abi::resolve(*page as *const u8).is_ok_and(|found| found.node as usize == node);
    tally.local_bytes = (own..own + BYTES).step_by(PAGE).filter(is_local).count() * PAGE;
    regions.lock().unwrap().push(own);
    barrier.wait();

    let all = regions.lock().unwrap().clone();
    for address in all.iter().copied().flat_map(samples) {
        // SAFETY: no region is unmapped before the next barrier.
        let value = unsafe { *(address as *const usize) };
        assert!(value == !address, "core {core} read a wrong value at {address:#x}");
        tally.pages_read += 1;
    }
    barrier.wait();

    // SAFETY: from here on only the kernel tries these addresses.
    checked(unsafe { libc::munmap(own as *mut _, BYTES) }, "munmap");
    barrier.wait();
    for address in all.iter().copied().flat_map(samples) {
        assert!(!is_readable(address), "core {core} can still read {address:#x}");
        tally.refusals += 1;
    }
    // A thread that ends may map something where a region was.
    barrier.wait();
    tally
}

/// The cores that have started, each with its node.
fn cores_of(nodes: &[Node]) -> Vec<(usize, usize)> {
    let of_node = |(index, node): (usize, &Node)| {
        (node.first_core..node.first_core + node.cores).map(move |core| (core.into(), index))
    };
    nodes
        .iter()
        .enumerate()
        .flat_map(of_node)
        .filter(|&(core, _)| tutti_abi::counters(Scope::Core(core as u32)).is_ok())
        .collect()
}

fn main() {
    // A failed check on one core would leave the others at a barrier.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    let mut nodes = [Node::default(); 64];
    let Ok(count) = tutti_abi::topology(&mut nodes) else {
        eprintln!("demo: this program needs Tutti's own system calls; start it with ./run.py");
        std::process::exit(2);
    };
    let (nodes, cores) = (&nodes[..count], cores_of(&nodes[..count]));
    let (regions, barrier) = (&Mutex::new(Vec::with_capacity(cores.len())), &Barrier::new(cores.len()));
    let tallies: Vec<Tally> = thread::scope(|scope| {
        let threads: Vec<_> = cores
            .iter()
            .map(|&(core, node)| scope.spawn(move || work(core, node, regions, barrier)))
            .collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });

    let mut digests = [0; 64];
    let replicas = tutti_abi::digests(&mut digests).expect("digests");
    assert!(
        digests[..replicas].iter().all(|&digest| digest == digests[0]),
        "the replicas differ: {digests:x?}"
    );
    let mut digests = digests.into_iter();
    println!("node  cores  memory MiB  mapped KiB  local  pages read  gone after unmap  replica digest");
    for (index, node) in nodes.iter().enumerate() {
        let here =
            || cores.iter().zip(&tallies).filter(|((_, node), _)| *node == index).map(|(_, tally)| tally);
        let sum = |field: fn(&Tally) -> usize| here().map(field).sum::<usize>();
        let (mapped, memory) = (sum(|_| BYTES), node.memory_bytes >> 20);
        let local = (100 * sum(|tally| tally.local_bytes))
            .checked_div(mapped)
            .map_or("-".into(), |share| format!("{share}%"));
        let digest = (node.cores > 0)
            .then(|| digests.next())
            .flatten()
            .map_or("-".into(), |digest| format!("{digest:016x}"));
        let (running, read, gone) =
            (here().count(), sum(|tally| tally.pages_read), sum(|tally| tally.refusals));
        println!(
            "{index:4}  {running:5}  {memory:10}  {:10}  {local:>5}  {read:10}  {gone:16}  {digest}",
            mapped >> 10
        );
    }
    println!("demo: passed");
}
