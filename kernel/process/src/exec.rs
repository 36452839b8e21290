//! `execve`. The new program gets a new thread, with the process's id, which starts when the old threads have gone.
//!
//! So a thread's memory never changes, any thread may call `execve`, and none has to wait for the others. All that can
//! fail comes before the first of them is told to end.

use crate::current::Current;
use crate::identity::{self, Owner};
use crate::load::{self, Arguments, LoadError, Loaded, Program};
use crate::name::Name;
use crate::process::{Process, Successor};
use crate::resources::{FilesInUse, MemoryInUse, Resources};
use crate::thread::{Parts, ThreadSettings, UserThread};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EAGAIN, ENOMEM};
use linux_raw_sys::general::{MS_NOSUID, RLIMIT_STACK, S_ISGID, S_ISUID, S_IXGRP};
use tutti_fs::Credentials;
use tutti_memory::{Errno, Shared, rcu};
use tutti_sched::{self as sched, Start};
use tutti_signal::{Actions, Queue};

/// Replaces the current process's program. On success the current thread has to end.
pub fn exec(current: &Current, program: &Program, arguments: &Arguments) -> Result<(), LoadError> {
    let (user, process) = (current.user(), current.process());
    let lasting = user.settings.lock().lasting();
    let credentials = new_credentials(current, program, lasting.no_new_privileges)?;
    let settings = load::Settings {
        ids: Owner::of(&credentials).auxiliary_ids(),
        stack_limit: process.limit(RLIMIT_STACK),
        policy: current.thread.memory.policies().get(current.thread.policy.load(Relaxed)),
    };
    let Loaded { memory, registers, policy, name, image } = program.load(arguments, &settings)?;

    let files = private_files(current)?;
    let actions = Shared::new(Actions::default())?;
    actions.inherit_ignored(&user.actions);
    let data = UserThread::new(Parts {
        process: process.clone(),
        files: files.0.clone(),
        fs: user.fs.clone(),
        credentials,
        actions,
        blocked: current.signal_mask(),
        settings: ThreadSettings { name: Name(name), ..lasting },
    })?;
    let resources = Resources { memory: Some(Shared::new(MemoryInUse(memory.clone()))?), files: Some(files) };
    let start = Start {
        id: process.id,
        group: process.group.clone(),
        memory,
        registers,
        parent: Some(&current.thread),
    };
    let thread = sched::new_successor(start, data).ok_or(ENOMEM)?;
    thread.policy.store(policy, Relaxed);
    commit(process, user, Successor { thread: thread.clone(), resources, image })?;
    // The new program has no handler for the signals of the old one's timers.
    process.timers.on_exec();
    for pending in [&process.pending, &UserThread::of(&thread).pending] {
        if !pending.signals().is_empty() {
            pending.with(Queue::discard_timers);
        }
    }
    Ok(())
}

fn new_credentials(
    current: &Current,
    program: &Program,
    no_new_privileges: bool,
) -> Result<Credentials, Errno> {
    let mut credentials = current.credentials(&rcu::read()).try_clone()?;
    let (mode, mut user, mut group) = (program.inode().mode(), None, None);
    if mode & (S_ISUID | S_ISGID) != 0 && !no_new_privileges && program.inode().mount_flags() & MS_NOSUID == 0
    {
        let status = program.inode().status();
        user = (mode & S_ISUID != 0).then_some(status.user);
        group = (mode & S_ISGID != 0 && mode & S_IXGRP != 0).then_some(status.group);
    }
    credentials.user = identity::after_exec(credentials.user, user);
    credentials.group = identity::after_exec(credentials.group, group);
    let Credentials { user, group, capabilities, .. } = credentials;
    let is_set_id = user.effective != user.real || group.effective != group.real;
    credentials.capabilities =
        capabilities.after_exec([user.real, user.effective], is_set_id, !no_new_privileges);
    Ok(credentials)
}

/// The thread's table of descriptors, with its locks, or a copy if another process uses it too.
fn private_files(current: &Current) -> Result<Shared<FilesInUse>, Errno> {
    let life = current.process().life.lock();
    if let Some(files) = life.resources.files_if(current.files()).filter(|files| Shared::is_unique(files)) {
        return Ok(files.clone());
    }
    drop(life);
    Shared::new(FilesInUse(current.files().fork()?))
}

fn commit(process: &Process, caller: &UserThread, successor: Successor) -> Result<(), Errno> {
    let mut life = process.life.lock();
    if life.is_leaving_program() {
        return Err(EAGAIN);
    }
    for thread in life.threads.iter() {
        sched::kill(&thread);
    }
    // Whoever adds to the queue after this sees that its thread has been killed, and passes the signal on.
    let queue = caller.pending.with(core::mem::take);
    UserThread::of(&successor.thread).pending.with(|empty| *empty = queue);
    life.successor = Some(successor);
    Ok(())
}
