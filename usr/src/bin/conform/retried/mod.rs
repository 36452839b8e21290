//! The failure sweep for calls that need a setting. A scene is a few calls and what they must come to. It is played once
//! for each allocation of each call, in a fresh process, with that allocation failing. A call that is refused is made
//! again, and the scene must go on as if nothing had happened. It needs Tutti's `--poison` build.

mod files;
mod lives;
mod sockets;
mod streams;

use crate::io::tools::{child_status, start_child};
use crate::sched::common::shared_words;
use libc::*;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use tutti_usr::cases::{self, Group};
use tutti_usr::failing::Attempt;
use tutti_usr::sys::Answer;
use tutti_usr::{call, check, expect};

pub const GROUPS: &[Group] = &[
    ("retried.files", files::CASES),
    ("retried.streams", streams::CASES),
    ("retried.lives", lives::CASES),
    ("retried.sockets", sockets::CASES),
];

/// One playing of a scene, which makes its calls with `attempt!`.
struct Take {
    /// How many came before it.
    number: usize,
    /// The call that is to be refused an allocation, and how many it gets first.
    target: u32,
    skip: usize,
    /// Shared with the parent: the calls so far, and whether the allocation has failed.
    calls: &'static AtomicU32,
    struck: &'static AtomicU32,
}

impl Take {
    fn call(&self, number: usize, arguments: &[usize]) -> Answer {
        if self.calls.fetch_add(1, SeqCst) == self.target {
            let mut attempt = Attempt::after(self.skip);
            let answer = attempt.call(number, arguments);
            self.struck.fetch_or(attempt.has_struck().into(), SeqCst);
            if !attempt.has_struck() || !matches!(answer, Err(ENOMEM | ENOSPC | ENOLCK | EAGAIN)) {
                return answer;
            }
        }
        tutti_usr::sys::call(number, arguments)
    }
}

#[track_caller]
fn play(scene: impl Fn(&Take)) {
    let [calls, struck, ..] = shared_words();
    let mut take = Take { number: 0, target: 0, skip: 0, calls, struck };
    loop {
        calls.store(0, SeqCst);
        let status = child_status(start_child(|| scene(&take)));
        if status != 0 {
            let (call, skip) = (take.target, take.skip);
            return cases::fail(format_args!(
                "status {status:#x} after allocation {skip} of call {call} failed"
            ));
        }
        take.number += 1;
        match struck.swap(0, SeqCst) {
            0 if take.target + 1 >= calls.load(SeqCst) => break,
            0 => (take.target, take.skip) = (take.target + 1, 0),
            _ => take.skip += 1,
        }
    }
    // Some allocation has failed.
    check!(take.number > take.target as usize + 1);
}

/// From now on, a call that waits soon gives `EINTR`.
fn become_impatient() {
    crate::lives::handle(SIGALRM, 0, crate::lives::count);
    expect!(call!(SYS_setitimer, ITIMER_REAL, &[[0u64, 3000]; 2], 0), Ok(0));
}
