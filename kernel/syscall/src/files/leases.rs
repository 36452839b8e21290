//! Taking leases, and waiting for those of others.

use super::owner;
use crate::blocking::{self, Restart};
use crate::error::{SyscallError, SyscallResult, ensure};
use linux_raw_sys::errno::{EACCES, EAGAIN, EINVAL};
use linux_raw_sys::general::{CAP_LEASE, F_UNLCK, O_NONBLOCK};
use tutti_fs::OpenFile;
use tutti_memory::fallible::try_box;
use tutti_memory::{Shared, rcu};
use tutti_process::Current;
use tutti_sched::Switch;

/// What `F_SETLEASE` does.
pub fn set(current: &Current, file: &OpenFile, descriptor: u32, kind: u32) -> SyscallResult<()> {
    let guard = rcu::read();
    let who = current.credentials(&guard);
    ensure(who.user.files == file.inode.status().user || who.has(CAP_LEASE), EACCES)?;
    ensure(file.inode.is_plain_file(), EINVAL)?;
    if kind != F_UNLCK {
        return owner::subscribe(current, file, descriptor, |signals| file.take_lease(kind, signals));
    }
    file.give_up_lease()?;
    if let Some(mut settings) = file.signals().map(|signals| signals.settings().lock()) {
        (settings.id, settings.signal) = (0, 0);
    }
    Ok(())
}

/// Waits until no lease is in the way of a file that has been opened with these flags. The file is kept for the
/// call's next attempt, so that no new lease can come in its way.
#[cold]
pub fn wait(current: &Current, file: &Shared<OpenFile>, flags: u32) -> SyscallResult<()> {
    let (Some(deadline), Some(extras)) = (file.break_leases(flags), file.inode.extras()) else {
        return Ok(());
    };
    ensure(flags & O_NONBLOCK == 0, EAGAIN)?;
    blocking::join(current, &extras.unlocked, u32::MAX)?;
    blocking::keep(current, try_box(file.clone())?);
    Err(match blocking::sleep(current, None, Restart::IfAllowed, || file.break_leases(flags).is_none()) {
        // The call does not time out: its next attempt finds the lease gone.
        SyscallError::Restart(Switch::Block(_)) => SyscallError::Restart(Switch::Block(Some(deadline))),
        other => other,
    })
}
