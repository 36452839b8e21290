//! Wrappers for programs.

use crate::{Counters, Errno, Frame, Node, Resolution, Scope, number};
use core::ptr::NonNull;

/// # Safety
/// Each argument that the call takes as a pointer must be valid for what the call does with it.
unsafe fn call(number: u32, arguments: [u64; 4]) -> Result<u64, Errno> {
    let result: i64;
    // SAFETY: this is the kernel's calling convention, and the caller vouches for the pointers.
    unsafe {
        core::arch::asm!(
            "syscall",
            inlateout("rax") i64::from(number) => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2], in("r10") arguments[3],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as u64) }
}

/// Allocates a zeroed frame of 4 KiB, 2 MiB or 1 GiB on `node`. It is freed when the process ends, or
/// once it is both released and unmapped.
///
/// Fails with `EINVAL` for another size or an unknown node, and `ENOMEM` if that node has no such frame.
pub fn frame_allocate(bytes: usize, node: u32) -> Result<Frame, Errno> {
    // SAFETY: the call takes no pointer.
    unsafe { call(number::FRAME_ALLOCATE, [bytes as u64, node.into(), 0, 0]) }.map(Frame)
}

/// Gives up a frame. Its mappings stay valid. Fails with `EINVAL` if the process does not hold it.
pub fn frame_release(frame: Frame) -> Result<(), Errno> {
    // SAFETY: the call takes no pointer.
    unsafe { call(number::FRAME_RELEASE, [frame.0, 0, 0, 0]) }.map(drop)
}

/// Maps a frame, which may be mapped any number of times, with `PROT_*` bits. The kernel picks the address
/// unless one is given. `munmap` and `mprotect` work on the result.
///
/// Fails with `EINVAL` for a frame that the process does not hold or an address that is not aligned to the
/// frame's size, `EEXIST` if something is mapped there, and `ENOMEM`.
pub fn frame_map(frame: Frame, address: Option<usize>, protection: i32) -> Result<NonNull<u8>, Errno> {
    let arguments = [frame.0, address.unwrap_or(0) as u64, protection as u64, 0];
    // SAFETY: the call never replaces a mapping, so it changes no memory that is in use.
    let address = unsafe { call(number::FRAME_MAP, arguments) }?;
    NonNull::new(address as *mut u8).ok_or(Errno(14))
}

/// Translates an address on the calling core's replica, without touching it.
///
/// Fails with `ENOMEM` if nothing is mapped there, and `ENOENT` if the page has no frame yet.
pub fn resolve<T>(address: *const T) -> Result<Resolution, Errno> {
    let mut out = Resolution::default();
    // SAFETY: the kernel writes one `Resolution`.
    unsafe { call(number::RESOLVE, [address as u64, &raw mut out as u64, 0, 0]) }?;
    Ok(out)
}

/// Describes as many nodes as fit in `out`, and returns how many the machine has (at most 64).
pub fn topology(out: &mut [Node]) -> Result<usize, Errno> {
    // SAFETY: the kernel writes at most `out.len()` nodes.
    unsafe { call(number::TOPOLOGY, [out.as_mut_ptr() as u64, out.len() as u64, 0, 0]) }.map(|n| n as usize)
}

/// Reads the counters. Fails with `EINVAL` for an unknown node or core.
///
/// It interrupts the cores in scope. For the machine or a node it also empties every core's caches, so that
/// the byte counts are exact: read it around a measurement, not inside one.
pub fn counters(scope: Scope) -> Result<Counters, Errno> {
    let (scope, index) = match scope {
        Scope::Machine => (0, 0),
        Scope::Node(node) => (1, node),
        Scope::Core(core) => (2, core),
    };
    let mut out = Counters::default();
    // SAFETY: the kernel writes at most the size that it is given.
    unsafe { call(number::COUNTERS, [scope, index.into(), &raw mut out as u64, size_of_val(&out) as u64]) }?;
    Ok(out)
}

/// Writes the digest of each replica of the caller's address space, all taken at one instant, as far as
/// they fit in `out`. Returns the number of replicas: one for each node that has cores.
pub fn digests(out: &mut [u64]) -> Result<usize, Errno> {
    // SAFETY: the kernel writes at most `out.len()` digests.
    unsafe { call(number::DIGESTS, [out.as_mut_ptr() as u64, out.len() as u64, 0, 0]) }.map(|n| n as usize)
}

/// Starts a program from the boot archive as a child, to be waited for with `wait4`, and returns its
/// process id. `arguments` is its `argv`, each string followed by a NUL byte; the last path component of
/// the first one names the program. The child gets the environment that the machine booted with.
///
/// Fails with `ENOENT`, `ENOEXEC`, `ENOMEM`, `EAGAIN` (too many processes), `E2BIG` above 128 KiB, and
/// `EINVAL` if the last NUL is missing.
pub fn spawn(arguments: &[u8]) -> Result<i32, Errno> {
    // SAFETY: the kernel only reads the slice.
    unsafe { call(number::SPAWN, [arguments.as_ptr() as u64, arguments.len() as u64, 0, 0]) }
        .map(|id| id as i32)
}
