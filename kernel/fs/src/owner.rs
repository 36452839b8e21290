//! What an open file does for its owner: signals, and leases.

use crate::file::OpenFile;
use crate::signals::{Readiness, Settings, Signals};
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::errno::{EAGAIN, EINVAL};
use linux_raw_sys::general::*;
use tutti_memory::fallible::try_box;
use tutti_memory::{Errno, Shared};
use tutti_sched::WaitQueue;

impl OpenFile {
    /// Its signals, if it has ever had an owner or a setting.
    pub fn signals(&self) -> Option<&Shared<Signals>> {
        self.signals.get()
    }

    /// The same, made if need be. `send` gets their reasons.
    pub fn make_signals(&self, send: fn(&Settings, u32)) -> Result<&Shared<Signals>, Errno> {
        if let Some(signals) = self.signals() {
            return Ok(signals);
        }
        let (new, kind) = (Signals::new(send)?, self.inode.kind());
        if let Some(queue) = self.signalled_queue() {
            let reads = if self.allows(R_OK) { POLLIN | POLLPRI } else { 0 };
            let writes = if self.allows(W_OK) && kind != S_IFCHR { POLLOUT } else { 0 };
            let readiness = Readiness { signals: new.clone(), is_socket: kind == S_IFSOCK };
            queue.watch(Shared::address(&new), reads | writes, try_box(readiness)?)?;
        }
        let signals = self.signals.call_once(|| new.clone());
        if !Shared::ptr_eq(signals, &new) {
            self.unwatch(&new);
        }
        Ok(signals)
    }

    /// Its queue, if `O_ASYNC` applies to it.
    pub fn signalled_queue(&self) -> Option<&WaitQueue> {
        self.any_ops().filter(|ops| ops.signals_readiness())?.wait_queue()
    }

    fn unwatch(&self, signals: &Shared<Signals>) {
        if let Some(queue) = self.signalled_queue() {
            queue.unwatch(Shared::address(signals));
        }
    }

    /// Ends all that sends those, as it closes.
    #[cold]
    pub(crate) fn stop_signals(&self, signals: &Shared<Signals>) {
        self.unwatch(signals);
        self.stop_notifying();
        _ = self.give_up_lease();
    }

    /// What `F_GETLEASE` gives.
    pub fn lease(&self) -> u32 {
        self.inode.extras().map_or(F_UNLCK, |extras| extras.leases.lock().get(self.identity()))
    }

    /// Takes an `F_RDLCK` lease if nobody can write to the file, or an `F_WRLCK` one if nobody else has it open.
    pub fn take_lease(&self, kind: u32, signals: &Shared<Signals>) -> Result<(), Errno> {
        let (data, extras) = (self.inode.data().ok_or(EINVAL)?, self.inode.make_extras()?);
        // An opener is counted before it looks for leases, so one of the two sees the other.
        let mut leases = extras.leases.lock();
        let is_shared = match kind {
            F_RDLCK => data.writers.load(SeqCst) > 0,
            F_WRLCK => self.inode.holds.load(SeqCst) > 1 + u32::from(!self.inode.is_deleted()),
            _ => return Err(EINVAL),
        };
        if is_shared {
            return Err(EAGAIN);
        }
        leases.take(self.identity(), kind, signals)?;
        drop(leases);
        extras.unlocked.wake(u32::MAX);
        Ok(())
    }

    /// Gives it up.
    pub fn give_up_lease(&self) -> Result<(), Errno> {
        let extras = self.inode.extras().filter(|extras| extras.leases.lock().give_up(self.identity()));
        extras.ok_or(EAGAIN)?.unlocked.wake(u32::MAX);
        Ok(())
    }

    /// Breaks the leases that are in the way of opening it with these flags. Until they have gone, this gives the
    /// time at which one runs out, and the queue for locks tells of any change.
    #[inline]
    pub fn break_leases(&self, flags: u32) -> Option<u64> {
        self.inode.extras()?.leases.lock().demand(flags & (O_ACCMODE | O_TRUNC) != O_RDONLY)
    }
}
