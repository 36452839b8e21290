//! Changing resource limits, and enforcing those on memory.

use crate::current::Current;
use crate::limits::UNLIMITED;
use crate::process::Process;
use crate::{load, overcommit, timers};
use core::ops::Range;
use linux_raw_sys::errno::{ENOMEM, EPERM};
use linux_raw_sys::general::{
    CAP_IPC_LOCK, RLIMIT_AS, RLIMIT_CPU, RLIMIT_DATA, RLIMIT_MEMLOCK, RLIMIT_RTTIME,
};
use tutti_memory::{Errno, Shared};
use tutti_vm::layout::USER;
use tutti_vm::{Access, Marks, PAGE, Region};

/// Sets a soft and a hard limit, and returns the old ones.
pub fn set_limit(
    process: &Shared<Process>,
    resource: u32,
    new: [u64; 2],
    may_raise: bool,
) -> Result<[u64; 2], Errno> {
    let turn = process.settings.lock();
    let old = process.limits.get(resource);
    process.limits.set(resource, new, may_raise)?;
    drop(turn);
    if resource == RLIMIT_CPU || resource == RLIMIT_RTTIME {
        timers::watch_limits(process)?;
    }
    Ok(old)
}

impl Current {
    /// The bytes of a range that are mapped and `counted`.
    fn bytes_within(&self, range: Range<u64>, counted: impl Fn(&Region) -> bool) -> u64 {
        let (start, end, mut bytes) = (range.start.max(USER.start), range.end.min(USER.end), 0);
        _ = self.memory().regions(start, end.next_multiple_of(PAGE).saturating_sub(start), |region| {
            if region.extent.leaf.attributes().is_some() && counted(&region) {
                bytes += region.extent.bytes();
            }
            Ok(())
        });
        bytes
    }

    /// Whether [`check_mapping`](Self::check_mapping) or [`overcommit::check`] could fail.
    #[inline(always)]
    pub fn has_memory_limit(&self) -> bool {
        self.process().limit(RLIMIT_AS) & self.process().limit(RLIMIT_DATA) != UNLIMITED
            || overcommit::is_limited()
    }

    /// Checks that the process may map so many bytes in place of whatever is in a range. Data is what is private and
    /// writable.
    #[cold]
    pub fn check_mapping(&self, bytes: u64, is_data: bool, replaced: Range<u64>) -> Result<(), Errno> {
        let holds_data = |region: &Region| {
            let is_writable =
                region.extent.leaf.attributes().is_some_and(|its| its.rights().allow(Access::Write));
            is_writable && !region.marks.contains(Marks::SHARED)
        };
        let usage = self.thread.memory.usage();
        let exceeds = |resource, used: u64, counted: &dyn Fn(&Region) -> bool| {
            let kept = used.saturating_sub(self.bytes_within(replaced.clone(), counted));
            kept.saturating_add(bytes) > self.process().limit(resource)
        };
        // The stack is no data, but finding its size takes a walk, which matters only near the limit.
        let stack = || load::stack_bytes(&self.memory());
        let is_too_much_data = || {
            exceeds(RLIMIT_DATA, usage.data, &holds_data)
                && exceeds(RLIMIT_DATA, usage.data.saturating_sub(stack()), &holds_data)
        };
        if exceeds(RLIMIT_AS, usage.mapped, &|_| true) || is_data && is_too_much_data() {
            Err(ENOMEM)
        } else {
            Ok(())
        }
    }

    /// Checks that the process may lock so many bytes, in place of whatever is locked in a range.
    pub fn check_locking(&self, bytes: u64, replaced: Range<u64>) -> Result<(), Errno> {
        let is_locked = |region: &Region| region.marks.contains(Marks::LOCKED);
        let kept =
            || self.thread.memory.usage().locked.saturating_sub(self.bytes_within(replaced, is_locked));
        match self.process().limit(RLIMIT_MEMLOCK) {
            _ if self.owner().has(CAP_IPC_LOCK) => Ok(()),
            0 => Err(EPERM),
            limit if kept().saturating_add(bytes) > limit => Err(ENOMEM),
            _ => Ok(()),
        }
    }
}
