//! New processes, groups of processes, timers, and signals on their way to a handler.

use super::*;
use crate::io::tools::*;
use crate::lives::{HANDLED, count, handle};
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{attempt, cases};

pub const CASES: &[Case] = cases![sharing, spawning, groups, timers, handlers, waiting_for_signals];

fn sharing() {
    play(|it| {
        let flags = CLONE_FS | CLONE_FILES | CLONE_VFORK | SIGCHLD;
        expect!(call!(SYS_setgroups, 2, &[5u32, 6]), Ok(0));
        match attempt!(it, SYS_clone, flags, 0, 0, 0, 0) {
            Ok(0) => tutti_usr::sys::exit(7),
            child => expect!(child_status(child.expect("clone") as i32), W_EXITCODE(7, 0)),
        }
    });
}

fn spawning() {
    play(|it| {
        let arguments = "conform\0--probe\0";
        let child = attempt!(it, tutti_abi::number::SPAWN, arguments, arguments.len()).expect("spawn");
        expect!((child_status(child as i32), call!(SYS_wait4, -1, 0, 0, 0)), (0, Err(ECHILD)));
    });
}

fn groups() {
    play(|it| {
        let own = call!(SYS_getpid);
        block_signals(&[SIGUSR1]);
        let child = start_child(|| expect!(await_signal(&[SIGUSR1]), SIGUSR1));
        expect!(attempt!(it, SYS_setpgid, child, child), Ok(0));
        expect!(attempt!(it, SYS_setsid), own);
        expect!(attempt!(it, SYS_kill, -child, SIGUSR1), Ok(0));
        expect!(attempt!(it, SYS_waitid, P_PGID, child, &mut [0; 32], WEXITED | WNOWAIT, 0), Ok(0));
        expect!(child_status(child), 0);
    });
}

fn timers() {
    play(|it| {
        let (soon, mut timer) = ([0u64, 0, 0, 1000], -1);
        block_signals(&[SIGALRM]);
        expect!(attempt!(it, SYS_setitimer, ITIMER_REAL, &soon, 0), Ok(0));
        expect!(await_signal(&[SIGALRM]), SIGALRM);
        expect!(attempt!(it, SYS_timer_create, CLOCK_MONOTONIC, 0, &mut timer), Ok(0));
        expect!(attempt!(it, SYS_timer_settime, timer, 0, &soon, 0), Ok(0));
        expect!(await_signal(&[SIGALRM]), SIGALRM);
        expect!(attempt!(it, SYS_setitimer, ITIMER_PROF, &[0u64, 0, 1000, 0], 0), Ok(0));
        expect!(attempt!(it, SYS_setrlimit, RLIMIT_CPU, &[1000u64; 2]), Ok(0));
        expect!(attempt!(it, SYS_nanosleep, &soon[2..], 0), Ok(0));
    });
}

/// The frame goes on a stack that has neither pages nor tables.
fn handlers() {
    play(|it| {
        let stack = map(0x3000_0000_0000, 16 * PAGE, READ_WRITE, 0).expect("mmap");
        expect!(attempt!(it, SYS_sigaltstack, &[stack, 0, 16 * PAGE], 0), Ok(0));
        handle(SIGUSR1, SA_ONSTACK, count);
        expect!(attempt!(it, SYS_kill, std::process::id(), SIGUSR1), Ok(0));
        expect!(HANDLED.load(SeqCst), 1);
    });
}

fn waiting_for_signals() {
    play(|it| {
        let (set, mut info) = (signal_set(&[SIGUSR1]), [0; 32]);
        let file = Fd::from(attempt!(it, SYS_signalfd4, -1, &set, 8, 0)).expect("signalfd4");
        block_signals(&[SIGUSR1]);
        expect!(attempt!(it, SYS_rt_sigtimedwait, &set, 0, &[0u64, 1000], 8), Err(EAGAIN));
        let own = Fd::from(call!(SYS_pidfd_open, std::process::id(), 0)).expect("pidfd_open");
        expect!(attempt!(it, SYS_pidfd_send_signal, own.0, SIGUSR1, 0, 0), Ok(0));
        expect!((attempt!(it, SYS_read, file.0, &mut info, 128), info[0]), (Ok(128), SIGUSR1));
        become_impatient();
        expect!(attempt!(it, SYS_read, file.0, &mut info, 128), Err(EINTR));
        expect!(attempt!(it, SYS_rt_sigsuspend, &set, 8), Err(EINTR));
    });
}
