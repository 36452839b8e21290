//! System V semaphores.

mod operations;
mod set;

pub use operations::{HIGHEST, Operation, Semaphore};
pub use set::{Request, Set};

use crate::object::{Caller, Object, Table, now};
use crate::permissions::{Permissions, READ, WRITE};
use alloc::vec::Vec;
use linux_raw_sys::errno::{EFBIG, EIDRM, EINVAL, ERANGE};
use tutti_memory::fallible::{Text, try_with_capacity};
use tutti_memory::{Errno, Shared};
use tutti_sched::{Id, Thread};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most sets at first, and the most semaphores in one.
pub const MOST: usize = 32_000;
/// The most operations in a call.
pub const MOST_OPERATIONS: usize = 500;

/// All sets.
pub static TABLE: Table<Set> = Table::new(MOST);

/// Linux's `struct semid64_ds`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Status {
    /// Its owner and its mode.
    pub permissions: Permissions,
    operated: [u64; 2],
    changed: [u64; 2],
    semaphores: u64,
    _unused: [u64; 2],
}

/// What `semget` does.
pub fn open(caller: Caller, key: u32, count: usize, flags: u32) -> Result<u32, Errno> {
    if count > MOST {
        return Err(EINVAL);
    }
    let new = || if count == 0 { Err(EINVAL) } else { Set::new(count) };
    TABLE.open(caller, [key, flags], |set| count <= set.semaphores.len(), new)
}

/// What /proc/sysvipc/sem has.
pub fn list(out: &mut Text) -> Result<(), Errno> {
    out.push(b"       key      semid perms      nsems   uid   gid  cuid  cgid      otime      ctime\n")?;
    TABLE.iter().try_for_each(|set| {
        let state = set.state.lock();
        state.permissions.show_name(set.id, out)?;
        write!(out, " {:10}", state.value.semaphores.len())?;
        state.permissions.show_owners(out)?;
        writeln!(out, " {:10} {:10}", state.value.operated, state.changed)
    })
}

/// A thread's request that waits. It is withdrawn when this is dropped.
pub struct Waiter {
    /// The set, whose queue hears of its removal.
    pub set: Shared<Object<Set>>,
    thread: Id,
}

impl Waiter {
    /// Whether it has a result.
    pub fn is_over(&self) -> bool {
        let state = self.set.state.lock();
        state.is_removed || !state.value.holds_up(self.thread)
    }

    /// Withdraws it, and returns its result if it has one by then.
    pub fn finish(&self) -> Option<Result<(), Errno>> {
        let mut state = self.set.state.lock();
        state.value.withdraw(self.thread).or(state.is_removed.then_some(Err(EIDRM)))
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.finish();
    }
}

/// What `semop` does, unless it has to wait.
pub fn operate(
    caller: Caller,
    thread: &Shared<Thread>,
    set: Shared<Object<Set>>,
    request: Request,
) -> Result<Option<Waiter>, Errno> {
    let count = set.semaphores();
    if request.operations.iter().any(|operation| usize::from(operation.index) >= count) {
        return Err(EFBIG);
    }
    let rights = if request.alters() { WRITE } else { READ };
    let is_done = set.with(caller, rights, |state| state.value.begin(thread, request))?;
    Ok((!is_done).then(|| Waiter { set, thread: thread.id }))
}

pub(crate) fn undo(list: usize, process: Id) {
    for set in TABLE.iter() {
        set.state.lock().value.undo(list, process);
    }
}

impl Object<Set> {
    /// How many semaphores it has.
    pub fn semaphores(&self) -> usize {
        self.state.lock().value.semaphores.len()
    }

    /// Its status, for a caller that may read it or need not.
    pub fn status(&self, caller: Caller, is_checked: bool) -> Result<Status, Errno> {
        self.with(caller, if is_checked { READ } else { 0 }, |state| {
            let (operated, changed) = ([state.value.operated, 0], [state.changed, 0]);
            let semaphores = state.value.semaphores.len() as u64;
            Ok(Status { permissions: state.permissions, operated, changed, semaphores, ..Status::default() })
        })
    }

    /// One of its semaphores.
    pub fn get(&self, caller: Caller, index: usize) -> Result<Semaphore, Errno> {
        self.with(caller, READ, |state| state.value.semaphores.get(index).copied().ok_or(EINVAL))
    }

    /// The values of all.
    pub fn values(&self, caller: Caller) -> Result<Vec<u16>, Errno> {
        self.with(caller, READ, |state| {
            let mut values = try_with_capacity(state.value.semaphores.len())?;
            values.extend(state.value.semaphores.iter().map(|semaphore| semaphore.value));
            Ok(values)
        })
    }

    /// Sets those from `first` on, and forgets what was to be undone to them.
    pub fn set(&self, caller: Caller, first: usize, values: &[u16]) -> Result<(), Errno> {
        if first.saturating_add(values.len()) > self.semaphores() {
            return Err(EINVAL);
        }
        self.with(caller, WRITE, |state| {
            if values.iter().any(|&value| i32::from(value) > HIGHEST) {
                return Err(ERANGE);
            }
            state.value.set(caller.process, first, values);
            state.changed = now();
            Ok(())
        })
    }

    /// How many threads wait for one of them to be 0, or else for it to rise.
    pub fn count_waiting(&self, caller: Caller, index: usize, for_zero: bool) -> Result<usize, Errno> {
        self.get(caller, index)?;
        Ok(self.state.lock().value.count_waiting(index, for_zero))
    }
}
