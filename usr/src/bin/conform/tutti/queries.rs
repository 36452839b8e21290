//! The native calls that only read: topology, resolve and counters. And how `spawn` refuses.

use super::resolve;
use libc::*;
use tutti_abi::{Errno, Node, Scope, number};
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, cores, expect, machine};

pub const CASES: &[Case] =
    cases![topology, resolving, counters_follow_memory, counter_scopes, spawn_refusals, bad_pointers];

fn topology() {
    let nodes = machine::nodes();
    let mut seen = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        let cores = Vec::from_iter((node.first_core..node.first_core + node.cores).map(usize::from));
        check!(cores::on_each(&cores, |_| cores::current().1).iter().all(|found| *found == index as u32));
        check!((0..nodes.len()).all(|other| (node.distances[other] == 10) == (other == index)));
        seen.extend(cores);
    }
    expect!(seen, cores::allowed());
    let mut few = [Node::default(); 2];
    expect!(tutti_abi::topology(&mut few[..1]), Ok(nodes.len()));
    expect!(few, [nodes[0], Node::default()]);
    expect!(tutti_abi::topology(&mut []), Ok(nodes.len()));
}

fn resolving() {
    let region = Region::new(2);
    expect!(resolve(region.start), Err(ENOENT));
    poke(region.start, 1);
    let page = resolve(region.start).expect("resolve");
    expect!((page.physical % 4096, page.page_bytes, page.protection), (0, 4096, READ_WRITE as u32));
    expect!(resolve(region.start + 123).map(|byte| byte.physical), Ok(page.physical + 123));
    expect!(protect(region.start, PAGE, PROT_READ), Ok(0));
    expect!(resolve(region.start).map(|now| (now.physical, now.protection)), Ok((page.physical, 1)));
    expect!(resolve(region.page(1)), Err(ENOENT));
    expect!(advise(region.start, PAGE, MADV_DONTNEED), Ok(0));
    expect!(resolve(region.start), Err(ENOENT));
    expect!(unmap(region.start, PAGE), Ok(0));
    for address in [region.start, KERNEL + 16 * MIB, NON_CANONICAL] {
        expect!(resolve(address), Err(ENOMEM));
    }
    let code = resolve(resolving as *const () as usize);
    expect!(code.map(|page| page.protection as i32), Ok(PROT_READ | PROT_EXEC));
}

fn counters_follow_memory() {
    const PAGES: u64 = 4096;
    let before = machine::counters();
    let region = Region::marked(PAGES as usize);
    let during = machine::counters();
    drop(region);
    let after = machine::counters();
    check!(during.used_bytes >= before.used_bytes + PAGES * 4096);
    check!(during.free_bytes <= before.free_bytes - PAGES * 4096);
    check!(during.page_faults >= before.page_faults + PAGES);
    check!(during.frame_hits > before.frame_hits && during.frame_refills > before.frame_refills);
    check!(during.table_bytes > before.table_bytes);
    check!(after.used_bytes <= during.used_bytes - PAGES * 4096);
    check!(after.table_bytes < during.table_bytes);
}

fn counter_scopes() {
    let (nodes, cores) = (machine::nodes(), cores::allowed());
    for (index, node) in nodes.iter().enumerate() {
        let counters = tutti_abi::counters(Scope::Node(index as u32)).expect("counters");
        check!(counters.free_bytes > 0 && counters.free_bytes + counters.used_bytes <= node.memory_bytes);
    }
    cores::on_each(&cores, |index| {
        let faults = || tutti_abi::counters(Scope::Core(cores[index] as u32)).expect("counters").page_faults;
        let before = faults();
        drop(Region::marked(50));
        check!(faults() >= before + 50);
    });
    expect!(tutti_abi::counters(Scope::Node(nodes.len() as u32)), Err(Errno(EINVAL)));
    expect!(tutti_abi::counters(Scope::Core(cores.len() as u32)), Err(Errno(EINVAL)));
    // A program built for fewer fields gets only those.
    let mut words = [u64::MAX; 3];
    check!(call!(number::COUNTERS, 0, 0, &mut words, 16).is_ok());
    check!(words[1] != u64::MAX && words[2] == u64::MAX);
    expect!(call!(number::COUNTERS, 3, 0, &mut words, 16), Err(EINVAL));
}

fn spawn_refusals() {
    expect!(tutti_abi::spawn(b"no-such-program\0"), Err(Errno(ENOENT)));
    expect!(tutti_abi::spawn(b"conform"), Err(Errno(EINVAL)));
    expect!(tutti_abi::spawn(b""), Err(Errno(EINVAL)));
    expect!(tutti_abi::spawn(&b"conform\0".repeat(20_000)), Err(Errno(E2BIG)));
}

fn bad_pointers() {
    let read_only = Region::with(PAGE, PROT_READ, MAP_POPULATE).expect("mmap");
    for bad in [8, read_only.start, KERNEL + 16 * MIB, NON_CANONICAL] {
        expect!(call!(number::RESOLVE, read_only.start, bad), Err(EFAULT));
        expect!(call!(number::TOPOLOGY, bad, 1), Err(EFAULT));
        expect!(call!(number::COUNTERS, 0, 0, bad, 8), Err(EFAULT));
        expect!(call!(number::DIGESTS, bad, 1), Err(EFAULT));
    }
    expect!(call!(number::SPAWN, KERNEL + 16 * MIB, 8), Err(EFAULT));
}
