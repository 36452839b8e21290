//! A set, with the calls that wait for it. Whoever changes a value carries out those that can then go on, so none
//! misses a value that lasts only a moment.

use super::operations::{HIGHEST, Operation, Semaphore, apply};
use crate::object::now;
use alloc::boxed::Box;
use alloc::vec::Vec;
use linux_raw_sys::errno::EAGAIN;
use tutti_memory::fallible::{TryGrow, try_filled};
use tutti_memory::{Errno, Shared};
use tutti_sched::{self as sched, Id, Thread};

/// A set of semaphores.
pub struct Set {
    pub(super) semaphores: Box<[Semaphore]>,
    /// What is added to each semaphore when an undo list loses its last process.
    adjustments: Vec<(usize, Box<[i16]>)>,
    pub(super) operated: u64,
    /// From the oldest.
    waiting: Vec<Waiting>,
}

/// A call of `semop`.
pub struct Request {
    /// What it does, all at once.
    pub operations: Box<[Operation]>,
    /// The caller's process.
    pub process: Id,
    /// The id of that one's undo list.
    pub undo_list: usize,
}

impl Request {
    pub(super) fn alters(&self) -> bool {
        self.operations.iter().any(|operation| operation.change != 0)
    }
}

struct Waiting {
    thread: Shared<Thread>,
    request: Request,
    /// The operation that holds it up, none once it is done, or why it has failed.
    progress: Result<Option<Operation>, Errno>,
}

impl Waiting {
    fn held_up_by(&self) -> Option<Operation> {
        self.progress.ok().flatten()
    }
}

impl Set {
    pub(super) fn new(count: usize) -> Result<Self, Errno> {
        let semaphores = try_filled(count, Semaphore::default)?;
        Ok(Self { semaphores, adjustments: Vec::new(), operated: 0, waiting: Vec::new() })
    }

    /// Carries a request out, or has its thread wait. Says whether it is done.
    pub(super) fn begin(&mut self, thread: &Shared<Thread>, request: Request) -> Result<bool, Errno> {
        let has_adjustments = self.adjustments.iter().any(|entry| entry.0 == request.undo_list);
        if !has_adjustments && request.operations.iter().any(Operation::is_undone) {
            self.adjustments.try_push((request.undo_list, try_filled(self.semaphores.len(), || 0)?))?;
        }
        let progress = attempt(&mut self.semaphores, &mut self.adjustments, &request);
        if progress?.is_some() {
            self.waiting.try_push(Waiting { thread: thread.clone(), request, progress })?;
            return Ok(false);
        }
        self.operated = now();
        if request.alters() {
            self.serve_waiting();
        }
        Ok(true)
    }

    /// Carries out the waiting requests that can go on. Those that change nothing see each value first.
    fn serve_waiting(&mut self) {
        while !self.waiting.is_empty() {
            self.serve(false);
            if !self.serve(true) {
                return;
            }
        }
    }

    /// Tries those that alter values, or the others. Stops when one has altered some, and says so.
    fn serve(&mut self, altering: bool) -> bool {
        for waiting in &mut self.waiting {
            if waiting.held_up_by().is_none() || waiting.request.alters() != altering {
                continue;
            }
            waiting.progress = attempt(&mut self.semaphores, &mut self.adjustments, &waiting.request);
            if waiting.held_up_by().is_none() {
                sched::wake(&waiting.thread);
            }
            if matches!(waiting.progress, Ok(None)) {
                self.operated = now();
                if altering {
                    return true;
                }
            }
        }
        false
    }

    /// Whether a thread's request is still held up.
    pub(super) fn holds_up(&self, thread: Id) -> bool {
        self.waiting.iter().any(|waiting| waiting.thread.id == thread && waiting.held_up_by().is_some())
    }

    /// Takes a thread's request out, and returns its result if it has one.
    pub(super) fn withdraw(&mut self, thread: Id) -> Option<Result<(), Errno>> {
        let place = self.waiting.iter().position(|waiting| waiting.thread.id == thread)?;
        let waiting = self.waiting.remove(place);
        waiting.held_up_by().is_none().then_some(waiting.progress.map(drop))
    }

    /// How many threads wait for a semaphore to be 0, or else for it to rise.
    pub(super) fn count_waiting(&self, index: usize, for_zero: bool) -> usize {
        let obstacles = self.waiting.iter().filter_map(Waiting::held_up_by);
        obstacles.filter(|it| usize::from(it.index) == index && (it.change == 0) == for_zero).count()
    }

    /// Sets those from `first` on, and forgets what was to be undone to them.
    pub(super) fn set(&mut self, process: Id, first: usize, values: &[u16]) {
        for (semaphore, &value) in self.semaphores[first..].iter_mut().zip(values) {
            *semaphore = Semaphore { value, last_user: process };
        }
        for (_, adjustments) in &mut self.adjustments {
            adjustments[first..first + values.len()].fill(0);
        }
        self.serve_waiting();
    }

    /// Takes back what was done with `SEM_UNDO` under a list.
    pub(super) fn undo(&mut self, list: usize, process: Id) {
        let Some(place) = self.adjustments.iter().position(|entry| entry.0 == list) else { return };
        for (semaphore, &change) in self.semaphores.iter_mut().zip(&self.adjustments.swap_remove(place).1) {
            if change != 0 {
                semaphore.value = (i32::from(semaphore.value) + i32::from(change)).clamp(0, HIGHEST) as u16;
                semaphore.last_user = process;
            }
        }
        self.serve_waiting();
    }
}

/// Returns the operation that a request has to wait for, if any. Its list has adjustments if it needs them.
fn attempt(
    semaphores: &mut [Semaphore],
    adjustments: &mut [(usize, Box<[i16]>)],
    request: &Request,
) -> Result<Option<Operation>, Errno> {
    let own = adjustments.iter_mut().find(|entry| entry.0 == request.undo_list);
    match apply(semaphores, own.map_or(&mut [], |entry| &mut entry.1), &request.operations)? {
        Some(operation) if operation.waits() => Ok(Some(operation)),
        Some(_) => Err(EAGAIN),
        None => {
            for operation in &request.operations {
                semaphores[usize::from(operation.index)].last_user = request.process;
            }
            Ok(None)
        }
    }
}
