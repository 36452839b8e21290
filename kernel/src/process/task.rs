//! The running thread, and its way to the program's memory.
//!
//! An address from a program is only ever a number. It is followed by the probes alone, which check it and
//! survive a fault, so it does not matter what other threads unmap meanwhile.
#![forbid(unsafe_code)]

use super::{Accessor, Process, Thread, life};
use crate::arch::probe;
use crate::collections::Shared;
use crate::cores::{self, Core};
use core::fmt::Arguments;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::general::SIGKILL;
use tutti_vm::{Access, Error, PAGE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub struct Task<'a> {
    pub core: &'static Core,
    pub thread: &'a Shared<Thread>,
    pub process: &'a Process,
}

/// The program gave an address that it may not use in that way.
pub struct BadAddress;

impl Task<'_> {
    /// Lends the thread that entered the kernel on this core.
    #[inline(always)]
    pub fn with<R>(work: impl FnOnce(&Task) -> R) -> R {
        let local = cores::local();
        let thread = local.scheduler.current();
        work(&Task { core: local.core, thread: &thread, process: &thread.process })
    }

    /// The process's memory as this thread sees it.
    #[inline]
    pub fn memory(&self) -> Accessor<'_> {
        Accessor { core: self.core, memory: &self.process.memory, policy: self.thread.policy.load(Relaxed) }
    }

    #[inline]
    pub fn fault(&self, address: u64, access: Access) -> Result<(), Error> {
        self.core.page_faults.add(1);
        self.process.memory.space.fault(&self.memory(), address, access)
    }

    /// Ends the process as a signal would, and says why.
    #[cold]
    pub fn kill(&self, signal: u32, why: Arguments) {
        life::kill(self.process, signal, why);
    }

    /// Repeats an access to one page, handling its faults, until it succeeds.
    pub fn access<R>(
        &self,
        address: u64,
        access: Access,
        mut attempt: impl FnMut() -> Option<R>,
    ) -> Result<R, BadAddress> {
        loop {
            if let Some(result) = attempt() {
                return Ok(result);
            }
            match self.fault(address, access) {
                Ok(()) if !self.process.is_ending() => cores::serve(),
                Err(Error::OutOfMemory) => {
                    self.kill(SIGKILL, format_args!("out of memory, using {address:#x} in a system call"));
                    return Err(BadAddress);
                }
                _ => return Err(BadAddress),
            }
        }
    }

    pub fn read_bytes(&self, from: u64, to: &mut [u8]) -> Result<(), BadAddress> {
        by_page(from, to.len(), |at, part| {
            self.access(at, Access::Read, || probe::read(at, &mut to[part.clone()]).then_some(()))
        })
    }

    pub fn write_bytes(&self, to: u64, from: &[u8]) -> Result<(), BadAddress> {
        by_page(to, from.len(), |at, part| {
            self.access(at, Access::Write, || probe::write(at, &from[part.clone()]).then_some(()))
        })
    }

    pub fn read<T: FromBytes + IntoBytes>(&self, from: u64) -> Result<T, BadAddress> {
        let mut value = T::new_zeroed();
        self.read_bytes(from, value.as_mut_bytes()).map(|()| value)
    }

    pub fn write<T: IntoBytes + Immutable + ?Sized>(&self, to: u64, value: &T) -> Result<(), BadAddress> {
        self.write_bytes(to, value.as_bytes())
    }

    /// Reads through a pointer that may be null.
    pub fn read_optional<T: FromBytes + IntoBytes>(&self, from: u64) -> Result<Option<T>, BadAddress> {
        (from != 0).then(|| self.read(from)).transpose()
    }

    /// Writes through a pointer that may be null.
    pub fn write_optional<T: IntoBytes + Immutable>(&self, to: u64, value: &T) -> Result<(), BadAddress> {
        if to == 0 { Ok(()) } else { self.write(to, value) }
    }
}

/// Cuts `bytes` at `address` into parts that each lie in one page.
fn by_page(
    address: u64,
    bytes: usize,
    mut each: impl FnMut(u64, core::ops::Range<usize>) -> Result<(), BadAddress>,
) -> Result<(), BadAddress> {
    let mut done = 0;
    while done < bytes {
        let at = address.checked_add(done as u64).ok_or(BadAddress)?;
        let end = bytes.min(done + (PAGE - at % PAGE) as usize);
        each(at, done..end)?;
        done = end;
    }
    Ok(())
}
