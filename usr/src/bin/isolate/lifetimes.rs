//! How processes end, and what their parents are told.

use crate::{Role, ending, sleep_for_ever, start, without_leak};
use libc::*;
use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;
use tutti_usr::cases::Case;
use tutti_usr::child::End::{Exited, Killed};
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, child, cores, expect, sys};

pub const CASES: &[Case] =
    cases![statuses, last_thread_ends_the_process, waiting, killing, orphans, memory_is_private];

pub const ROLES: &[Role] = &[
    ("exit", |status| sys::exit(status as i32)),
    ("exit-from-a-thread", |status| _ = thread::spawn(move || sys::exit(status as i32)).join()),
    ("first-thread-leaves", first_thread_leaves),
    ("check-parent", |parent| sys::exit((call!(SYS_getppid) != Ok(parent)).into())),
    ("signal-self", |signal| _ = call!(SYS_kill, std::process::id(), signal)),
    ("block", block),
    ("leave-an-orphan", |_| _ = start("nap", 30)),
    ("nap", |milliseconds| thread::sleep(Duration::from_millis(milliseconds as u64))),
    ("scribble", scribble),
];

fn statuses() {
    for (status, seen) in [(0, 0), (1, 1), (255, 255), (0x1207, 7)] {
        expect!(ending("exit", status), Exited(seen));
    }
    expect!(ending("exit-from-a-thread", 5), Exited(5));
    expect!(ending("check-parent", std::process::id() as usize), Exited(0));
    expect!(ending("signal-self", SIGTERM as usize), Killed(SIGTERM));
}

/// `exit` ends only the caller. The other thread waits until that has happened.
fn first_thread_leaves(_: usize) {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    static ALIVE: AtomicU32 = AtomicU32::new(1);
    call!(SYS_set_tid_address, &ALIVE).expect("set_tid_address");
    thread::spawn(|| {
        while ALIVE.load(SeqCst) == 1 {
            let _ = call!(SYS_futex, &ALIVE, FUTEX_WAIT, 1);
        }
        println!("  the second thread outlives the first");
        call!(SYS_exit, 6)
    });
    let _ = call!(SYS_exit, 6);
}

fn last_thread_ends_the_process() {
    expect!(ending("first-thread-leaves", 0), Exited(6));
}

fn waiting() {
    let blocked = start("block", 0);
    let started: BTreeMap<_, _> =
        (1..=3).map(|status| (start("exit", status), Exited(status as i32))).collect();
    expect!(child::reap(blocked, WNOHANG), Ok(None));
    let reaped: BTreeMap<_, _> = (0..3).filter_map(|_| child::reap(-1, 0).expect("wait4")).collect();
    expect!(&reaped, &started);
    expect!(child::reap(-1, WNOHANG), Ok(None));
    check!(started.keys().all(|id| child::reap(*id, 0) == Err(ECHILD)));
    expect!(child::reap(std::process::id() as i32, 0), Err(ECHILD));
    // Any thread of the parent may wait.
    let waiter = thread::spawn(move || child::wait(blocked));
    child::kill(blocked);
    expect!(waiter.join().expect("join"), Killed(SIGKILL));
    expect!(call!(SYS_wait4, start("exit", 0), KERNEL, 0, 0), Err(EFAULT));
    expect!(child::reap(-1, 0), Err(ECHILD));
}

fn block(how: usize) {
    match how {
        0 => sleep_for_ever(),
        1 => _ = call!(SYS_nanosleep, &[i64::MAX, 0], 0),
        2 => _ = call!(SYS_poll, 0, 0, -1),
        3 => cores::spin_until(|| false),
        _ => _ = cores::on_each(&cores::allowed(), |index| block(index % 4)),
    }
}

/// Each way of being stuck, killed as it starts and after it has had time to get there.
fn killing() {
    without_leak(|| {
        for (how, delay) in (0..5).flat_map(|how| [(how, 0), (how, 100)]) {
            let id = start("block", how);
            thread::sleep(Duration::from_millis(delay));
            child::kill(id);
            expect!((how, child::wait(id)), (how, Killed(SIGKILL)));
            expect!(call!(SYS_kill, id, 0), Err(ESRCH));
        }
    });
}

/// Tutti's audit at shutdown shows whether the orphan's memory came back.
fn orphans() {
    expect!(ending("leave-an-orphan", 0), Exited(crate::SURVIVED));
}

const COMMON_ADDRESS: usize = 0x2000_0000_0000;

/// Uses the same addresses on the same core as its siblings, so that only the switch keeps them apart.
fn scribble(value: usize) {
    cores::confine(&cores::allowed()[..1]);
    let start = map(COMMON_ADDRESS, 16 * PAGE, READ_WRITE, MAP_FIXED_NOREPLACE).expect("mmap");
    let region = Region { start, bytes: 16 * PAGE };
    let mut right = is_zero(start, region.bytes);
    region.pages().for_each(|page| poke(page, value as u64));
    for _ in 0..50 {
        thread::sleep(Duration::from_millis(1));
        right &= region.pages().all(|page| peek(page) == value as u64);
    }
    sys::exit((!right).into())
}

fn memory_is_private() {
    expect!([1, 2, 3, 4].map(|value| start("scribble", value)).map(child::wait), [Exited(0); 4]);
}
