//! Signals that reach the first process by mistake.

use super::common::*;
use libc::*;
use std::sync::atomic::Ordering::SeqCst;
use tutti_usr::cases::{Case, skip};
use tutti_usr::{call, cases, expect};

pub const CASES: &[Case] = cases![it_takes_from_strangers_only_what_it_handles];

fn it_takes_from_strangers_only_what_it_handles() {
    if own_id() != 1 {
        return skip("not the first process");
    }
    let before = HANDLED.load(SeqCst);
    handle(SIGPWR, SA_RESTART, count);
    in_child(|| {
        in_child(|| expect!([SIGKILL, SIGSTOP, SIGXCPU, SIGPWR].map(|it| call!(SYS_kill, 1, it)), [Ok(0); 4]))
    });
    expect!(HANDLED.swap(before, SeqCst), before + 1);
}
