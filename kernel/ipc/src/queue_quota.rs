//! `RLIMIT_MSGQUEUE`: the bytes that a user's message queues may come to when they are full.

use alloc::vec::Vec;
use linux_raw_sys::errno::EMFILE;
use tutti_arch::Lock;
use tutti_memory::Errno;
use tutti_memory::fallible::TryGrow;

/// The users that have queues, with their bytes.
static CHARGED: Lock<Vec<(u32, u64)>> = Lock::new(Vec::new());

/// Bytes that count against a user for as long as this exists.
pub struct Charge {
    user: u32,
    bytes: u64,
}

impl Charge {
    /// There must be at least one byte.
    pub fn new(user: u32, bytes: u64, limit: u64) -> Result<Self, Errno> {
        let mut charged = CHARGED.lock();
        match charged.iter_mut().find(|entry| entry.0 == user) {
            Some(entry) => entry.1 = entry.1.checked_add(bytes).filter(|&sum| sum <= limit).ok_or(EMFILE)?,
            None if bytes > limit => return Err(EMFILE),
            None => charged.try_push((user, bytes))?,
        }
        Ok(Self { user, bytes })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let mut charged = CHARGED.lock();
        if let Some(entry) = charged.iter_mut().find(|entry| entry.0 == self.user) {
            entry.1 -= self.bytes;
        }
        charged.retain(|entry| entry.1 != 0);
        if charged.is_empty() {
            *charged = Vec::new();
        }
    }
}
