//! A worker queues signals for a child, and stops and continues it meanwhile. Each must come once, in order.

use crate::forked::{self, granted};
use libc::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tutti_usr::child::{self, End};
use tutti_usr::memory::*;
use tutti_usr::{call, sys};

const SIGNAL: i32 = 40;
const STACK: usize = 8 * PAGE;

/// Only children change it.
static HANDLED: AtomicUsize = AtomicUsize::new(0);

/// A `siginfo_t`.
type Info = [usize; 16];

extern "C" fn handle(_: i32, info: &Info) {
    assert_eq!(info[3], HANDLED.fetch_add(1, SeqCst), "a signal's value");
}

pub fn exercise(random: &mut fastrand::Rng) {
    let count = random.usize(1..40);
    assert_eq!(call!(SYS_rt_sigprocmask, SIG_BLOCK, &(1u64 << (SIGNAL - 1)), 0, 8), Ok(0));
    let Some(id) = forked::start(|| receive(count)) else { return };
    let mut info = Info::default();
    info[..2].copy_from_slice(&[SIGNAL as usize, SI_QUEUE as u32 as usize]);
    while info[3] < count {
        let is_stopped = random.u8(..8) == 0 && stop(id);
        match call!(SYS_rt_sigqueueinfo, id, SIGNAL, &info) {
            Ok(_) => info[3] += 1,
            Err(errno) => assert_eq!(errno, EAGAIN, "queueing a signal"),
        }
        if is_stopped {
            assert_eq!(call!(SYS_kill, id, SIGCONT), Ok(0));
        }
    }
    let end = child::wait(id);
    assert!(matches!(end, End::Exited(0) | End::Killed(SIGKILL)), "a receiver of signals ended with {end}");
}

/// Returns once the child has stopped, or false if it has died.
fn stop(id: i32) -> bool {
    let mut info = [0i32; 32];
    assert_eq!(call!(SYS_kill, id, SIGSTOP), Ok(0));
    assert_eq!(call!(SYS_waitid, P_PID, id, &mut info, WSTOPPED | WEXITED | WNOWAIT, 0), Ok(0));
    info[2] == CLD_STOPPED
}

/// The handler runs on a stack that has no frames yet, so the kernel needs memory to call it.
fn receive(count: usize) {
    let Some(stack) = granted(map(0, STACK, READ_WRITE, 0)) else { sys::exit(0) };
    assert_eq!(call!(SYS_sigaltstack, &[stack, 0, STACK], 0), Ok(0));
    // SAFETY: zeroes are an empty action, and the handler has the parameters that `SA_SIGINFO` gives it.
    let installed = unsafe {
        let (sa_sigaction, sa_flags) = (handle as *const () as usize, SA_SIGINFO | SA_ONSTACK);
        sigaction(SIGNAL, &sigaction { sa_sigaction, sa_flags, ..std::mem::zeroed() }, std::ptr::null_mut())
    };
    while installed == 0 && HANDLED.load(SeqCst) < count {
        assert_eq!(call!(SYS_rt_sigsuspend, &0u64, 8), Err(EINTR));
    }
}
