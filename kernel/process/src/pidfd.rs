//! A descriptor that stands for a process.

use crate::process::Process;
use linux_raw_sys::general::{O_RDWR, POLLHUP};
use tutti_fs::{FileOps, OpenFile, READABLE};
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, Shared};
use tutti_sched::WaitQueue;

/// An open pidfd. It is readable once its process has ended.
pub struct ProcessFile(pub Shared<Process>);

impl ProcessFile {
    /// Opens one, with further `O_` flags.
    pub fn open(process: &Shared<Process>, flags: u32) -> Result<Shared<OpenFile>, Errno> {
        OpenFile::anonymous("[pidfd]", O_RDWR | flags, Self(process.clone()))
    }

    /// Its process, until that has been waited for.
    pub fn process(&self) -> Option<&Shared<Process>> {
        (!self.0.life.lock().is_reaped).then_some(&self.0)
    }
}

impl FileOps for ProcessFile {
    fn poll(&self) -> u32 {
        let life = self.0.life.lock();
        match (life.has_ended, life.is_reaped) {
            (_, true) => READABLE | POLLHUP,
            (true, false) => READABLE,
            (false, false) => 0,
        }
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.0.events)
    }

    fn describe(&self, out: &mut Text) -> Result<(), Errno> {
        writeln!(out, "Pid:\t{}", self.process().map_or(-1, |process| process.id as i32))
    }
}
