//! What a parent hears of its children, and groups, sessions and pidfds.

use super::common::*;
use libc::*;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, cores, expect, sys};

pub const CASES: &[Case] = cases![
    a_zombie_stays_until_it_is_taken,
    usage_is_handed_up,
    memory_counts_at_exit_though_nobody_asked,
    sigchld_comes_before_the_wait_ends,
    unwanted_children_leave_no_zombies,
    every_thread_stops_and_continues,
    handlers_end_or_restart_a_wait,
    groups_and_sessions,
    orphans_find_a_subreaper,
    an_orphaned_group_is_hung_up,
    pidfds,
];

fn a_zombie_stays_until_it_is_taken() {
    in_child(|| {
        let [reader, writer] = new_pipe(0);
        let child = start_child(|| sys::exit(reader.text().len() as i32 + 256));
        expect!(
            (call!(SYS_wait4, child, 0, WNOHANG, 0), wait_id(P_ALL, 0, WEXITED | WNOHANG)),
            (Ok(0), Ok([0; 4]))
        );
        expect!(
            (call!(SYS_wait4, child, 0, WEXITED, 0), wait_id(P_ALL, 0, WNOHANG)),
            (Err(EINVAL), Err(EINVAL))
        );
        writer.send("abc");
        expect!(wait_id(P_PID, child, WEXITED | WNOWAIT), Ok([SIGCHLD, CLD_EXITED, child, 3]));
        raise_in(child, SIGKILL);
        expect!(child_status(child), W_EXITCODE(3, 0));
        expect!((call!(SYS_kill, child, 0), call!(SYS_wait4, -1, 0, 0, 0)), (Err(ESRCH), Err(ECHILD)));
    });
}

/// Of a `struct rusage`: the microseconds, the most KiB and the faults.
fn used(usage: [i64; 18]) -> [i64; 3] {
    [(usage[0] + usage[2]) * 1_000_000 + usage[1] + usage[3], usage[4], usage[8]]
}

fn memory_counts_at_exit_though_nobody_asked() {
    let kibibytes_with = |pages| {
        let child = start_child(|| std::mem::forget(Region::marked(pages)));
        let mut usage = [0i64; 18];
        expect!(call!(SYS_wait4, child, 0, 0, &mut usage), Ok(child as _));
        used(usage)[1]
    };
    // Linux's counts lag by some pages.
    check!((6 << 10..10 << 10).contains(&(kibibytes_with(2049) - kibibytes_with(1))));
}

fn usage_is_handed_up() {
    let usage_of = |who: i32| {
        let mut usage = [0i64; 18];
        call!(SYS_getrusage, who, &mut usage).map(|_| used(usage)).expect("getrusage")
    };
    in_child(|| {
        let grandchild = || {
            std::mem::forget(Region::marked(2048));
            cores::spin_until(|| usage_of(RUSAGE_SELF)[0] > 50_000);
        };
        let (child, mut usage) = (start_child(|| in_child(grandchild)), [0i64; 18]);
        expect!(wait_id(P_PID, child, WEXITED | WNOWAIT).map(|_| usage_of(RUSAGE_CHILDREN)), Ok([0; 3]));
        expect!(call!(SYS_wait4, child, 0, 0, &mut usage), Ok(child as usize));
        for [time, peak, faults] in [used(usage), usage_of(RUSAGE_CHILDREN)] {
            check!(time >= 49_000 && (6000..60_000).contains(&peak) && faults >= 4);
        }
    });
}

fn sigchld_comes_before_the_wait_ends() {
    in_child(|| {
        block_signals(&[SIGCHLD]);
        for _ in 0..40 {
            let child = start_child(|| {});
            cores::yield_until(|| call!(SYS_wait4, child, 0, WNOHANG, 0) != Ok(0));
            expect!(take_pending(), Ok([SIGCHLD, CLD_EXITED, child, 0]));
        }
    });
}

fn unwanted_children_leave_no_zombies() {
    in_child(|| {
        ignore(SIGCHLD);
        expect!(call!(SYS_wait4, start_child(|| {}), 0, 0, 0), Err(ECHILD));
        handle(SIGCHLD, SA_NOCLDWAIT | SA_NOCLDSTOP | SA_RESTART, count);
        let child = start_child(|| raise_in(own_id(), SIGSTOP));
        expect!((child_status(child), HANDLED.load(SeqCst)), (W_STOPCODE(SIGSTOP), 0));
        raise_in(child, SIGKILL);
        expect!(call!(SYS_wait4, child, 0, 0, 0), Err(ECHILD));
        sleep_until(|| HANDLED.load(SeqCst) == 1);
    });
}

fn every_thread_stops_and_continues() {
    let [first, second, ..] = shared_words();
    let counts = || [first, second].map(|word| word.load(SeqCst));
    let child = start_child(|| {
        thread::spawn(|| cores::yield_until(|| second.fetch_add(1, SeqCst) == u32::MAX));
        thread::spawn(|| sleep_for_good());
        cores::spin_until(|| first.fetch_add(1, SeqCst) == u32::MAX);
    });
    let mut before = [0; 2];
    for _ in 0..3 {
        sleep_until(|| counts()[0] != before[0] && counts()[1] != before[1]);
        raise_in(child, SIGSTOP);
        expect!(wait_id(P_PID, child, WSTOPPED), Ok([SIGCHLD, CLD_STOPPED, child, SIGSTOP]));
        before = counts();
        thread::sleep(std::time::Duration::from_millis(10));
        expect!((counts(), wait_id(P_PID, child, WSTOPPED | WNOHANG)), (before, Ok([0; 4])));
        raise_in(child, SIGCONT);
        expect!(wait_id(P_PID, child, WCONTINUED), Ok([SIGCHLD, CLD_CONTINUED, child, SIGCONT]));
    }
    // Only `SIGKILL` ends it while it is stopped.
    raise_in(child, SIGSTOP);
    expect!(child_status(child), W_STOPCODE(SIGSTOP));
    raise_in(child, SIGTERM);
    finish_off(child);
}

fn handlers_end_or_restart_a_wait() {
    in_child(|| {
        let ([may_end, ..], parent) = (shared_words(), own_id());
        handle(SIGUSR1, 0, count);
        let child = start_child(|| {
            sleep_until(|| call!(SYS_kill, parent, SIGUSR1).is_err() || may_end.load(SeqCst) == 1);
            for _ in 0..5 {
                raise_in(parent, SIGUSR1);
                _ = call!(SYS_poll, 0, 0, 2);
            }
        });
        expect!(call!(SYS_wait4, child, 0, 0, 0), Err(EINTR));
        handle(SIGUSR1, SA_RESTART, count);
        may_end.store(1, SeqCst);
        expect!(child_status(child), 0);
    });
}

fn groups_and_sessions() {
    let ids = |id: i32| [SYS_getpgid, SYS_getsid].map(|number| call!(number, id).map_or(0, |id| id as i32));
    in_child(|| {
        let (own, [outside, _]) = (own_id(), ids(0));
        let earlier = start_child(|| sleep_for_good());
        expect!([call!(SYS_setsid), call!(SYS_setsid)], [Ok(own as usize), Err(EPERM)]);
        let [leader, member, other] = [(); 3].map(|()| start_child(|| sleep_for_good()));
        expect!([leader, member].map(|id| call!(SYS_setpgid, id, leader)), [Ok(0); 2]);
        expect!([0, member, other].map(ids), [[own, own], [leader, own], [own, own]]);
        let moves = [(own, leader), (earlier, leader), (other, outside), (other, other + 1000)];
        expect!(moves.map(|(id, group)| call!(SYS_setpgid, id, group)), [Err(EPERM); 4]);
        expect!(call!(SYS_getppid).and_then(|parent| call!(SYS_setpgid, parent, 0)), Err(ESRCH));
        raise_in(-leader, SIGTERM);
        let ended =
            [call!(SYS_wait4, -leader, 0, 0, 0), wait_id(P_PGID, leader, WEXITED).map(|it| it[2] as usize)];
        check!([leader, member].iter().all(|&id| ended.contains(&Ok(id as usize))));
        expect!((call!(SYS_wait4, -leader, 0, 0, 0), call!(SYS_kill, -leader, 0)), (Err(ECHILD), Err(ESRCH)));
        [earlier, other].into_iter().for_each(finish_off);
    });
}

fn orphans_find_a_subreaper() {
    in_child(|| {
        let ([orphan, ..], heir) = (shared_words(), own_id());
        expect!(call!(SYS_prctl, PR_SET_CHILD_SUBREAPER, 1), Ok(0));
        block_signals(&[SIGUSR1]);
        in_child(|| {
            start_child(|| {
                expect!(call!(SYS_prctl, PR_SET_PDEATHSIG, SIGUSR1), Ok(0));
                orphan.store(own_id() as u32, SeqCst);
                expect!((await_signal(&[SIGUSR1]), call!(SYS_getppid)), (SIGUSR1, Ok(heir as usize)));
            });
            sleep_until(|| orphan.load(SeqCst) != 0);
        });
        expect!(child_status(orphan.load(SeqCst) as i32), 0);
    });
}

fn an_orphaned_group_is_hung_up() {
    let [reader, writer] = new_pipe(0);
    in_child(|| {
        call!(SYS_setsid).expect("setsid");
        block_signals(&[SIGHUP]);
        let job = start_child(|| {
            call!(SYS_setpgid, 0, 0).expect("setpgid");
            raise_in(own_id(), SIGTSTP);
            // Nobody would continue it a second time, so it does not stop again.
            raise_in(own_id(), SIGTSTP);
            writer.send(await_signal(&[SIGHUP]).to_string());
        });
        expect!(child_status(job), W_STOPCODE(SIGTSTP));
    });
    drop(writer);
    expect!([reader.text(), reader.text()], [SIGHUP.to_string(), String::new()]);
    // The first process of a machine takes the orphan in.
    _ = call!(SYS_wait4, -1, 0, 0, 0);
}

fn pidfds() {
    let [reader, writer] = new_pipe(0);
    let child = start_child(|| sleep_for_good());
    let pidfd = Fd::from(call!(SYS_pidfd_open, child, O_NONBLOCK)).expect("pidfd_open");
    expect!((pidfd.events(), wait_id(P_PIDFD, pidfd.0, WEXITED)), (0, Err(EAGAIN)));
    Fd::from(call!(SYS_pidfd_getfd, pidfd.0, writer.0, 0)).expect("pidfd_getfd").send("taken");
    expect!(reader.text(), "taken");
    let signal = |descriptor: &Fd| call!(SYS_pidfd_send_signal, descriptor.0, SIGTERM, 0, 0);
    let folder = open_path(&format!("/proc/{child}"), O_DIRECTORY).expect("open");
    expect!(call!(SYS_pidfd_send_signal, folder.0, 0, 0, 0), Ok(0));
    let mut entry = pollfd { fd: pidfd.0, events: POLLIN, revents: 0 };
    expect!(woken_by(|| expect!(signal(&pidfd), Ok(0)), || call!(SYS_poll, &mut entry, 1, -1)), Ok(1));
    expect!(wait_id(P_PIDFD, pidfd.0, WEXITED), Ok([SIGCHLD, CLD_KILLED, child, SIGTERM]));
    expect!(signal(&folder), Err(ESRCH));
    expect!(
        [signal(&pidfd), signal(&reader), call!(SYS_pidfd_open, child, 0)],
        [ESRCH, EBADF, ESRCH].map(Err)
    );
}
