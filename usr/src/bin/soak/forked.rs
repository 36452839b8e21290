//! Short-lived children of a worker.

use libc::*;
use tutti_usr::call;
use tutti_usr::child::End;
use tutti_usr::sys;

/// Starts a child that dies with the calling thread, unless there is no memory for one. `life` must not allocate,
/// since another thread may have been inside `malloc`.
pub fn start(life: impl FnOnce()) -> Option<i32> {
    let parent = call!(SYS_getpid);
    let id = granted(call!(SYS_fork))?;
    if id == 0 {
        assert_eq!(call!(SYS_prctl, PR_SET_PDEATHSIG, SIGKILL), Ok(0));
        if call!(SYS_getppid) == parent {
            life();
        }
        sys::exit(0);
    }
    Some(id as i32)
}

/// Whether a process ended as one does that lacked memory. The C library exits with 127, and Rust aborts, when refused
/// memory that they cannot do without.
pub fn has_starved(end: End) -> bool {
    matches!(end, End::Killed(SIGKILL | SIGABRT) | End::Exited(127))
}

/// A call's result, or `None` if there was no memory for it, which must have changed nothing.
#[track_caller]
pub fn granted(answer: sys::Answer) -> Option<usize> {
    assert!(matches!(answer, Ok(_) | Err(ENOMEM)), "a call gave {answer:?}");
    answer.ok()
}
