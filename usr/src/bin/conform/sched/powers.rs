//! Capabilities, and what else a thread has of its own or shares. They run only in a guest, as root.

use super::common::*;
use crate::io::tools::{Scratch, c_string, new_pipe, open_path};
use libc::*;
use std::thread;
use tutti_usr::cases::Case;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![
    root_can_do_without_a_capability,
    a_user_can_keep_some,
    the_bounds_only_shrink,
    disk_priorities,
    timer_slack,
    what_threads_share,
    a_users_queues_have_a_limit,
    the_tables_have_limits_and_listings,
];

const DAC_OVERRIDE: u32 = 1;
const DAC_READ_SEARCH: u32 = 2;
const KILL: u32 = 5;
const VERSION: u32 = 0x2008_0522;

/// The low halves of the effective, the permitted and the inheritable set.
fn capabilities() -> [u32; 3] {
    let mut sets = [[0; 3]; 2];
    expect!(call!(SYS_capget, &mut [VERSION, 0], &mut sets), Ok(0));
    sets[0]
}

fn set_capabilities(sets: [u32; 3]) -> Answer {
    call!(SYS_capset, &mut [VERSION, 0], &[sets, [0; 3]])
}

fn control(request: i32, value: u32, third: u32) -> Answer {
    call!(SYS_prctl, request, value, third, 0, 0)
}

fn root_can_do_without_a_capability() {
    in_guest(|| {
        let scratch = Scratch::new();
        let path = scratch.node("closed", S_IFREG, 0).unwrap();
        expect!(call!(SYS_chmod, c_string(&path).as_c_str(), 0), Ok(0));
        let with = |effective: u32| {
            expect!(set_capabilities([effective, u32::MAX, 0]), Ok(0));
            [O_RDONLY, O_WRONLY].map(|flags| open_path(&path, flags).is_ok())
        };
        expect!([0, 1 << DAC_READ_SEARCH].map(with), [[false; 2], [true, false]]);
        expect!((set_policy(0, SCHED_FIFO, 1), call!(SYS_setuid, 7)), (Err(EPERM), Err(EPERM)));
        check!(std::fs::read_to_string("/proc/self/status").unwrap().contains("CapEff:\t0000000000000004\n"));
        expect!(with(1 << DAC_OVERRIDE), [true; 2]);
    });
}

fn a_user_can_keep_some() {
    in_guest(|| {
        let signal_parent = || call!(SYS_kill, call!(SYS_getppid).unwrap(), 0);
        let ambient = |request: i32| control(PR_CAP_AMBIENT, request as u32, KILL);
        expect!((control(PR_SET_KEEPCAPS, 1, 0), call!(SYS_setuid, 1000)), (Ok(0), Ok(0)));
        expect!((capabilities(), signal_parent()), ([0, u32::MAX, 0], Err(EPERM)));
        expect!(ambient(PR_CAP_AMBIENT_RAISE), Err(EPERM));
        expect!((set_capabilities([1 << KILL; 3]), signal_parent()), (Ok(0), Ok(0)));
        expect!([PR_CAP_AMBIENT_RAISE, PR_CAP_AMBIENT_IS_SET].map(ambient), [Ok(0), Ok(1)]);
        expect!(
            [[1, 1 << KILL, 0], [0, 1, 0], [0; 3]].map(set_capabilities),
            [Err(EPERM), Err(EPERM), Ok(0)]
        );
        expect!(ambient(PR_CAP_AMBIENT_IS_SET), Ok(0));
    });
}

fn the_bounds_only_shrink() {
    in_guest(|| {
        expect!([PR_CAPBSET_READ, PR_CAPBSET_DROP].map(|request| control(request, KILL, 0)), [Ok(1), Ok(0)]);
        in_child(|| expect!([KILL, 64].map(|it| control(PR_CAPBSET_READ, it, 0)), [Ok(0), Err(EINVAL)]));
        expect!(set_capabilities([u32::MAX, u32::MAX, 1 << KILL]), Err(EPERM));
        // These bits say, for good, that capabilities do not follow the user.
        expect!([12, 8].map(|bits| control(PR_SET_SECUREBITS, bits, 0)), [Ok(0), Err(EPERM)]);
        expect!((call!(SYS_setuid, 1000), capabilities()[0]), (Ok(0), u32::MAX));
    });
}

fn disk_priorities() {
    in_guest(|| {
        let set = |priority: u32| call!(SYS_ioprio_set, 1, 0, priority);
        expect!([1, 4 << 13, 1 << 13, 2 << 13 | 3].map(set), [Err(EINVAL), Err(EINVAL), Ok(0), Ok(0)]);
        in_child(|| expect!(call!(SYS_ioprio_get, 1, 0), Ok(2 << 13 | 3)));
        expect!([call!(SYS_ioprio_get, 0, 0), call!(SYS_ioprio_get, 3, 4711)], [Err(EINVAL), Err(ESRCH)]);
        expect!([call!(SYS_setuid, 4711), set(1 << 13), set(0)], [Ok(0), Err(EPERM), Ok(0)]);
        expect!(
            [call!(SYS_setpriority, PRIO_PROCESS, 0, 10), call!(SYS_ioprio_get, 3, 4711)],
            [Ok(0), Ok(2 << 13 | 6)]
        );
    });
}

fn timer_slack() {
    let after = |value| control(PR_SET_TIMERSLACK, value, 0).and_then(|_| control(PR_GET_TIMERSLACK, 0, 0));
    in_guest(|| {
        expect!([0, 700].map(after), [Ok(50_000), Ok(700)]);
        in_child(|| expect!([9, 0].map(after), [Ok(9), Ok(700)]));
    });
}

fn what_threads_share() {
    in_guest(|| {
        let (own, [reader, writer]) = (tid(), new_pipe(0));
        let same =
            |kind: u32, other| call!(SYS_kcmp, own, tid(), kind, reader.0, other).map(|order| order == 0);
        let all = || [0, 1, 2, 3, 4].map(|kind| same(kind, reader.0).unwrap());
        in_child(|| expect!(all(), [true, false, false, false, false]));
        thread::scope(|scope| _ = scope.spawn(|| expect!(all(), [true; 5])));
        expect!([same(0, writer.0), same(0, 999), same(99, 0)], [Ok(false), Err(EBADF), Err(EINVAL)]);
    });
}

fn a_users_queues_have_a_limit() {
    in_guest(|| {
        let open = || {
            let queue = call!(SYS_mq_open, c"limited", O_RDWR | O_CREAT, 0o600, 0)?;
            call!(SYS_mq_unlink, c"limited").map(|_| queue)
        };
        expect!(call!(SYS_setrlimit, RLIMIT_MSGQUEUE, &[100_000u64; 2]), Ok(0));
        let first = open().unwrap();
        expect!((open(), call!(SYS_close, first)), (Err(EMFILE), Ok(0)));
        // Linux frees a queue a little after it is closed.
        sleep_until(|| open().is_ok());
    });
}

fn the_tables_have_limits_and_listings() {
    in_guest(|| {
        let limit = "/proc/sys/kernel/msgmni";
        let (before, key) = (std::fs::read(limit).unwrap(), 4711);
        std::fs::write(limit, "1").unwrap();
        let queue = call!(SYS_msgget, key, IPC_CREAT | 0o640).unwrap();
        expect!(call!(SYS_msgget, IPC_PRIVATE, 0), Err(ENOSPC));
        std::fs::write(limit, before).unwrap();
        let set = call!(SYS_semget, key, 3, IPC_CREAT | 0o640).unwrap();
        let segment = call!(SYS_shmget, key, 99, IPC_CREAT | 0o640).unwrap();
        for (name, id, size) in [("msg", queue, 0), ("sem", set, 3), ("shm", segment, 99)] {
            let text = std::fs::read_to_string(format!("/proc/sysvipc/{name}")).unwrap();
            let lines = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split_whitespace())));
            expect!(
                (lines[1][..4].join(" "), lines[1].len()),
                (format!("{key} {id} 640 {size}"), lines[0].len())
            );
        }
        expect!([call!(SYS_msgctl, queue, IPC_RMID, 0), call!(SYS_shmctl, segment, IPC_RMID, 0)], [Ok(0); 2]);
        expect!(call!(SYS_semctl, set, 0, IPC_RMID, 0), Ok(0));
    });
}
