//! Each allocation of a call fails in turn. The call succeeds, or fails with nothing half done.

use super::common::*;
use super::execs::{SELF, probe_arguments};
use libc::*;
use std::ffi::CStr;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::failing::{Attempt, sweep};
use tutti_usr::memory::*;
use tutti_usr::sys::Word;
use tutti_usr::{attempt, call, cases, check, expect, sys};

pub const CASES: &[Case] = cases![of_fork, of_threads, of_execve, of_signals, of_wait];

fn lowest_free_descriptor() -> i32 {
    new_eventfd(0, 0).0
}

fn of_fork() {
    in_child(|| {
        let ([shared, ..], free, mut refusals) = (shared_words(), lowest_free_descriptor(), 0);
        // So that the child needs a timer too.
        call!(SYS_setrlimit, RLIMIT_CPU, &[1000u64; 2]).expect("setrlimit");
        sweep(|it| {
            let (own, mut pidfd) = (Region::marked(8), -1);
            shared.store(0, SeqCst);
            match attempt!(it, SYS_clone, CLONE_PIDFD | SIGCHLD, 0, &mut pidfd) {
                Ok(0) => {
                    shared.store(is_marked(own.start, 0..8).into(), SeqCst);
                    own.pages().for_each(increment);
                    sys::exit(0)
                }
                Ok(child) => {
                    expect!((child_status(child as i32), shared.load(SeqCst), Fd(pidfd).0), (0, 1, free))
                }
                Err(errno) => {
                    expect!((errno, wait_id(P_ALL, 0, WEXITED)), (ENOMEM, Err(ECHILD)));
                    refusals += 1;
                }
            }
            check!(is_marked(own.start, 0..8) && lowest_free_descriptor() == free);
            own.pages().for_each(increment);
        });
        check!(refusals > 15);
    });
}

fn of_threads() {
    in_child(|| {
        let flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_CHILD_CLEARTID;
        let allocations = sweep(|it| {
            let running = AtomicU32::new(1);
            match attempt!(it, SYS_clone, flags, 0, 0, &running) {
                Ok(_) => sleep_until(|| running.load(SeqCst) == 0),
                Err(errno) => check!([ENOMEM, EAGAIN].contains(&errno) && running.load(SeqCst) == 1),
            }
        });
        check!(allocations > 1);
    });
}

fn of_execve() {
    sweep_execve(SELF);
    if open_path("/usr/bin/true", O_RDONLY).is_err() {
        return tutti_usr::cases::skip("no dynamic program");
    }
    let scratch = Scratch::new();
    let script = scratch.path("script");
    std::fs::write(&script, "#!/usr/bin/true word").expect("a script");
    std::fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).expect("chmod");
    // So that the host's files are in the cache, and every attempt has the same allocations.
    check!(std::process::Command::new(&script).status().is_ok_and(|status| status.success()));
    sweep_execve(&c_string(&script));
}

/// A call that succeeds cannot say whether an allocation failed, so the sweep goes on until many in a row have. The
/// failure then strikes the new program, and a dynamic linker that is refused a mapping exits with 127 or crashes.
fn sweep_execve(program: &CStr) {
    const REFUSED: i32 = 9;
    let long = c_string(&"x".repeat(2 * PAGE));
    let (mut skip, mut refusals, mut successes) = (0, 0, 0);
    while successes < 12 {
        let child = start_child(|| {
            let (own, ends, arguments) = (Region::marked(2), new_pipe(O_CLOEXEC), probe_arguments());
            handle(SIGUSR1, 0, count);
            let answer =
                attempt!(Attempt::after(skip), SYS_execve, program, &arguments, &[(&*long).word(), 0]);
            raise_in(own_id(), SIGUSR1);
            let is_whole =
                is_marked(own.start, 0..2) && ends[1].write("x") == Ok(1) && HANDLED.load(SeqCst) == 1;
            sys::exit(if answer == Err(ENOMEM) && is_whole { REFUSED } else { answer.err().unwrap_or(1) });
        });
        match child_status(child) {
            0 => successes += 1,
            0x7f00 | SIGSEGV if program != SELF => successes += 1,
            status if status == W_EXITCODE(REFUSED, 0) => (refusals, successes) = (refusals + 1, 0),
            status => return expect!((skip, status), (skip, 0)),
        }
        skip += 1;
    }
    check!(refusals > 15);
}

/// Each has a process of its own, whose queue has yet to get its memory.
fn of_signals() {
    let sends: [fn(&mut Attempt, i32) -> sys::Answer; 3] = [
        |it, target| attempt!(it, SYS_kill, target, 40),
        |it, target| attempt!(it, SYS_tgkill, target, target, SIGUSR1),
        |it, target| attempt!(it, SYS_rt_sigqueueinfo, target, 40, &queued(40, 1)),
    ];
    in_child(|| {
        block_signals(&[SIGUSR1, SIGUSR2, 40]);
        for (send_one, may_fail) in sends.into_iter().zip([false, false, true]) {
            let allocations = sweep(|it| {
                let child = start_child(|| sys::exit(await_signal(&[SIGUSR2]) + i32::from(pending() != 0)));
                let answer = send_one(it, child);
                check!(answer == Ok(0) || may_fail && answer == Err(EAGAIN));
                raise_in(child, SIGUSR2);
                expect!(child_status(child), W_EXITCODE(SIGUSR2 + i32::from(answer.is_ok()), 0));
            });
            check!(allocations > 0);
        }
        let free = lowest_free_descriptor();
        let opens: [fn(&mut Attempt) -> sys::Answer; 2] = [
            |it| attempt!(it, SYS_signalfd4, -1, &1u64, 8, 0),
            |it| attempt!(it, SYS_pidfd_open, own_id(), 0),
        ];
        for open in opens {
            check!(
                sweep(|it| check!([Ok(free), Err(ENOMEM)].contains(&Fd::from(open(it)).map(|file| file.0))))
                    > 0
            );
        }
    });
}

/// It never fails, since a parent has nothing else that it could do.
fn of_wait() {
    for skip in 0..3 {
        in_child(|| {
            let child = start_child(|| _ = call!(SYS_poll, 0, 0, 30));
            expect!(attempt!(Attempt::after(skip), SYS_wait4, child, 0, 0, 0), Ok(child as usize));
        });
    }
}
