//! A process's resource limits.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use linux_raw_sys::errno::{EINVAL, EPERM};
use linux_raw_sys::general::*;
use tutti_fs::MOST_DESCRIPTORS;
use tutti_memory::Errno;

/// `RLIM_INFINITY`.
pub const UNLIMITED: u64 = u64::MAX;

/// The soft and the hard limit of each resource. They are read without a lock.
pub struct Limits([[AtomicU64; 2]; RLIM_NLIMITS as usize]);

impl Default for Limits {
    /// Those of the first process.
    fn default() -> Self {
        Self(core::array::from_fn(|resource| {
            let pair = match resource as u32 {
                RLIMIT_STACK => [8 << 20, UNLIMITED],
                RLIMIT_CORE => [0, UNLIMITED],
                RLIMIT_NOFILE => [1024, 4096],
                RLIMIT_MEMLOCK => [8 << 20; 2],
                RLIMIT_SIGPENDING => [4096; 2],
                RLIMIT_MSGQUEUE => [819_200; 2],
                RLIMIT_NICE | RLIMIT_RTPRIO => [0; 2],
                _ => [UNLIMITED; 2],
            };
            pair.map(AtomicU64::new)
        }))
    }
}

impl Clone for Limits {
    #[inline]
    fn clone(&self) -> Self {
        Self(core::array::from_fn(|resource| self.get(resource as u32).map(AtomicU64::new)))
    }
}

impl Limits {
    /// The soft and the hard limit of a resource that exists.
    #[inline]
    pub fn get(&self, resource: u32) -> [u64; 2] {
        let [soft, hard] = &self.0[resource as usize];
        [soft.load(Relaxed), hard.load(Relaxed)]
    }

    #[inline]
    pub fn soft(&self, resource: u32) -> u64 {
        self.0[resource as usize][0].load(Relaxed)
    }

    /// Changes them. Callers must take turns.
    pub fn set(&self, resource: u32, [soft, hard]: [u64; 2], may_raise: bool) -> Result<(), Errno> {
        if soft > hard {
            return Err(EINVAL);
        }
        if resource == RLIMIT_NOFILE && hard > MOST_DESCRIPTORS.into()
            || hard > self.get(resource)[1] && !may_raise
        {
            return Err(EPERM);
        }
        self.0[resource as usize][0].store(soft, Relaxed);
        self.0[resource as usize][1].store(hard, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_root_raises_a_hard_limit() {
        let limits = Limits::default();
        assert_eq!(limits.set(RLIMIT_NOFILE, [9, 8], true), Err(EINVAL));
        assert_eq!(limits.set(RLIMIT_NOFILE, [4096, 4096], false), Ok(()));
        assert_eq!(limits.set(RLIMIT_NOFILE, [10, 4097], false), Err(EPERM));
        assert_eq!(limits.set(RLIMIT_NOFILE, [10, UNLIMITED], true), Err(EPERM));
        assert_eq!(limits.set(RLIMIT_NOFILE, [10, 4097], true), Ok(()));
        assert_eq!(limits.clone().get(RLIMIT_NOFILE), [10, 4097]);
    }
}
