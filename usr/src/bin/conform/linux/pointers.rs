//! Every call that takes a pointer gives `EFAULT` for every kind of bad one.

use libc::*;
use tutti_usr::cases::{Case, fail};
use tutti_usr::memory::*;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![unreadable, unwritable, running_off_the_end, untouched_and_unaligned];

type Call = (&'static str, fn(usize) -> Answer);

/// Calls that read at least 8 bytes.
const READERS: &[Call] = &[
    ("writev", |at| call!(SYS_writev, 2, at, 1)),
    ("poll", |at| call!(SYS_poll, at, 1, 0)),
    ("nanosleep", |at| call!(SYS_nanosleep, at, 0)),
    ("clock_nanosleep", |at| call!(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, at, 0)),
    ("futex timeout", |at| call!(SYS_futex, &0u32, FUTEX_WAIT, 1, at)),
    ("sched_setaffinity", |at| call!(SYS_sched_setaffinity, 0, 128, at)),
    ("rt_sigaction", |at| call!(SYS_rt_sigaction, SIGUSR1, at, 0, 8)),
    ("rt_sigprocmask", |at| call!(SYS_rt_sigprocmask, SIG_BLOCK, at, 0, 8)),
    ("sigaltstack", |at| call!(SYS_sigaltstack, at, 0)),
    ("prlimit64", |at| call!(SYS_prlimit64, 0, RLIMIT_CORE, at, 0)),
];

/// Calls that write at least 8 bytes.
const WRITERS: &[Call] = &[
    ("clock_gettime", |at| call!(SYS_clock_gettime, CLOCK_MONOTONIC, at)),
    ("clock_getres", |at| call!(SYS_clock_getres, CLOCK_MONOTONIC, at)),
    ("gettimeofday", |at| call!(SYS_gettimeofday, at, 0)),
    ("time", |at| call!(SYS_time, at)),
    ("sched_getaffinity", |at| call!(SYS_sched_getaffinity, 0, 128, at)),
    ("fstat", |at| call!(SYS_fstat, 1, at)),
    ("uname", |at| call!(SYS_uname, at)),
    ("sysinfo", |at| call!(SYS_sysinfo, at)),
    ("getrlimit", |at| call!(SYS_getrlimit, RLIMIT_STACK, at)),
    ("prlimit64", |at| call!(SYS_prlimit64, 0, RLIMIT_STACK, 0, at)),
    ("rt_sigaction", |at| call!(SYS_rt_sigaction, SIGUSR1, 0, at, 8)),
    ("rt_sigprocmask", |at| call!(SYS_rt_sigprocmask, SIG_BLOCK, 0, at, 8)),
    ("sigaltstack", |at| call!(SYS_sigaltstack, 0, at)),
];

/// Calls that need less than 8 bytes, or are content with part of what they were offered.
const SHORT_READERS: &[Call] = &[
    ("write", |at| call!(SYS_write, 2, at, 8)),
    ("futex", |at| call!(SYS_futex, at, FUTEX_WAIT | FUTEX_PRIVATE_FLAG, 1)),
    ("open", |at| call!(SYS_open, at, O_RDONLY)),
];
const SHORT_WRITERS: &[Call] = &[
    ("getrandom", |at| call!(SYS_getrandom, at, 8, 0)),
    ("getcpu core", |at| call!(SYS_getcpu, at, 0)),
    ("getcpu node", |at| call!(SYS_getcpu, 0, at)),
];

fn all_fault(calls: &[&[Call]], kind: &str, address: usize) {
    for (name, call) in calls.concat() {
        let answer = call(address);
        if answer != Err(EFAULT) {
            fail(format_args!("{name} gave {answer:?} for {kind}"));
        }
    }
}

fn unreadable() {
    let region = Region::marked(2);
    expect!(protect(region.start, PAGE, PROT_NONE), Ok(0));
    expect!(unmap(region.page(1), PAGE), Ok(0));
    for (kind, address) in [
        ("page 0", 8),
        ("a page with no access", region.start),
        ("an unmapped page", region.page(1)),
        ("the end of the lower half", (1 << 47) - 8),
        ("a non-canonical address", NON_CANONICAL),
        ("the kernel's half", KERNEL + 16 * MIB),
        ("the last word", usize::MAX - 7),
    ] {
        all_fault(&[READERS, SHORT_READERS, WRITERS, SHORT_WRITERS], kind, address);
    }
}

fn unwritable() {
    let region = Region::new(2);
    mark(region.start, 0..1);
    expect!(protect(region.start, region.bytes, PROT_READ), Ok(0));
    all_fault(&[WRITERS, SHORT_WRITERS], "a read-only page", region.start);
    all_fault(&[WRITERS, SHORT_WRITERS], "an untouched read-only page", region.page(1));
    check!(is_marked(region.start, 0..1) && is_zero(region.page(1), PAGE));
}

fn running_off_the_end() {
    let region = Region::new(2);
    expect!(unmap(region.page(1), PAGE), Ok(0));
    all_fault(&[READERS, WRITERS], "a pointer 4 bytes before a hole", region.page(1) - 4);
}

/// These pointers are good, though the kernel faults on both of the pages under them.
fn untouched_and_unaligned() {
    for (name, call) in WRITERS.iter().chain(SHORT_WRITERS) {
        let region = Region::new(2);
        expect!((name, call(region.page(1) - 3).err()), (name, None));
    }
    let region = Region::new(2);
    expect!(call!(SYS_nanosleep, region.page(1) - 3, 0), Ok(0));
}
