//! The start and the end of threads and processes.

use crate::arguments::{Calls, call};
use crate::blocking::Restart;
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_arch::layout::USER;
use tutti_arch::{Registers, UserAddr};
use tutti_memory::Shared;
use tutti_process::signal::LAST_SIGNAL;
use tutti_process::{Cloning, Current, FIRST};
use tutti_vm::PAGE;
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[
    (__NR_fork, |current, registers| fork(current, registers, 0)),
    (__NR_vfork, |current, registers| fork(current, registers, CLONE_VM | CLONE_VFORK)),
    (__NR_clone, clone),
    (__NR_clone3, clone3),
    (__NR_unshare, call!(unshare)),
    (__NR_exit, call!(exit)),
    (__NR_exit_group, call!(exit_group)),
    (__NR_set_tid_address, call!(set_tid_address)),
];

/// Tutti has one of each kind, as a Linux built without them has.
const NAMESPACES: u32 =
    CLONE_NEWNS | CLONE_NEWCGROUP | CLONE_NEWUTS | CLONE_NEWIPC | CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNET;

fn fork(current: &Current, registers: &Registers, flags: u32) -> SyscallResult {
    start(
        current,
        registers,
        &Cloning { flags: flags.into(), exit_signal: SIGCHLD as u8, ..Cloning::default() },
    )
}

fn clone(current: &Current, registers: &Registers) -> SyscallResult {
    let [flags, stack, parent_word, child_word, tls, _] = registers.arguments;
    let (parent_word, child_word) = (UserAddr::new(parent_word), UserAddr::new(child_word));
    let exit_signal = Some(flags as u8).filter(|&signal| u32::from(signal) <= LAST_SIGNAL).unwrap_or(0);
    let flags = (flags as u32 & !CSIGNAL).into();
    let how = Cloning { flags, exit_signal, stack, tls, parent_word, child_word, pidfd_word: parent_word };
    start(current, registers, &how)
}

fn clone3(current: &Current, registers: &Registers) -> SyscallResult {
    let (address, bytes) = (UserAddr::new(registers.arguments[0]), registers.arguments[1]);
    ensure(bytes <= PAGE, E2BIG)?;
    ensure(bytes >= CLONE_ARGS_SIZE_VER0.into(), EINVAL)?;
    let mut words = [0u64; 11];
    let known = size_of_val(&words).min(bytes as usize);
    for offset in known as u64..bytes {
        ensure(current.read::<u8>(address.offset(offset))? == 0, E2BIG)?;
    }
    current.read_bytes(address, &mut words.as_mut_bytes()[..known])?;
    let [flags, pidfd_word, child_word, parent_word, exit_signal, stack, stack_bytes, tls, ids, id_count, _] =
        words;

    let allowed = u64::from(!(CSIGNAL | CLONE_DETACHED)) | CLONE_CLEAR_SIGHAND;
    ensure(flags & !allowed == 0 && exit_signal <= LAST_SIGNAL.into(), EINVAL)?;
    ensure(flags & u64::from(CLONE_THREAD | CLONE_PARENT) == 0 || exit_signal == 0, EINVAL)?;
    ensure((stack == 0) == (stack_bytes == 0) && UserAddr::new(stack).is_in_range(stack_bytes), EINVAL)?;
    ensure((ids == 0) == (id_count == 0) && id_count <= 1, EINVAL)?;
    // Nobody may choose an id.
    ensure(id_count == 0, EPERM)?;
    let [pidfd_word, child_word, parent_word] = [pidfd_word, child_word, parent_word].map(UserAddr::new);
    let (exit_signal, stack) = (exit_signal as u8, stack + stack_bytes);
    start(
        current,
        registers,
        &Cloning { flags, exit_signal, stack, tls, parent_word, child_word, pidfd_word },
    )
}

#[inline(never)]
fn start(current: &Current, registers: &Registers, how: &Cloning) -> SyscallResult {
    ensure(!how.has(NAMESPACES), EINVAL)?;
    ensure(!how.has(CLONE_THREAD) || how.has(CLONE_SIGHAND) && !how.has(CLONE_VFORK), EINVAL)?;
    ensure(!how.has(CLONE_SIGHAND) || how.has(CLONE_VM) && !how.has(CLONE_CLEAR_SIGHAND), EINVAL)?;
    ensure(!how.has(CLONE_PARENT) || current.process().id != FIRST, EINVAL)?;
    if how.has(CLONE_PIDFD) {
        ensure(!how.has(CLONE_THREAD | CLONE_DETACHED), EINVAL)?;
        ensure(!how.has(CLONE_PARENT_SETTID) || how.pidfd_word != how.parent_word, EINVAL)?;
    }
    ensure(!how.has(CLONE_SETTLS) || how.tls < USER.end, EPERM)?;
    match tutti_process::clone(current, registers, how) {
        Ok(id) => Ok(id.into()),
        Err(EINTR) => Err(SyscallError::Interrupted(Restart::Always)),
        Err(ENOMEM) if how.has(CLONE_THREAD) => fail(EAGAIN),
        Err(errno) => fail(errno),
    }
}

/// It succeeds for what is not shared anyway.
fn unshare(current: &Current, flags: u64) -> SyscallResult {
    let mut private = 0;
    if current.process().thread_count() == 1 {
        private |= CLONE_THREAD | CLONE_SYSVSEM;
    }
    if current.has_private_memory() {
        private |= CLONE_VM | CLONE_SIGHAND;
    }
    if Shared::is_unique(&current.user().fs) {
        private |= CLONE_FS;
    }
    if current.has_private_files() {
        private |= CLONE_FILES;
    }
    ensure(flags & !u64::from(private) == 0, EINVAL)?;
    if flags & u64::from(CLONE_SYSVSEM) != 0 {
        current.process().leave_undo_list();
    }
    Ok(0)
}

fn exit(current: &Current, status: u8) -> SyscallResult {
    Err(SyscallError::Reschedule(tutti_process::exit_thread(&current.thread, i32::from(status) << 8)))
}

/// Like the others, the caller ends on its way back to the program.
fn exit_group(current: &Current, status: u8) -> SyscallResult {
    tutti_process::exit(current.process(), i32::from(status) << 8);
    Ok(0)
}

fn set_tid_address(current: &Current, word: UserAddr) -> SyscallResult {
    current.settings().lock().clear_on_exit = word;
    Ok(current.thread.id.into())
}
