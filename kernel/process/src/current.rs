//! The running thread, and its way to the program's memory.

use crate::events::{self, Event};
use crate::identity::Owner;
use crate::name::Name;
use crate::process::Process;
use crate::thread::{ThreadSettings, UserThread};
use crate::{load, oom};
use core::cell::Ref;
use core::fmt;
use linux_raw_sys::errno::EPERM;
use linux_raw_sys::general::{CAP_SYS_PTRACE, RLIMIT_STACK};
use tutti_arch::user::Fault;
use tutti_arch::{Lock, UserAddr, calls};
use tutti_fs::{Credentials, FileTable, FsContext};
use tutti_memory::rcu::{self, Guard, RcuBox};
use tutti_memory::{Errno, Shared, View, copy};
use tutti_sched::Thread;
use tutti_vm::{Access, Error};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The thread that entered the kernel on this core. It cannot be switched out while this exists.
pub struct Current {
    /// The thread itself.
    pub thread: Ref<'static, Shared<Thread>>,
}

impl Current {
    /// Borrows it.
    #[inline(always)]
    pub fn get() -> Self {
        Self { thread: tutti_sched::current() }
    }

    /// What this layer keeps for it.
    #[inline(always)]
    pub fn user(&self) -> &UserThread {
        UserThread::of(&self.thread)
    }

    /// Its process.
    #[inline(always)]
    pub fn process(&self) -> &Shared<Process> {
        &self.user().process
    }

    /// The thread's own settings.
    #[inline]
    pub fn settings(&self) -> &Lock<ThreadSettings> {
        &self.user().settings
    }

    /// Its descriptors.
    #[inline(always)]
    pub fn files(&self) -> &Shared<FileTable> {
        &self.user().files
    }

    /// Whether no other thread uses them.
    pub fn has_private_files(&self) -> bool {
        let life = self.process().life.lock();
        life.thread_count == 1 && life.resources.files_if(self.files()).is_some_and(Shared::is_unique)
    }

    /// Whether no other thread, of any process, runs on its memory.
    pub fn has_private_memory(&self) -> bool {
        let life = self.process().life.lock();
        life.thread_count == 1 && !life.resources.shares_memory()
    }

    /// Its root, current folder and umask.
    #[inline(always)]
    pub fn fs(&self) -> &FsContext {
        &self.user().fs
    }

    /// Who it acts as.
    #[inline(always)]
    pub fn credentials<'g>(&self, guard: &'g Guard) -> &'g Credentials {
        self.user().credentials(guard)
    }

    /// Its user and group.
    #[inline]
    pub fn owner(&self) -> Owner {
        Owner::of(self.credentials(&rcu::read()))
    }

    /// Makes it act as another. The C library does this for each thread in turn.
    pub fn change_credentials(
        &self,
        change: impl FnOnce(&mut Credentials) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let mut new = self.credentials(&rcu::read()).try_clone()?;
        change(&mut new)?;
        let (before, after) = (self.owner(), Owner::of(&new));
        let new = RcuBox::new(new)?;
        let acting = |owner: Owner| [owner.user, owner.group].map(|ids| [ids.effective, ids.files]);
        if acting(before) != acting(after) {
            // Its memory may hold what only its old self was to know, so it is closed before its owner changes.
            let mut settings = self.process().settings.lock();
            (settings.is_private, settings.parent_death_signal) = (true, 0);
        }
        self.user().credentials.set(Some(new));
        self.process().life.lock().owner = after;
        if after.user != before.user {
            events::tell(&self.thread, Event::User([after.user.real, after.user.effective]));
        }
        if after.group != before.group {
            events::tell(&self.thread, Event::Group([after.group.real, after.group.effective]));
        }
        Ok(())
    }

    /// Whether it may reach into a process's memory or descriptors.
    pub fn may_inspect(&self, target: &Process) -> bool {
        let own = self.owner();
        let is_equal = |other: Owner| own.is_same_as(&other) && own.covers(&other);
        let is_open = || is_equal(target.owner()) && !target.settings.lock().is_private;
        target.id == self.process().id || own.has(CAP_SYS_PTRACE) || is_open()
    }

    /// What `take` finds in a process, or `EPERM` unless it may reach into that. The check holds for the program that
    /// the thing belongs to, even if the process begins another meanwhile.
    pub fn inspect<T>(
        &self,
        target: &Process,
        take: fn(&Process) -> Option<Shared<T>>,
    ) -> Result<Option<Shared<T>>, Errno> {
        loop {
            let found = take(target);
            if !self.may_inspect(target) {
                return Err(EPERM);
            }
            if take(target).as_ref().map(Shared::address) == found.as_ref().map(Shared::address) {
                return Ok(found);
            }
        }
    }

    /// The process's memory as this thread sees it.
    #[inline]
    pub fn memory(&self) -> View<'_> {
        self.thread.view()
    }

    /// Tries harder with a fault that its memory could not handle: grows the stack, or kills a process for its
    /// memory. If that is this one, the result is [`Error::OutOfMemory`].
    #[cold]
    pub fn retry_fault(
        &self,
        address: u64,
        access: Access,
        error: Error,
        why: fmt::Arguments,
    ) -> Result<(), Error> {
        let grow = |result| match result {
            Err(Error::Unmapped) => {
                load::grow_stack(&self.memory(), address, self.process().limit(RLIMIT_STACK))
            }
            result => result,
        };
        let mut result = grow(Err(error));
        if result == Err(Error::OutOfMemory) {
            oom::make_room(self.process(), format_args!("out of memory, {why}"), || {
                result = grow(self.memory().fault(address, access));
                result != Err(Error::OutOfMemory)
            });
        }
        result
    }

    /// Repeats an access to one page, handling its faults, until it succeeds.
    #[inline]
    pub fn access<R>(
        &self,
        address: UserAddr,
        access: Access,
        attempt: impl FnMut() -> Result<R, Fault>,
    ) -> Result<R, Errno> {
        copy::access(address, access, attempt)
    }

    /// Copies from the program.
    #[inline]
    pub fn read_bytes(&self, from: UserAddr, to: &mut [u8]) -> Result<(), Errno> {
        copy::read_bytes(from, to)
    }

    /// Copies to the program.
    #[inline]
    pub fn write_bytes(&self, to: UserAddr, from: &[u8]) -> Result<(), Errno> {
        copy::write_bytes(to, from)
    }

    /// Reads a value.
    #[inline]
    pub fn read<T: FromBytes + IntoBytes>(&self, from: UserAddr) -> Result<T, Errno> {
        copy::read(from)
    }

    /// Writes a value.
    #[inline]
    pub fn write<T: IntoBytes + Immutable + ?Sized>(&self, to: UserAddr, value: &T) -> Result<(), Errno> {
        copy::write(to, value)
    }

    /// Reads through a pointer that may be null.
    pub fn read_optional<T: FromBytes + IntoBytes>(&self, from: UserAddr) -> Result<Option<T>, Errno> {
        if from.is_null() { Ok(None) } else { Ok(Some(self.read(from)?)) }
    }

    /// Writes through a pointer that may be null.
    pub fn write_optional<T: IntoBytes + Immutable>(&self, to: UserAddr, value: &T) -> Result<(), Errno> {
        if to.is_null() { Ok(()) } else { self.write(to, value) }
    }
}

/// Renames a thread. A process has the name of its first.
pub fn rename(thread: &Thread, name: Name) {
    let user = UserThread::of(thread);
    user.settings.lock().name = name;
    if thread.id == user.process.id {
        user.process.life.lock().name = name;
    }
    events::tell(thread, Event::Name(name));
}

/// Handles a fault that the current thread met in a system call, and says whether to try again.
pub(crate) fn handle_fault(address: u64, access: Access) -> bool {
    let current = Current::get();
    let result = current.memory().fault(address, access).or_else(|error| {
        current.retry_fault(address, access, error, format_args!("using {address:#x} in a system call"))
    });
    calls::serve();
    result.is_ok()
}
