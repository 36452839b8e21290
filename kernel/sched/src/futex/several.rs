//! Waiting on several futexes at once.

use super::key::Futex;
use super::table::{self, Waiters};
use super::watch::Watch;
use crate::thread::Thread;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::errno::EAGAIN;
use tutti_arch::Lock;
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, Link, Shared, copy};
use tutti_vm::Access;

/// The futexes that a call waits on. It leaves them when this is dropped.
#[derive(Default)]
pub struct Several(Vec<Shared<Watch>>);

impl Several {
    /// Queues the running thread on one more, if the word is as expected.
    pub fn add(&mut self, thread: &Shared<Thread>, futex: Futex, expected: u32) -> Result<(), Errno> {
        let key = Lock::new(futex.key);
        let watch = Shared::new(Watch {
            thread: thread.clone(),
            key,
            is_woken: false.into(),
            link: Link::default(),
        })?;
        self.0.try_push(watch.clone())?;
        copy::access(futex.word, Access::Read, || {
            let mut waiters = Waiters::lock(table::index_of(futex.key));
            if futex.word.load_u32()? != expected {
                return Ok(Err(EAGAIN));
            }
            waiters.add_watch(watch.clone());
            Ok(Ok(()))
        })?
    }

    /// The place of the last that has been woken, if any has.
    pub fn woken(&self) -> Option<usize> {
        self.0.iter().rposition(|watch| watch.is_woken.load(SeqCst))
    }

    /// Leaves them all. No wake-up counts the thread after this, so [`woken`](Self::woken) is final.
    pub fn leave(&self) {
        self.0.iter().for_each(|watch| leave(watch));
    }
}

fn leave(watch: &Watch) {
    loop {
        let key = *watch.key.lock();
        let mut waiters = Waiters::lock(table::index_of(key));
        // It may have been requeued meanwhile.
        if *watch.key.lock() == key {
            return waiters.remove_watch(watch);
        }
    }
}

impl Drop for Several {
    fn drop(&mut self) {
        self.leave();
    }
}
