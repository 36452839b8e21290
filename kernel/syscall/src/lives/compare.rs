//! `kcmp`: whether two threads share something.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use core::cmp::Ordering;
use linux_raw_sys::errno::{EINVAL, EOPNOTSUPP, EPERM, ESRCH};
use linux_raw_sys::general::__NR_kcmp;
use spin::Once;
use tutti_arch::random;
use tutti_memory::Shared;
use tutti_process::{Current, UserThread, find_thread};
use tutti_sched::Thread;

pub const CALLS: Calls = &[(__NR_kcmp, call!(kcmp))];

const FILE: u32 = 0;
const MEMORY: u32 = 1;
const DESCRIPTORS: u32 = 2;
const FOLDERS: u32 = 3;
const ACTIONS: u32 = 4;
const DISK_CONTEXT: u32 = 5;
const UNDO_LIST: u32 = 6;
const EPOLL_TARGET: u32 = 7;

fn address(thread: &Thread, kind: u32, descriptor: u32) -> SyscallResult<usize> {
    let user = UserThread::of(thread);
    Ok(match kind {
        FILE => Shared::address(&user.files.get_any(descriptor)?),
        MEMORY => Shared::address(&thread.memory),
        DESCRIPTORS => Shared::address(&user.files),
        FOLDERS => Shared::address(&user.fs),
        ACTIONS => user.actions_id(),
        // No thread has one, like one on Linux that has not used a disk.
        DISK_CONTEXT => 0,
        UNDO_LIST => user.process.settings.lock().undo_list.id(),
        EPOLL_TARGET => return fail(EOPNOTSUPP),
        _ => return fail(EINVAL),
    })
}

/// Keeps different addresses different, and hides their order.
fn scrambled(address: usize) -> u64 {
    static SECRET: Once<[u64; 2]> = Once::new();
    let [mask, factor] = *SECRET.call_once(|| [random::word(), random::word() | 1]);
    (address as u64 ^ mask).wrapping_mul(factor)
}

fn kcmp(
    current: &Current,
    first: u32,
    second: u32,
    kind: u32,
    of_first: u32,
    of_second: u32,
) -> SyscallResult {
    let (first, second) = (find_thread(first).ok_or(ESRCH)?, find_thread(second).ok_or(ESRCH)?);
    ensure(
        [&first, &second].iter().all(|thread| current.may_inspect(&UserThread::of(thread).process)),
        EPERM,
    )?;
    let [first, second] =
        [address(&first, kind, of_first)?, address(&second, kind, of_second)?].map(scrambled);
    Ok(match first.cmp(&second) {
        Ordering::Equal => 0,
        Ordering::Less => 1,
        Ordering::Greater => 2,
    })
}
