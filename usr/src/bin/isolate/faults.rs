//! Every way for a program to fault ends that program alone, with Linux's signal.

use crate::{Role, SURVIVED, ending, without_leak};
use libc::*;
use std::arch::asm;
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::child::End::{self, Exited, Killed};
use tutti_usr::memory::*;
use tutti_usr::{call, cases, cores, expect, sys};

pub const CASES: &[Case] = cases![each_kind, with_threads_on_every_core, far_return];

/// A role that is only instructions.
macro_rules! run {
    ($($line:literal),*) => {
        // SAFETY: the block never returns: either it faults, or it goes on to end the process.
        |_| unsafe {
            asm!($($line,)* "mov eax, {}", "mov edi, {}", "syscall",
                const SYS_exit_group, const SURVIVED, options(noreturn))
        }
    };
}

const SEGV: End = Killed(SIGSEGV);
const LIVES: End = Exited(SURVIVED);

/// Call 39 is `getpid` and call 24 is `sched_yield`.
const FAULTS: &[(End, Role)] = &[
    (SEGV, ("read-null", run!("xor eax, eax", "mov rax, [rax]"))),
    (SEGV, ("jump-to-null", run!("xor eax, eax", "call rax"))),
    (SEGV, ("read-kernel", |_| _ = peek(KERNEL + 16 * MIB))),
    (SEGV, ("write-kernel", |_| poke(KERNEL + 16 * MIB, 0))),
    (SEGV, ("jump-to-kernel", run!("mov rax, 0xffff800001000000", "call rax"))),
    (SEGV, ("read-non-canonical", |_| _ = peek(NON_CANONICAL))),
    (SEGV, ("jump-non-canonical", run!("mov rax, 1 << 62", "jmp rax"))),
    (SEGV, ("read-unmapped", read_unmapped)),
    (SEGV, ("read-forbidden", |_| _ = peek(Region::with(PAGE, PROT_NONE, 0).expect("mmap").start))),
    (
        SEGV,
        ("write-read-only", |_| poke(Region::with(PAGE, PROT_READ, MAP_POPULATE).expect("mmap").start, 1)),
    ),
    (SEGV, ("write-code", run!("mov byte ptr [rip], 0x90", "nop"))),
    (SEGV, ("execute-data", execute_data)),
    (SEGV, ("execute-stack", run!("push 0xc3", "mov rax, rsp", "call rax"))),
    (SEGV, ("overflow-stack", |_| _ = recurse(0))),
    (SEGV, ("overflow-thread-stack", |_| _ = thread::spawn(|| recurse(0)).join())),
    (Killed(SIGILL), ("invalid-opcode", run!("ud2"))),
    (Killed(SIGFPE), ("divide-by-zero", run!("xor ecx, ecx", "div ecx"))),
    (Killed(SIGTRAP), ("breakpoint", run!("int3"))),
    (Killed(SIGTRAP), ("single-step", run!("pushfq", "or qword ptr [rsp], 0x100", "popfq", "nop", "nop"))),
    (
        Killed(SIGTRAP),
        (
            "single-step-a-call",
            run!("mov eax, 39", "pushfq", "or qword ptr [rsp], 0x100", "popfq", "syscall"),
        ),
    ),
    (SEGV, ("halt", run!("hlt"))),
    (SEGV, ("disable-interrupts", run!("cli"))),
    (SEGV, ("read-cr3", run!("mov rax, cr3"))),
    (SEGV, ("read-msr", run!("mov ecx, 0xc0000082", "rdmsr"))),
    (SEGV, ("swap-gs", run!("swapgs"))),
    (SEGV, ("read-port", run!("in al, 0x80"))),
    (SEGV, ("raise-page-fault", run!("int 14"))),
    (SEGV, ("raise-device-interrupt", run!("int 0xf0"))),
    (SEGV, ("bad-data-segment", run!("mov eax, 0x1233", "mov ds, eax"))),
    (SEGV, ("null-stack-segment", run!("xor eax, eax", "mov ss, eax"))),
    (SEGV, ("jump-to-kernel-segment", run!("mov rax, 8 << 32", "push rax", "jmp fword ptr [rsp]"))),
    (
        LIVES,
        (
            "null-segments-in-a-call",
            run!("xor eax, eax", "mov fs, eax", "mov gs, eax", "mov al, 24", "syscall"),
        ),
    ),
    (LIVES, ("non-canonical-stack-in-a-call", run!("mov rsp, 1 << 62", "mov eax, 24", "syscall"))),
    (
        LIVES,
        (
            "kernel-stack-while-interrupted",
            run!("mov rsp, 0xffff800001000000", "mov ecx, 30000000", "2: dec ecx", "jnz 2b"),
        ),
    ),
    (
        LIVES,
        (
            "nested-task-flag-in-a-call",
            run!("pushfq", "or qword ptr [rsp], 0x4000", "popfq", "mov eax, 24", "syscall"),
        ),
    ),
    (LIVES, ("direction-flag-in-a-call", |_| call_with_flag(1 << 10))),
    (LIVES, ("alignment-flag-in-a-call", |_| call_with_flag(1 << 18))),
    (Killed(SIGABRT), ("abort", |_| std::process::abort())),
];

fn read_unmapped(_: usize) {
    let start = Region::marked(1).start;
    peek(start);
}

fn execute_data(_: usize) {
    let data = Region::new(1);
    poke(data.start, 0xc3);
    // SAFETY: the page holds a `ret`.
    unsafe { asm!("call {}", in(reg) data.start) };
}

fn recurse(depth: usize) -> usize {
    let frame = black_box([depth; 256]);
    if black_box(true) { recurse(depth + 1) + black_box(&frame)[0] } else { 0 }
}

/// Takes a page fault and makes a call with a flag set that would derail the kernel's own copying: the
/// direction flag reverses it, and the alignment flag turns SMAP off.
fn call_with_flag(flag: u64) {
    let region = Region::new(3);
    let mut expected = [0u64; 49];
    let after: u64;
    call!(SYS_uname, &mut expected).expect("uname");
    // SAFETY: it writes only to the region, and puts the flags back.
    unsafe {
        asm!(
            "pushfq", "pushfq", "or [rsp], {flag}", "popfq",
            "mov qword ptr [rdi - 8], 0",
            "syscall",
            "pushfq", "pop {flag}", "popfq",
            flag = inout(reg) flag => after,
            inout("rax") SYS_uname => _, in("rdi") region.page(1), out("rcx") _, out("r11") _,
        );
    }
    let copied = (0..expected.len()).all(|index| peek(region.page(1) + 8 * index) == expected[index]);
    if !(copied && is_zero(region.start, PAGE) && after & flag != 0) {
        sys::exit(1);
    }
}

/// Faults that an emulator reports in its own way, or not at all.
const LOOSE: &[(&[End], Role)] = &[
    // QEMU raises a general protection fault where a processor raises a stack fault.
    (&[Killed(SIGBUS), SEGV], ("non-canonical-stack", run!("mov rsp, 1 << 62", "push rax"))),
    // QEMU checks no alignment.
    (
        &[Killed(SIGBUS), LIVES],
        (
            "misaligned-with-check",
            run!("pushfq", "or qword ptr [rsp], 1 << 18", "popfq", "mov rax, [rsp + 1]"),
        ),
    ),
    // QEMU raises no vector exceptions.
    (
        &[Killed(SIGFPE), LIVES],
        ("vector-exception", run!("push 0", "ldmxcsr [rsp]", "xorps xmm0, xmm0", "divss xmm0, xmm0")),
    ),
];

pub fn roles() -> Vec<Role> {
    let single = FAULTS.iter().map(|fault| fault.1).chain(LOOSE.iter().map(|fault| fault.1));
    single.chain([FAR_RETURN, ("fault-among-threads", fault_among_threads)]).collect()
}

fn each_kind() {
    without_leak(|| {
        for (expected, (name, _)) in FAULTS {
            expect!((name, ending(name, 0)), (name, *expected));
        }
        for (allowed, (name, _)) in LOOSE {
            let end = ending(name, 0);
            expect!((name, end, allowed.contains(&end)), (name, end, true));
        }
    });
}

/// One thread faults while the others spin, sleep, fault in pages and make calls, with 16 MiB at stake.
fn fault_among_threads(culprit: usize) {
    let (all, started) = (cores::allowed(), AtomicUsize::new(0));
    let _held = Region::with(16 * MIB, READ_WRITE, MAP_POPULATE).expect("mmap");
    let places: Vec<_> = all.iter().copied().cycle().take(all.len().max(5)).collect();
    cores::on_each(&places, |index| {
        started.fetch_add(1, SeqCst);
        if index == culprit {
            cores::yield_until(|| started.load(SeqCst) == places.len());
            poke(8, 0);
        }
        loop {
            match index % 4 {
                0 => std::hint::spin_loop(),
                1 => drop(Region::marked(20)),
                2 => crate::sleep_for_ever(),
                _ => thread::spawn(|| ()).join().expect("join"),
            }
        }
    });
}

fn with_threads_on_every_core() {
    without_leak(|| (0..5).for_each(|culprit| expect!(ending("fault-among-threads", culprit), SEGV)));
}

const FAR_RETURN: Role = ("return-to-kernel-segment", run!("push 8", "push 0", "retfq"));

/// QEMU before 9.1 reads the stack for this as the kernel would, which SMAP refuses. The kernel then sees a
/// page fault from a program on a page that is mapped, and must not have it tried again for ever.
fn far_return() {
    expect!(ending(FAR_RETURN.0, 0), SEGV);
}
