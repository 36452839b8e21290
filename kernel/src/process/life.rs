//! How processes and threads begin and end.

use super::table::{self, Answer, Op};
use super::{FIRST, Id, Living, LoadError, Memory, Process, RUNNING, Settings, Thread, load, new_id};
use crate::arch::entry::Registers;
use crate::collections::{List, Shared};
use crate::cores::{self, CoreSet, Lock};
use crate::machine::{self, topology};
use crate::sched::{self, Blocked, futex::Futexes};
use crate::shutdown;
use core::fmt::Arguments;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::general::SIGKILL;

struct Registry {
    living: List<Living>,
    /// The first process's status, once it has ended. No process may start from then on.
    closing: Option<i32>,
}

/// Taken before a process's list of threads.
static REGISTRY: Lock<Registry> = Lock::new(Registry { living: List::new(), closing: None });

/// Starts the program in the boot archive that the first argument names.
pub fn spawn<'a>(
    parent: Id,
    affinity: CoreSet,
    arguments: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<Id, LoadError> {
    let archive = &machine::boot().archive;
    let file = arguments.clone().next().and_then(|path| archive.program(path)).ok_or(LoadError::Missing)?;
    let name =
        archive.programs().find(|program| core::ptr::eq(program.1, file)).map_or("?", |program| program.0);
    let here = cores::local().core;
    let mut memory = Memory::new(here).ok_or(LoadError::OutOfMemory)?;
    let registers = load::load(
        &mut memory,
        file,
        arguments,
        archive.strings("env").map(|string| -> &'a [u8] { string }),
    )?;

    let id = new_id().ok_or(LoadError::TooManyProcesses)?;
    let process = Process {
        id,
        parent: parent.into(),
        name,
        memory,
        futexes: Futexes::new(),
        settings: Lock::new(Settings::new()),
        cpu_time: Default::default(),
        rotor: ((id - FIRST) as usize).into(),
        threads: Lock::new(List::new()),
        status: RUNNING.into(),
        link: Default::default(),
    };
    let process =
        Shared::new(process, topology().nearest_with_memory(here.node)).ok_or(LoadError::OutOfMemory)?;
    let thread = Thread::new(id, &process, registers, affinity).ok_or(LoadError::OutOfMemory)?;
    thread.personal.lock().name.iter_mut().take(15).zip(name.bytes()).for_each(|(to, from)| *to = from);

    let mut registry = REGISTRY.lock();
    match registry.closing.map_or_else(|| table::write(Op::Add { id, parent }), |_| Answer::Full) {
        Answer::Done => registry.living.push(process),
        Answer::OutOfMemory => return Err(LoadError::OutOfMemory),
        _ => return Err(LoadError::TooManyProcesses),
    }
    start(thread);
    Ok(id)
}

/// Another thread for a process, not yet started.
pub fn new_thread(
    process: &Shared<Process>,
    registers: Registers,
    affinity: CoreSet,
) -> Option<Shared<Thread>> {
    Thread::new(new_id()?, process, registers, affinity)
}

/// Lets a new thread run. If its process is ending, it notices before its first instruction.
pub fn start(thread: Shared<Thread>) {
    thread.process.threads.lock().push(thread.clone());
    sched::admit(thread);
}

pub fn find(id: Id) -> Option<Shared<Process>> {
    REGISTRY.lock().living.iter().find(|process| process.id == id)
}

pub fn count() -> usize {
    REGISTRY.lock().living.iter().count()
}

/// Makes every thread of a process stop, on whichever core it is. Of several statuses the first counts.
pub fn end(process: &Process, status: i32) -> bool {
    let first = process.status.compare_exchange(RUNNING, status, SeqCst, SeqCst).is_ok();
    if first {
        process.threads.lock().iter().for_each(|thread| sched::interrupt(&thread));
    }
    first
}

/// Ends a process as a signal would, with a line that says why.
pub fn kill(process: &Process, signal: u32, why: Arguments) {
    if end(process, signal as i32) {
        // The first one's death ends the run.
        let level = if process.id == FIRST { log::Level::Error } else { log::Level::Warn };
        log::log!(level, "process {} ({}) killed by signal {signal}: {why}", process.id, process.name);
    }
}

/// Disposes of a thread that will not run again. The core has left its address space. The last thread takes
/// the process with it, with `status` unless there is one already.
pub fn bury(thread: Shared<Thread>, status: i32) {
    let process = thread.process.clone();
    let last = {
        let mut threads = process.threads.lock();
        threads.remove(&thread);
        threads.is_empty()
    };
    drop(thread);
    if !last {
        return;
    }
    end(&process, status);
    shutdown::note_agreement(process.memory.replicas_agree());
    // SAFETY: only a thread of the process could enter its memory, or make another thread.
    unsafe { process.memory.clear() };

    let (id, status) = (process.id, process.status.load(SeqCst));
    let mut registry = REGISTRY.lock();
    registry.living.remove(&process);
    let parent = process.parent.load(Relaxed);
    // Its memory is back before anyone hears that it has ended.
    drop(process);
    table::write(Op::End { id, status });
    registry.closing = registry.closing.or((id == FIRST).then_some(status));
    for other in registry.living.iter() {
        _ = other.parent.compare_exchange(id, FIRST, Relaxed, Relaxed);
        if id == FIRST {
            end(&other, SIGKILL as i32);
        } else if [parent, FIRST].contains(&other.id) {
            other.threads.lock().iter().for_each(|thread| _ = sched::wake(&thread, Blocked::ForChild));
        }
    }
    if let Some(status) = registry.closing.filter(|_| registry.living.is_empty()) {
        // A shell's convention.
        shutdown::request(if status & 0x7f == 0 { (status >> 8) as u8 } else { 128 + status as u8 });
    }
}
