//! Calls on signals.

use super::Subject;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;
use tutti_usr::memory::poke;

const SA_RESTORER: i32 = 0x400_0000;
const FLAGS: Kind =
    Flags(SA_RESTORER, &[SA_SIGINFO, SA_ONSTACK, SA_RESTART, SA_NODEFER, SA_NOCLDWAIT, SA_NOCLDSTOP]);
const RESTORER: Kind = With(|_| restore as *const () as usize);
const HARMLESS: Kind = Either(&[Exactly(SIG_IGN as i64), With(|_| do_nothing as *const () as usize)]);
/// An action that may well end the process.
pub const RECKLESS_ACTION: Kind = Struct(&[
    Either(&[NULL, Pointer, With(|_| tamper as *const () as usize), With(|_| tamper as *const () as usize)]),
    Either(&[FLAGS, Flags(SA_RESETHAND, &[SA_RESTORER])]),
    RESTORER,
    Signals,
]);
const INFO: Kind =
    Struct(&[Signal, OneOf(&[SI_QUEUE, SI_QUEUE, SI_TIMER, SI_USER, 1]), Wild, Wild, NULL, NULL]);
pub const STACK: Kind = Struct(&[Pointer, OneOf(&[0, 0, SS_DISABLE, i32::MIN]), Length]);

extern "C" fn do_nothing() {}

/// Changes one word of its frame.
extern "C" fn tamper(_: i32, _: usize, context: usize) {
    // SAFETY: every x86-64 processor has this instruction.
    let word = unsafe { std::arch::x86_64::_rdtsc() }.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    poke(context + 8 * (word >> 56) as usize % 1200, word >> (word % 64));
}

#[unsafe(naked)]
extern "C" fn restore() {
    std::arch::naked_asm!("mov eax, {}", "syscall", const SYS_rt_sigreturn)
}

/// The kernel's `sigaction`, for a handler that only interrupts.
pub fn harmless_action() -> [usize; 4] {
    [do_nothing as *const () as usize, SA_RESTORER as usize, restore as *const () as usize, 0]
}

pub const CALLS: Subject = &[
    (
        8,
        &[SYS_rt_sigaction],
        &[Signal, Struct(&[HARMLESS, Exactly(SA_RESTORER as i64), RESTORER, Signals]), OPTIONAL, SET_BYTES],
    ),
    (4, &[SYS_rt_sigaction], &[Below(66), Exactly(0), Pointer, SET_BYTES]),
    (16, &[SYS_rt_sigprocmask], &[Below(3), Either(&[SIGNALS, SIGNALS, NULL]), OPTIONAL, SET_BYTES]),
    (4, &[SYS_rt_sigpending], &[Pointer, Below(10)]),
    (6, &[SYS_rt_sigtimedwait], &[SIGNALS, OPTIONAL, TIME, SET_BYTES]),
    (1, &[SYS_rt_sigsuspend, SYS_pause], &[SIGNALS, SET_BYTES]),
    (4, &[SYS_sigaltstack], &[Either(&[STACK, NULL]), OPTIONAL]),
    (1, &[SYS_signalfd], &[Made(Events), SIGNALS, SET_BYTES]),
    (2, &[SYS_signalfd4], &[OneOf(&[-1]), SIGNALS, SET_BYTES, OneOf(&[O_NONBLOCK]), Gives(Events)]),
    (8, &[SYS_read], &[Made(Events), Pointer, Bytes]),
    (24, &[SYS_kill, SYS_tkill], &[Id, Signal]),
    (12, &[SYS_tgkill], &[Id, Id, Signal]),
    (12, &[SYS_rt_sigqueueinfo], &[Id, Signal, INFO]),
    (8, &[SYS_rt_tgsigqueueinfo], &[Id, Id, Signal, INFO]),
    (6, &[SYS_pidfd_send_signal], &[Made(ProcessFile), Signal, Either(&[NULL, INFO]), NULL]),
    (1, &[SYS_fork], &[Gives(Process)]),
];
