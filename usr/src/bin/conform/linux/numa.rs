//! Affinity and memory policies, as far as a machine with one node can show them.

use libc::*;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use tutti_usr::cases::{Case, skip};
use tutti_usr::cores::{self, Mask};
use tutti_usr::memory::*;
use tutti_usr::policy::{self, F_ADDR, F_MEMS_ALLOWED, F_NODE};
use tutti_usr::{call, cases, check, expect, machine};

pub const CASES: &[Case] = cases![
    affinity_moves_the_thread,
    affinity_is_inherited,
    affinity_of_another_thread,
    affinity_bad_arguments,
    thread_policy,
    region_policy,
    node_of_an_address,
    policy_bad_arguments,
];

const MASK: usize = size_of::<Mask>();

fn affinity_moves_the_thread() {
    let all = cores::allowed();
    check!(all.contains(&cores::current().0));
    for &core in &all {
        cores::confine(&[core]);
        expect!(cores::current().0, core);
        expect!(cores::allowed(), [core]);
        // SAFETY: it takes no arguments. The C library has ways of its own to find the core.
        expect!(unsafe { sched_getcpu() }, core as i32);
    }
    // Cores that do not exist are ignored.
    expect!(call!(SYS_sched_setaffinity, 0, MASK, &[u64::MAX; 16]), Ok(0));
    check!(!cores::allowed().contains(&1023));
    cores::confine(&all);
    expect!(call!(SYS_getcpu, 0, 0), Ok(0));
}

fn affinity_is_inherited() {
    let all = cores::allowed();
    let last = all[all.len() - 1];
    let inner = || thread::spawn(|| (cores::allowed(), cores::current().0)).join().expect("join");
    expect!(cores::on_each(&[last], |_| inner()), [(vec![last], last)]);
    expect!(cores::allowed(), all);
}

fn affinity_of_another_thread() {
    let (id, seen, stop) = (AtomicUsize::new(0), AtomicUsize::new(usize::MAX), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            id.store(call!(SYS_gettid).expect("gettid"), SeqCst);
            cores::yield_until(|| {
                seen.store(cores::current().0, SeqCst);
                stop.load(SeqCst)
            });
        });
        cores::yield_until(|| id.load(SeqCst) != 0);
        for core in cores::allowed() {
            let mut mask = Mask::default();
            call!(SYS_sched_setaffinity, id.load(SeqCst), MASK, &cores::mask(&[core])).expect("affinity");
            check!(call!(SYS_sched_getaffinity, id.load(SeqCst), MASK, &mut mask).is_ok());
            expect!(mask, cores::mask(&[core]));
            cores::yield_until(|| seen.load(SeqCst) == core);
        }
        stop.store(true, SeqCst);
    });
}

fn affinity_bad_arguments() {
    let mut mask = Mask::default();
    let written = call!(SYS_sched_getaffinity, 0, MASK, &mut mask);
    check!(written.is_ok_and(|bytes| (8..=MASK).contains(&bytes) && bytes % 8 == 0));
    expect!(call!(SYS_sched_getaffinity, 0, 0, &mut mask), Err(EINVAL));
    expect!(call!(SYS_sched_getaffinity, 0, MASK - 1, &mut mask), Err(EINVAL));
    expect!(call!(SYS_sched_getaffinity, i32::MAX, MASK, &mut mask), Err(ESRCH));
    expect!(call!(SYS_sched_setaffinity, i32::MAX, MASK, &mask), Err(ESRCH));
    expect!(call!(SYS_sched_setaffinity, 0, MASK, &Mask::default()), Err(EINVAL));
    expect!(call!(SYS_sched_setaffinity, 0, MASK, &cores::mask(&[1023])), Err(EINVAL));
}

/// Runs a case with the mask of the last node that has memory. Containers often forbid these calls.
fn with_a_node(case: impl FnOnce(u64)) {
    match policy::get(0, F_MEMS_ALLOWED) {
        Err(ENOSYS | EPERM) if !machine::is_tutti() => skip("this Linux has no memory policies"),
        allowed => case(1 << allowed.expect("get_mempolicy").1.ilog2()),
    }
}

fn thread_policy() {
    with_a_node(|node| {
        expect!(policy::get(0, 0), Ok((MPOL_DEFAULT, 0)));
        for mode in [MPOL_BIND, MPOL_PREFERRED, MPOL_INTERLEAVE] {
            expect!(policy::set(mode, node), Ok(0));
            expect!(policy::get(0, 0), Ok((mode, node)));
            // A new thread starts with a copy.
            let inherited = thread::spawn(|| (policy::get(0, 0), policy::set(MPOL_DEFAULT, 0)));
            expect!(inherited.join().expect("join"), (Ok((mode, node)), Ok(0)));
            expect!(policy::get(0, 0), Ok((mode, node)));
        }
        expect!(policy::set(MPOL_LOCAL, 0), Ok(0));
        expect!(call!(SYS_set_mempolicy, MPOL_DEFAULT, 0, 0), Ok(0));
        expect!(policy::get(0, 0), Ok((MPOL_DEFAULT, 0)));
    });
}

fn region_policy() {
    with_a_node(|node| {
        let region = Region::marked(3);
        for mode in [MPOL_BIND, MPOL_PREFERRED, MPOL_INTERLEAVE] {
            expect!(policy::bind(region.page(1), PAGE, mode, node), Ok(0));
            expect!(policy::get(region.page(1) + 99, F_ADDR), Ok((mode, node)));
            expect!(policy::get(region.page(2), F_ADDR), Ok((MPOL_DEFAULT, 0)));
        }
        expect!(protect(region.start, region.bytes, PROT_READ), Ok(0));
        expect!(policy::get(region.page(1), F_ADDR), Ok((MPOL_INTERLEAVE, node)));
        expect!(policy::bind(region.start, region.bytes, MPOL_DEFAULT, 0), Ok(0));
        expect!(policy::get(region.page(1), F_ADDR), Ok((MPOL_DEFAULT, 0)));
        check!(is_marked(region.start, 0..3));
    });
}

fn node_of_an_address() {
    with_a_node(|node| {
        let region = Region::new(2);
        expect!(policy::bind(region.start, region.bytes, MPOL_BIND, node), Ok(0));
        poke(region.start, 1);
        expect!(policy::node_of(region.start), Ok(node.ilog2()));
        // Asking is a touch.
        check!(policy::node_of(region.page(1)).is_ok());
    });
}

fn policy_bad_arguments() {
    with_a_node(|node| {
        let region = Region::new(3);
        expect!(unmap(region.page(1), PAGE), Ok(0));
        for (mode, nodes) in
            [(99, node), (MPOL_BIND, 0), (MPOL_INTERLEAVE, 0), (MPOL_DEFAULT, node), (MPOL_BIND, 1 << 63)]
        {
            expect!((mode, policy::set(mode, nodes)), (mode, Err(EINVAL)));
            expect!((mode, policy::bind(region.start, PAGE, mode, nodes)), (mode, Err(EINVAL)));
        }
        expect!(policy::bind(region.start + 1, PAGE, MPOL_BIND, node), Err(EINVAL));
        expect!(policy::bind(region.start, region.bytes, MPOL_BIND, node), Err(EFAULT));
        expect!(policy::bind(region.start, 0, MPOL_BIND, node), Ok(0));
        expect!(call!(SYS_mbind, region.start, PAGE, MPOL_BIND, &node, 65, 0x100), Err(EINVAL));
        expect!(call!(SYS_mbind, region.start, PAGE, MPOL_BIND, region.page(1), 65, 0), Err(EFAULT));
        expect!(call!(SYS_set_mempolicy, MPOL_BIND, region.page(1), 65), Err(EFAULT));
        expect!(call!(SYS_get_mempolicy, region.page(1), 0, 0, 0, 0), Err(EFAULT));
        expect!(policy::get(region.page(1), F_ADDR), Err(EFAULT));
        expect!(policy::node_of(region.page(1)), Err(EFAULT));
        expect!(policy::get(region.start, 0), Err(EINVAL));
        expect!(policy::get(0, F_NODE), Err(EINVAL));
        expect!(policy::get(0, 0x100), Err(EINVAL));
        expect!(policy::get(region.start, F_ADDR | F_MEMS_ALLOWED), Err(EINVAL));
    });
}
