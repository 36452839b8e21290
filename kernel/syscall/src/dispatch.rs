//! From a system call's number to its handler.

use crate::arguments::{Calls, Entry};
use crate::error::{SyscallError, SyscallResult};
use linux_raw_sys::errno::ENOSYS;
use tutti_arch::Registers;
use tutti_arch::kernel::Next;
use tutti_process::Current;
use tutti_sched::{self as sched, Outcome, Switch};

/// Linux's calls, as each file lists its own.
const SUBJECTS: &[Calls] = &[
    crate::advice::CALLS,
    crate::affinity::CALLS,
    crate::barrier::CALLS,
    crate::epoll::CALLS,
    crate::files::aio::CALLS,
    crate::files::attributes::CALLS,
    crate::files::control::CALLS,
    crate::files::copy::CALLS,
    crate::files::folders::CALLS,
    crate::files::handles::CALLS,
    crate::files::io::CALLS,
    crate::files::locks::CALLS,
    crate::files::mounts::CALLS,
    crate::files::names::CALLS,
    crate::files::notify::CALLS,
    crate::files::open::CALLS,
    crate::files::size::CALLS,
    crate::files::status::CALLS,
    crate::files::xattrs::CALLS,
    crate::futex::CALLS,
    crate::io_priority::CALLS,
    crate::ipc::messages::CALLS,
    crate::ipc::queues::CALLS,
    crate::ipc::segments::CALLS,
    crate::ipc::semaphores::CALLS,
    crate::kill::CALLS,
    crate::lives::capabilities::CALLS,
    crate::lives::clone::CALLS,
    crate::lives::compare::CALLS,
    crate::lives::control::CALLS,
    crate::lives::exec::CALLS,
    crate::lives::identity::CALLS,
    crate::lives::jobs::CALLS,
    crate::lives::limits::CALLS,
    crate::lives::pidfd::CALLS,
    crate::lives::wait::CALLS,
    crate::locking::CALLS,
    crate::memory::CALLS,
    crate::migrate::CALLS,
    crate::pipes::CALLS,
    crate::policy::CALLS,
    crate::poll::CALLS,
    crate::priority::CALLS,
    crate::protect::CALLS,
    crate::remote::CALLS,
    crate::resize::CALLS,
    crate::signal::CALLS,
    crate::sockets::connections::CALLS,
    crate::sockets::receive::CALLS,
    crate::sockets::send::CALLS,
    crate::system::CALLS,
    crate::time::CALLS,
    crate::time_status::CALLS,
    crate::timers::CALLS,
];

const UNSUPPORTED: Entry = |_, _| Err(SyscallError::Unsupported);

/// Their handlers, by number.
static TABLE: [Entry; 512] = {
    let (mut table, mut taken, mut subject) = ([UNSUPPORTED; 512], [false; 512], 0);
    while subject < SUBJECTS.len() {
        let mut calls = SUBJECTS[subject];
        while let [(number, handler), rest @ ..] = calls {
            assert!(!taken[*number as usize], "a call has two handlers");
            (table[*number as usize], taken[*number as usize], calls) = (*handler, true, rest);
        }
        subject += 1;
    }
    table
};

fn native_handler(number: u32) -> Entry {
    crate::native::CALLS.iter().find(|call| call.0 == number).map_or(UNSUPPORTED, |call| call.1)
}

#[inline(always)]
fn attempt(registers: &Registers) -> SyscallResult {
    let number = registers.rax as u32;
    let handler = TABLE.get(number as usize).copied().unwrap_or_else(|| native_handler(number));
    handler(&Current::get(), registers)
}

fn failure(errno: u32) -> u64 {
    u64::from(errno).wrapping_neg()
}

/// The result of a call that does not simply return.
pub struct Detour(SyscallResult);

/// Carries out the call that the current thread has just made.
#[inline(always)]
pub fn handle(registers: &Registers) -> Result<u64, Detour> {
    sched::enter_kernel();
    match attempt(registers) {
        Ok(result) if !sched::needs_detour() => Ok(result),
        Err(SyscallError::Errno(errno)) if !sched::needs_detour() => Ok(failure(errno)),
        result => Err(Detour(result)),
    }
}

/// Does what is left of such a call.
#[inline(never)]
pub fn detour(registers: &mut Registers, Detour(result): Detour) -> Next {
    match result {
        Err(SyscallError::Raise(signal)) => Current::get().take_at_once(registers, signal.into()),
        Err(SyscallError::ReturnFromHandler) => crate::signal::return_from_handler(registers),
        _ => return conclude(registers, result),
    }
    if sched::needs_detour() { conclude(registers, Ok(registers.rax)) } else { Next::Return }
}

#[inline(never)]
fn conclude(registers: &mut Registers, result: SyscallResult) -> Next {
    let outcome = outcome(registers, result);
    if sched::conclude(registers, outcome) { Next::Return } else { Next::Schedule }
}

/// Carries out a call that has blocked or given way before.
#[inline]
pub fn make_again(registers: &Registers) -> Outcome {
    outcome(registers, attempt(registers))
}

#[inline]
fn outcome(registers: &Registers, result: SyscallResult) -> Outcome {
    match result {
        Ok(result) => Outcome::Done(result, Switch::Stay),
        Err(SyscallError::Errno(errno)) => Outcome::Done(failure(errno), Switch::Stay),
        Err(SyscallError::Reschedule(why)) => Outcome::Done(0, why),
        Err(SyscallError::Restart(why)) => Outcome::Again(why),
        Err(SyscallError::Interrupted(restart)) => Outcome::Interrupted(restart),
        Err(SyscallError::Raise(_) | SyscallError::ReturnFromHandler) => {
            unreachable!("those calls are never made again")
        }
        Err(SyscallError::Unsupported) => {
            report_unsupported(registers.rax as u32);
            Outcome::Done(failure(ENOSYS), Switch::Stay)
        }
    }
}

/// Names each missing call once for each process, up to a limit, so that no program can flood the console.
#[cold]
fn report_unsupported(number: u32) {
    let current = Current::get();
    let process = current.process();
    let reported = &mut process.settings.lock().reported;
    if !reported.contains(&number) && reported.try_push(number).is_ok() {
        let name = syscalls::x86_64::Sysno::new(number as usize).map_or("unknown", |call| call.name());
        log::warn!(
            "process {} ({}): system call {name} ({number}) is not supported",
            process.id,
            process.name()
        );
    }
}
