//! `clone`: another thread, or a copy of the process.

use crate::birth::{self, Origin};
use crate::current::Current;
use crate::events::{self, Event};
use crate::identity::Owner;
use crate::limits::UNLIMITED;
use crate::overcommit;
use crate::pidfd::ProcessFile;
use crate::process::{Life, Process};
use crate::resources::{FilesInUse, MemoryInUse, Resources};
use crate::thread::{Parts, UserThread};
use crate::{oom, registry, timers};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::{EAGAIN, EINTR, ENOMEM};
use linux_raw_sys::general::*;
use tutti_arch::{Registers, UserAddr, machine};
use tutti_fs::{FileTable, MappingsInTransit};
use tutti_memory::{Errno, Shared, UserMemory, frames, rcu};
use tutti_sched::{self as sched, Id, Start, Thread};
use tutti_signal::Actions;

/// In a crowd of processes, a fork leaves some memory to those that exist. So does a thread among more than so many.
const THREAD_CROWD: usize = 256;
/// That is this fraction of all.
const SPARE: u64 = 16;

/// What `clone` is asked for. The flags have been checked.
#[derive(Default)]
pub struct Cloning {
    /// `CLONE_*` bits.
    pub flags: u64,
    /// What the parent gets when a new process ends, or 0.
    pub exit_signal: u8,
    /// The new stack pointer, or 0 for the same.
    pub stack: u64,
    /// The new thread pointer.
    pub tls: u64,
    /// Where the new id goes in the parent's memory.
    pub parent_word: UserAddr,
    /// Where it goes in the child's, and what is cleared at the child's end.
    pub child_word: UserAddr,
    /// Where the number of a pidfd goes.
    pub pidfd_word: UserAddr,
}

impl Cloning {
    /// Whether it has this flag.
    #[inline]
    pub fn has(&self, flag: impl Into<u64>) -> bool {
        self.flags & flag.into() != 0
    }
}

/// Starts a thread that goes on from `registers`, and returns its id. On failure nothing has changed. `EINTR`
/// says that the call is to be made again, once the caller has been attended to.
pub fn clone(current: &Current, registers: &Registers, how: &Cloning) -> Result<Id, Errno> {
    check_thread_limit(current)?;
    let files = if how.has(CLONE_FILES) { current.files().clone() } else { current.files().fork()? };
    let child = if how.has(CLONE_THREAD) {
        if current.process().thread_count() > THREAD_CROWD {
            check_room()?;
        }
        let (id, memory) = (registry::new_thread_id(current.process().id)?, current.thread.memory.clone());
        let child = copy_thread(current, registers, how, id, current.process().clone(), memory, files)?;
        birth::enter_thread(&child)?;
        child
    } else {
        fork(current, registers, how, files)?
    };
    let (id, user) = (child.id, UserThread::of(&child));
    if how.has(CLONE_PARENT_SETTID) {
        // As on Linux, a bad address here does not stop the thread.
        _ = current.write(how.parent_word, &id);
    }
    if how.has(CLONE_CHILD_SETTID) {
        user.id_word.store(how.child_word.get(), Relaxed);
        sched::interrupt(&child);
    }
    if how.has(CLONE_VFORK) {
        current.user().is_in_vfork.store(true, SeqCst);
        user.process.life.lock().vfork_parent = Some(current.thread.clone());
        sched::interrupt(&current.thread);
    }
    events::tell(&child, Event::Start);
    sched::add(child);
    Ok(id)
}

/// `RLIMIT_NPROC` counts all threads of a user other than root. Nothing keeps that sum, so it is taken when needed.
#[inline]
fn check_thread_limit(current: &Current) -> Result<(), Errno> {
    let limit = current.process().limit(RLIMIT_NPROC);
    let is_exempt = |own: Owner| own.user.real == 0 || own.has(CAP_SYS_RESOURCE) || own.is_privileged();
    if limit == UNLIMITED || is_exempt(current.owner()) {
        return Ok(());
    }
    let own = registry::processes().filter(|process| process.owner().user.real == current.owner().user.real);
    let threads: usize = own.map(|process| process.thread_count().max(1)).sum();
    if threads as u64 >= limit { Err(EAGAIN) } else { Ok(()) }
}

/// A fork needs little memory at once, and more as both sides write. If a crowd of small processes took the last of
/// it, the one to die would be some larger bystander.
fn check_room() -> Result<(), Errno> {
    while oom::free_bytes() < machine::memory_bytes() / SPARE {
        if !frames::shrink_file_cache() {
            return Err(ENOMEM);
        }
    }
    Ok(())
}

fn fork(
    current: &Current,
    registers: &Registers,
    how: &Cloning,
    files: Shared<FileTable>,
) -> Result<Shared<Thread>, Errno> {
    if registry::count() > oom::CROWD {
        check_room()?;
    }
    let (parent, mappings) = (current.process(), MappingsInTransit::begin());
    let memory = if how.has(CLONE_VM) {
        current.thread.memory.clone()
    } else {
        if overcommit::is_limited() {
            overcommit::check(current.thread.memory.usage().data, false)?;
        }
        current.thread.memory.fork().ok_or(ENOMEM)?
    };
    let process = copy_process(current, how, &memory, &files)?;
    let mut pidfd = None;
    if how.has(CLONE_PIDFD) {
        let number = current.files().reserve(0, parent.limit(RLIMIT_NOFILE))?;
        current.write(how.pidfd_word, &number.number())?;
        pidfd = Some((number, ProcessFile::open(&process, 0)?));
    }
    let child = copy_thread(current, registers, how, process.id, process, memory, files)?;
    enter(current, &child, how)?;
    mappings.end(&child.memory);
    if let Some((number, file)) = pidfd {
        number.install(file, true);
    }
    Ok(child)
}

/// Enters a child, unless it would escape a signal that its parent's whole group has been sent during the fork.
fn enter(current: &Current, child: &Shared<Thread>, how: &Cloning) -> Result<(), Errno> {
    let parent = current.process();
    let mut life = parent.life.lock();
    life.broadcasts = life.broadcasts & parent.pending.signals();
    if !(life.broadcasts - current.signal_mask()).is_empty()
        || life.stop.is_some()
        || life.is_leaving_program()
    {
        sched::interrupt(&current.thread);
        return Err(EINTR);
    }
    let origin =
        Origin { creator: Some(parent), is_sibling: how.has(CLONE_PARENT), exit_signal: how.exit_signal };
    birth::enter_process(child, origin)
}

fn copy_process(
    current: &Current,
    how: &Cloning,
    memory: &Shared<UserMemory>,
    files: &Shared<FileTable>,
) -> Result<Shared<Process>, Errno> {
    let (parent, mut resources) = (current.process(), Resources::default());
    if !how.has(CLONE_VM) {
        resources.memory = Some(Shared::new(MemoryInUse(memory.clone()))?);
    }
    if !how.has(CLONE_FILES) {
        resources.files = Some(Shared::new(FilesInUse(files.clone()))?);
    }
    let own = parent.life.lock();
    resources.memory = resources.memory.or_else(|| own.resources.memory.clone());
    resources.files = resources.files.or_else(|| own.resources.files_if(files).cloned());
    let image = own.image.clone();
    drop(own);
    let name = current.settings().lock().name;
    let has_odd_exit_signal = u32::from(how.exit_signal) != SIGCHLD || how.has(CLONE_PARENT);
    let life =
        Life { is_copy: true, has_odd_exit_signal, ..Life::new(resources, image, name, current.owner()) };
    let process = Process::new(registry::new_process_id()?, parent.id, parent.limits.clone(), life)?;
    process.personality.store(parent.personality.load(Relaxed), Relaxed);
    process.oom_adjustment.store(parent.oom_adjustment.load(Relaxed), Relaxed);
    *process.terminal.lock() = parent.terminal.lock().clone();
    let is_private = parent.settings.lock().is_private;
    process.settings.lock().is_private = is_private;
    if let Some(readers) = parent.signal_readers.get() {
        process.signal_readers.call_once(|| readers.clone());
    }
    if process.limit(RLIMIT_CPU) & process.limit(RLIMIT_RTTIME) != UNLIMITED {
        timers::watch_limits(&process)?;
    }
    if how.has(CLONE_SYSVSEM) {
        let shared = parent.settings.lock().undo_list.share()?;
        process.settings.lock().undo_list = shared;
    }
    Ok(process)
}

#[inline]
fn copy_thread(
    current: &Current,
    registers: &Registers,
    how: &Cloning,
    id: Id,
    process: Shared<Process>,
    memory: Shared<UserMemory>,
    files: Shared<FileTable>,
) -> Result<Shared<Thread>, Errno> {
    let (user, group) = (current.user(), process.group.clone());
    let own = user.settings.lock();
    let (mut settings, signal_stack) = (own.lasting(), own.signal_stack);
    drop(own);
    settings.timer_slack = settings.timer_slack.inherited();
    // Two threads that run at once cannot use one stack.
    if !how.has(CLONE_VM) || how.has(CLONE_VFORK) {
        settings.signal_stack = signal_stack;
    }
    if how.has(CLONE_CHILD_CLEARTID) {
        settings.clear_on_exit = how.child_word;
    }
    let data = UserThread::new(Parts {
        process,
        files,
        fs: if how.has(CLONE_FS) { user.fs.clone() } else { user.fs.fork()? },
        credentials: user.credentials(&rcu::read()).try_clone()?,
        actions: if how.has(CLONE_SIGHAND) {
            user.actions.clone()
        } else {
            copy_actions(&user.actions, how)?
        },
        blocked: current.signal_mask(),
        settings,
    })?;
    let mut registers = registers.clone();
    (registers.rax, registers.rsp) = (0, if how.stack == 0 { registers.rsp } else { how.stack });
    let start = Start { id, group, memory, registers, parent: Some(&current.thread) };
    let child = sched::new_thread(start, data).ok_or(ENOMEM)?;
    child.policy.store(current.thread.policy.load(Relaxed), Relaxed);
    {
        let (mut context, own) = (child.context.lock(), current.thread.context.lock());
        context.vectors.save();
        context.fs_base = if how.has(CLONE_SETTLS) { how.tls } else { own.fs_base };
        context.gs_base = own.gs_base;
    }
    Ok(child)
}

fn copy_actions(parent: &Actions, how: &Cloning) -> Result<Shared<Actions>, Errno> {
    let actions = Shared::new(Actions::default())?;
    if how.has(CLONE_CLEAR_SIGHAND) {
        actions.inherit_ignored(parent);
    } else {
        actions.inherit(parent);
    }
    Ok(actions)
}
