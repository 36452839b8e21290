//! The process or the thread that a folder stands for.

use crate::entry::{Result, Subject};
use alloc::vec::Vec;
use linux_raw_sys::errno::{EACCES, ENOENT, ESRCH};
use tutti_memory::fallible::try_with_capacity;
use tutti_memory::{Shared, UserMemory};
use tutti_process::load::Image;
use tutti_process::{Current, Name, Process, UserThread, find, find_by_any_id, find_thread};
use tutti_sched::{Id, Thread, Usage};

/// It is found anew for each piece of text, and is kept only while that is made.
pub struct Task {
    pub process: Shared<Process>,
    /// For a process, its oldest thread, if any is left.
    pub thread: Option<Shared<Thread>>,
    pub id: Id,
    /// Whether it is the process, and not just the thread.
    is_whole: bool,
    /// The memory that the caller has been found to have a right to.
    inspected: Option<Shared<UserMemory>>,
}

impl Task {
    pub fn find(subject: Subject) -> Result<Self> {
        let (process, is_whole) = (find(subject.process).ok_or(ESRCH)?, subject.thread == 0);
        if is_whole || subject.thread == process.id {
            return Ok(Self {
                id: process.id,
                thread: process.first_thread(),
                process,
                is_whole,
                inspected: None,
            });
        }
        Ok(Self {
            id: subject.thread,
            thread: Some(find_thread(subject.thread).ok_or(ESRCH)?),
            process,
            is_whole,
            inspected: None,
        })
    }

    /// The same, for a caller that may reach into it.
    pub fn inspect(subject: Subject) -> Result<Self> {
        let task = Self::find(subject).or(Err(ENOENT))?;
        let inspected = Current::get().inspect(&task.process, Process::memory).or(Err(EACCES))?;
        Ok(Self { inspected, ..task })
    }

    pub fn user(&self) -> Result<&UserThread> {
        Ok(UserThread::of(self.thread.as_ref().ok_or(ENOENT)?))
    }

    pub fn memory(&self) -> Option<Shared<UserMemory>> {
        self.inspected.clone().or_else(|| self.process.memory())
    }

    pub fn image(&self) -> Option<Shared<Image>> {
        self.process.image()
    }

    pub fn name(&self) -> Name {
        match self.user() {
            Ok(user) if self.id != self.process.id => user.settings.lock().name,
            _ => self.process.name(),
        }
    }

    /// Its device number, and the group in its foreground.
    pub fn terminal(&self) -> Option<([u32; 2], Id)> {
        tutti_process::terminal::of_process(&self.process)
    }

    pub fn usage(&self) -> Usage {
        match &self.thread {
            Some(thread) if !self.is_whole => thread.usage(),
            _ => self.process.group.usage(),
        }
    }
}

/// That of the process with this id, or of the thread. The files of a process that keeps to itself are root's.
pub fn subject(id: Id) -> Option<Subject> {
    let process = find_by_any_id(id)?;
    let (owner, is_private) = (process.owner(), process.settings.lock().is_private);
    let owner = if is_private { [0; 2] } else { [owner.user.effective, owner.group.effective] };
    Some(Subject {
        process: process.id,
        thread: if id == process.id { 0 } else { id },
        owner,
        ..Subject::default()
    })
}

pub fn process_ids(from: Id) -> Result<Vec<Id>> {
    let mut ids = tutti_process::process_ids()?;
    ids.retain(|&id| id >= from);
    Ok(ids)
}

/// The first thread's id stays for as long as its process does.
pub fn thread_ids(folder: Subject, from: Id) -> Result<Vec<Id>> {
    let threads = find(folder.process).ok_or(ENOENT)?.threads()?;
    let mut ids = try_with_capacity(threads.len() + 1)?;
    ids.extend(threads.iter().map(|thread| thread.id).chain([folder.process]).filter(|&id| id >= from));
    ids.sort_unstable();
    ids.dedup();
    Ok(ids)
}
