//! `clone`, `exit` and the scheduler.

use super::time::{MILLISECOND, span};
use libc::*;
use std::collections::BTreeSet;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::sys::Word;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    identities,
    raw_clone,
    clone_bad_arguments,
    spinners_are_preempted,
    a_sleeper_wakes_beside_a_spinner,
    threads_come_and_go,
];

const THREAD: i32 = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;

fn identities() {
    let process = call!(SYS_getpid);
    expect!(call!(SYS_gettid), process);
    let all_alive = Barrier::new(5);
    let ids = cores::on_each(&[cores::allowed()[0]; 5], |_| {
        all_alive.wait();
        expect!(call!(SYS_getpid), process);
        call!(SYS_gettid)
    });
    expect!(BTreeSet::from_iter(ids.into_iter().chain([process])).len(), 6);
}

/// The new thread notes its stack pointer, its thread pointer's word and its id as it finds it, and exits.
fn raw_clone() {
    let stack = Region::new(1);
    let top = stack.page(1) - 64;
    let (parent_id, child_id, control_block) = (AtomicU32::new(0), AtomicU32::new(u32::MAX), 0xfeed_u64);
    let flags = THREAD | CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_SETTID | CLONE_CHILD_CLEARTID;
    let id: i64;
    // SAFETY: the new thread never leaves this block, and writes only to its stack, which outlives it.
    unsafe {
        std::arch::asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov [rsp], rsp",
            "mov rax, fs:[0]",
            "mov [rsp + 8], rax",
            "mov eax, [r10]",
            "mov [rsp + 16], rax",
            "mov eax, {exit}",
            "mov edi, 3",
            "syscall",
            "2:",
            exit = const SYS_exit,
            inlateout("rax") SYS_clone => id,
            in("rdi") flags.word(), in("rsi") top, in("rdx") &parent_id, in("r10") &child_id,
            in("r8") &control_block,
            out("rcx") _, out("r11") _,
        );
    }
    assert!(id > 0, "clone gave {id}");
    expect!(parent_id.load(SeqCst), id as u32);
    while let value @ 1.. = child_id.load(SeqCst) {
        check!(matches!(call!(SYS_futex, &child_id, FUTEX_WAIT, value), Ok(0) | Err(EAGAIN)));
    }
    expect!([peek(top), peek(top + 8), peek(top + 16)], [top as u64, control_block, id as u64]);
}

fn clone_bad_arguments() {
    let stack = Region::new(1);
    expect!(call!(SYS_clone, THREAD & !CLONE_SIGHAND, stack.page(1)), Err(EINVAL));
    expect!(call!(SYS_clone, THREAD & !CLONE_VM, stack.page(1)), Err(EINVAL));
    expect!(call!(SYS_clone, THREAD | CLONE_SETTLS, stack.page(1), 0, 0, NON_CANONICAL), Err(EPERM));
}

/// Three threads on one core take turns without a call, so each turn needs the timer.
fn spinners_are_preempted() {
    let turn = AtomicUsize::new(0);
    cores::on_each(&[cores::allowed()[0]; 3], |index| {
        for round in 0..4 {
            cores::spin_until(|| turn.load(SeqCst) == round * 3 + index);
            turn.fetch_add(1, SeqCst);
        }
    });
    expect!(turn.load(SeqCst), 12);
}

fn a_sleeper_wakes_beside_a_spinner() {
    let (spinning, woken) = (AtomicBool::new(false), AtomicBool::new(false));
    cores::on_each(&[cores::allowed()[0]; 2], |index| {
        if index == 0 {
            spinning.store(true, SeqCst);
            return cores::spin_until(|| woken.load(SeqCst));
        }
        cores::yield_until(|| spinning.load(SeqCst));
        expect!(call!(SYS_nanosleep, &span(5 * MILLISECOND), 0), Ok(0));
        expect!(call!(SYS_sched_yield), Ok(0));
        woken.store(true, SeqCst);
    });
}

fn threads_come_and_go() {
    let nested = |value: usize| thread::spawn(move || value * 2).join().expect("join");
    let sum: usize = (0..60).map(|value| thread::spawn(move || nested(value)).join().expect("join")).sum();
    expect!(sum, 59 * 60);
}
