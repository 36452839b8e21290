//! Handlers, masks and alternate stacks are recorded. No case has a signal delivered.

use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, expect};

pub const CASES: &[Case] = cases![handlers, masks, alternate_stack, harmless_signals];

/// The kernel's `sigaction`: handler, flags, restorer and mask.
type Action = [u64; 4];

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

fn exchange(signal: i32, new: Action) -> Result<Action, i32> {
    let mut old = Action::default();
    call!(SYS_rt_sigaction, signal, &new, &mut old, 8).map(|_| old)
}

fn handlers() {
    let action = |signal: i32| [0x1000 + signal as u64, SA_RESTART as u64, 0x2000, bit(SIGINT)];
    let signals = [SIGHUP, SIGUSR1, 64];
    let before = signals.map(|signal| exchange(signal, action(signal)).expect("sigaction"));
    // They belong to the process, so another thread sees them.
    let restore = move || [0, 1, 2].map(|index| exchange(signals[index], before[index]));
    expect!(std::thread::spawn(restore).join().expect("join"), signals.map(|signal| Ok(action(signal))));
    for signal in [0, -1, 65, SIGKILL, SIGSTOP] {
        expect!((signal, exchange(signal, action(1))), (signal, Err(EINVAL)));
    }
    expect!(call!(SYS_rt_sigaction, SIGKILL, 0, &mut Action::default(), 8), Ok(0));
    expect!(call!(SYS_rt_sigaction, SIGHUP, 0, 0, 4), Err(EINVAL));
}

fn change_mask(how: i32, signals: u64) -> Result<u64, i32> {
    let mut old = 0u64;
    call!(SYS_rt_sigprocmask, how, &signals, &mut old, 8).map(|_| old)
}

fn masks() {
    let original = change_mask(SIG_SETMASK, bit(SIGHUP)).expect("sigprocmask");
    expect!(change_mask(SIG_BLOCK, bit(SIGUSR1) | bit(SIGKILL) | bit(SIGSTOP)), Ok(bit(SIGHUP)));
    expect!(change_mask(SIG_UNBLOCK, bit(SIGHUP)), Ok(bit(SIGHUP) | bit(SIGUSR1)));
    // A new thread starts with a copy.
    expect!(std::thread::spawn(|| change_mask(SIG_SETMASK, 0)).join().expect("join"), Ok(bit(SIGUSR1)));
    expect!(change_mask(99, 0), Err(EINVAL));
    expect!(call!(SYS_rt_sigprocmask, 99, 0, &mut 0u64, 8), Ok(0));
    expect!(call!(SYS_rt_sigprocmask, SIG_BLOCK, 0, 0, 4), Err(EINVAL));
    expect!(change_mask(SIG_SETMASK, original), Ok(bit(SIGUSR1)));
}

fn alternate_stack() {
    let exchange = |new: [usize; 3]| {
        let mut old = [0; 3];
        call!(SYS_sigaltstack, &new, &mut old).map(|_| old)
    };
    let stack = Region::new(16);
    let (ours, disabled) = ([stack.start, 0, stack.bytes], [0, SS_DISABLE as usize, 0]);
    let original = exchange(ours).expect("sigaltstack");
    expect!(exchange([stack.start, 0, 100]), Err(ENOMEM));
    expect!(exchange([stack.start, 99, stack.bytes]), Err(EINVAL));
    expect!(exchange(disabled), Ok(ours));
    expect!(exchange(original), Ok(disabled));
}

fn harmless_signals() {
    let own = call!(SYS_getpid).expect("getpid");
    let before = exchange(SIGUSR2, [SIG_IGN as u64, 0, 0, 0]).expect("sigaction");
    for signal in [0, SIGUSR2, SIGCHLD, SIGWINCH] {
        expect!(call!(SYS_kill, own, signal), Ok(0));
        expect!(call!(SYS_tgkill, own, own, signal), Ok(0));
    }
    expect!(exchange(SIGUSR2, before).map(|action| action[0]), Ok(SIG_IGN as u64));
    expect!(call!(SYS_kill, own, 65), Err(EINVAL));
    expect!(call!(SYS_kill, i32::MAX, 0), Err(ESRCH));
    expect!(call!(SYS_tgkill, own, i32::MAX, 0), Err(ESRCH));
    expect!(call!(SYS_tgkill, own, 0, 0), Err(EINVAL));
}
