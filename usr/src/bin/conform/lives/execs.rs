//! `execve`. The new program is this one again, as a probe that says what it has been left.

use super::common::*;
use libc::*;
use std::ffi::CStr;
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::sys::{Answer, Word};
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    any_thread_may_call_it,
    what_a_program_inherits,
    a_failure_changes_nothing,
    of_several_threads_one_wins,
    the_exit_signal_becomes_sigchld,
    no_signal_to_the_thread_is_lost,
];

/// The argument that makes this program a probe.
pub const PROBE: &CStr = c"--probe";
pub const SELF: &CStr = c"/proc/self/exe";
/// Where a probe writes, if that is open.
const REPORT: i32 = 40;

pub fn probe() -> ! {
    if let Some(rounds) = std::env::args().nth(2) {
        tally(rounds.parse().expect("a number"));
    }
    let threads = std::fs::read_dir("/proc/self/task").map_or(0, Iterator::count);
    let is_open = [41, 42].map(|descriptor| call!(SYS_fcntl, descriptor, F_GETFD).is_ok());
    let (handlers, has_alarm) = ([SIGHUP, SIGUSR1].map(handler_of), call!(SYS_alarm, 0) != Ok(0));
    let text = format!(
        "ids {:?}, threads {threads}, open {is_open:?}, handlers {handlers:?}, alarm {has_alarm}, mask {:x}, pending {:x}",
        [own_id(), thread_id()],
        mask(),
        pending(),
    );
    _ = call!(SYS_write, REPORT, text.as_bytes(), text.len());
    std::process::exit(0)
}

pub fn probe_arguments() -> [usize; 3] {
    [SELF.word(), PROBE.word(), 0]
}

fn exec_probe() -> Answer {
    call!(SYS_execve, SELF, &probe_arguments(), 0)
}

/// What the probe says that `work` starts in a child, after the ids, which must be that child's.
#[track_caller]
fn report_of(work: impl FnOnce()) -> String {
    let [reader, writer] = new_pipe(O_CLOEXEC);
    let child = start_child(|| {
        call!(SYS_dup2, writer.0, REPORT).expect("dup2");
        work();
    });
    drop(writer);
    let text = reader.text();
    expect!((child_status(child), reader.text()), (0, String::new()));
    text.replace(&format!("ids [{child}, {child}], "), "")
}

const PLAIN: &str = "threads 1, open [false, false], handlers [0, 0], alarm false, mask 0, pending 0";

/// Whatever its surroundings have left to this program.
fn reset() {
    call!(SYS_rt_sigaction, SIGHUP, &[0usize; 4], 0, 8).expect("rt_sigaction");
    block_signals(&[]);
}

fn any_thread_may_call_it() {
    let first_threads: [fn(); 2] = [|| sleep_for_good(), || _ = call!(SYS_exit, 9)];
    for first_thread in first_threads {
        let report = report_of(|| {
            reset();
            thread::spawn(|| cores::spin_until(|| false));
            thread::spawn(|| sleep_for_good());
            // Linux has no such name once the first thread has ended.
            let program = call!(SYS_open, SELF, O_RDONLY | O_CLOEXEC).expect("open");
            thread::spawn(move || call!(SYS_execveat, program, c"", &probe_arguments(), 0, AT_EMPTY_PATH));
            first_thread();
        });
        expect!(report, PLAIN);
    }
}

fn what_a_program_inherits() {
    let report = report_of(|| {
        ignore(SIGHUP);
        handle(SIGUSR1, 0, count);
        block_signals(&[SIGINT, SIGQUIT, SIGALRM]);
        raise_in(own_id(), SIGINT);
        expect!(call!(SYS_tkill, thread_id(), SIGQUIT), Ok(0));
        expect!([call!(SYS_dup3, REPORT, 41, 0), call!(SYS_dup3, REPORT, 42, O_CLOEXEC)], [Ok(41), Ok(42)]);
        // An alarm stays. A POSIX timer goes, with the signal that it has sent.
        let mut timer = 0;
        call!(SYS_timer_create, CLOCK_MONOTONIC, 0, &mut timer).expect("timer_create");
        call!(SYS_timer_settime, timer, 0, &[[0i64, 1_000_000]; 2], 0).expect("timer_settime");
        sleep_until(|| pending() & signal_set(&[SIGALRM]) != 0);
        _ = call!(SYS_alarm, 1000);
        _ = exec_probe();
    });
    expect!(report, "threads 1, open [true, false], handlers [1, 0], alarm true, mask 2006, pending 6");
}

fn a_failure_changes_nothing() {
    let scratch = Scratch::new();
    let text = c_string(&scratch.node("text", S_IFREG | 0o700, 0).expect("mknod"));
    in_child(|| {
        let [reader, writer] = new_pipe(O_CLOEXEC);
        let other = thread::spawn(move || reader.text());
        handle(SIGUSR1, 0, count);
        let (arguments, long) = (probe_arguments(), c_string(&"x".repeat(200_000)));
        let errors = [c"/nothing", c"/tmp", &text].map(|path| call!(SYS_execve, path, &arguments, 0));
        expect!(errors, [Err(ENOENT), Err(EACCES), Err(ENOEXEC)]);
        let errors = [8, long.as_c_str().word()].map(|word| call!(SYS_execve, SELF, &[word, 0], 0));
        expect!(errors, [Err(EFAULT), Err(E2BIG)]);
        writer.send("alive");
        check!(other.join().is_ok_and(|text| text == "alive") && handler_of(SIGUSR1) > SIG_IGN);
    });
}

fn of_several_threads_one_wins() {
    for _ in 0..4 {
        let report = report_of(|| {
            reset();
            let start = std::sync::Barrier::new(3);
            thread::scope(|scope| {
                for _ in 0..3 {
                    scope.spawn(|| (start.wait(), exec_probe()));
                }
            });
        });
        expect!(report, PLAIN);
    }
}

fn the_exit_signal_becomes_sigchld() {
    in_child(|| {
        block_signals(&[SIGCHLD, SIGUSR2]);
        let child = start_on_new_stack(CLONE_VM | CLONE_VFORK | SIGUSR2, || exec_probe().err().unwrap_or(0));
        expect!(wait_id(P_PID, child, WEXITED | __WALL), Ok([SIGCHLD, CLD_EXITED, child, 0]));
        expect!(pending(), signal_set(&[SIGCHLD]));
    });
}

const COUNTED: i32 = 40;

/// Reports how many signals it can take, and begins again so many times. The last waits for another signal first.
fn tally(rounds: u32) -> ! {
    if rounds == 0 {
        _ = call!(SYS_close, REPORT + 1);
        await_signal(&[COUNTED + 1]);
    }
    let take = || call!(SYS_rt_sigtimedwait, &signal_set(&[COUNTED]), 0, &[0i64; 2], 8).ok();
    let line =
        format!("{} ", std::iter::from_fn(take).take(if rounds == 0 { usize::MAX } else { 5000 }).count());
    _ = call!(SYS_write, REPORT, line.as_bytes(), line.len());
    if let Some(next) = rounds.checked_sub(1).map(|left| c_string(&left.to_string())) {
        _ = call!(SYS_execve, SELF, &[SELF.word(), PROBE.word(), next.as_c_str().word(), 0], 0);
    }
    std::process::exit(0)
}

fn no_signal_to_the_thread_is_lost() {
    in_child(|| {
        block_signals(&[COUNTED, COUNTED + 1]);
        let ([reader, writer], [watched, held]) = (new_pipe(O_CLOEXEC), new_pipe(O_CLOEXEC));
        let child = start_child(|| {
            check!(call!(SYS_dup2, writer.0, REPORT).is_ok() && call!(SYS_dup2, held.0, REPORT + 1).is_ok());
            tally(12);
        });
        drop(held);
        let mut sent = 0;
        while watched.events() & POLLHUP == 0 {
            sent += usize::from(call!(SYS_tgkill, child, child, COUNTED).is_ok());
        }
        raise_in(child, COUNTED + 1);
        expect!(child_status(child), 0);
        expect!(reader.text().split_whitespace().flat_map(str::parse::<usize>).sum::<usize>(), sent);
    });
}
