//! Ids, and the way from an id to its process or thread. Entering and removing one never allocates.

use crate::process::Process;
use crate::status::FIRST;
use crate::table::{self, List::All};
use crate::thread::UserThread;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use crossbeam_utils::CachePadded;
use linux_raw_sys::errno::EAGAIN;
use tutti_arch::{Lock, per_core};
use tutti_memory::fallible::TryGrow;
use tutti_memory::{Errno, List, Shared, View};
use tutti_sched::{Id, Thread};

/// No id is used twice, and a futex word has 30 bits for one.
const IDS: Id = 1 << 30;
/// A core takes so many ids for threads at once. They share a bucket, which is then that core's own for a while.
const BATCH: Id = 16;
const BUCKETS: usize = 256;

struct Bucket {
    processes: List<Process>,
    /// A process's first thread stays here until the process ends.
    threads: List<Thread>,
}

static NEXT_ID: CachePadded<AtomicU32> = CachePadded::new(AtomicU32::new(FIRST));
static REGISTRY: [CachePadded<Lock<Bucket>>; BUCKETS] = [const {
    CachePadded::new(Lock::new(Bucket {
        processes: List::new(|process| &process.registry_link),
        threads: List::new(|thread| &UserThread::of(thread).registry_link),
    }))
}; BUCKETS];

per_core! {
    static THREAD_IDS: CoreLocal<Range<Id>> = 0..0;
}

fn bucket(id: Id) -> &'static Lock<Bucket> {
    &REGISTRY[(id / BATCH) as usize % BUCKETS]
}

/// The next ids, up to a multiple of `unit`.
fn take_ids(unit: Id) -> Result<Range<Id>, Errno> {
    let end = |first: Id| (first + 1).next_multiple_of(unit);
    let first = NEXT_ID.fetch_update(Relaxed, Relaxed, |first| (first < IDS).then_some(end(first)));
    first.map(|first| first..end(first)).or(Err(EAGAIN))
}

pub(crate) fn new_process_id() -> Result<Id, Errno> {
    Ok(take_ids(1)?.start)
}

/// It is higher than its process's, so that the first thread comes first in /proc.
pub(crate) fn new_thread_id(process: Id) -> Result<Id, Errno> {
    let mut ids = THREAD_IDS.borrow_mut();
    if ids.is_empty() || ids.start < process {
        *ids = take_ids(BATCH)?;
    }
    ids.next().ok_or(EAGAIN)
}

/// No id is higher than this.
pub fn last_id() -> Id {
    NEXT_ID.load(Relaxed) - 1
}

pub(crate) fn add_process(process: &Shared<Process>) {
    bucket(process.id).lock().processes.push_back(process.clone());
}

pub(crate) fn remove_process(process: &Process) {
    let removed = bucket(process.id).lock().processes.remove(process);
    drop(removed);
}

pub(crate) fn add_thread(thread: &Shared<Thread>) {
    bucket(thread.id).lock().threads.push_back(thread.clone());
}

pub(crate) fn remove_thread(thread: &Thread) {
    let removed = bucket(thread.id).lock().threads.remove(thread);
    drop(removed);
}

/// Takes out a process's first thread, and puts another with that id in its place if there is one.
pub(crate) fn replace_first_thread(id: Id, new: Option<&Shared<Thread>>) {
    let mut bucket = bucket(id).lock();
    let old = bucket.threads.extract_if(|thread| thread.id == id).next();
    if let Some(new) = new {
        bucket.threads.push_back(new.clone());
    }
    drop((bucket, old));
}

/// The process with this id, even if it has ended, until it has been waited for.
pub fn find(id: Id) -> Option<Shared<Process>> {
    bucket(id).lock().processes.find(|process| process.id == id)
}

/// The thread with this id. A process's first thread is found for as long as the process has any.
pub fn find_thread(id: Id) -> Option<Shared<Thread>> {
    bucket(id).lock().threads.find(|thread| thread.id == id)
}

/// The process that has this id, or a thread with it.
pub fn find_by_any_id(id: Id) -> Option<Shared<Process>> {
    find(id).or_else(|| Some(UserThread::of(&*find_thread(id)?).process.clone()))
}

/// Every process, from the oldest, with those that start meanwhile. Nothing is locked between two of them.
pub fn processes() -> impl Iterator<Item = Shared<Process>> {
    table::members(All).filter_map(find)
}

/// Their ids, in order.
pub fn process_ids() -> Result<Vec<Id>, Errno> {
    let mut ids = Vec::new();
    table::members(All).try_for_each(|id| ids.try_push(id))?;
    ids.sort_unstable();
    Ok(ids)
}

/// The number of processes that have not ended.
pub fn count() -> usize {
    table::read(|family| family.living)
}

/// Calls `look` on the memory of every process.
pub fn for_each_memory(look: &mut dyn FnMut(&View)) {
    for memory in processes().filter_map(|process| process.memory()) {
        look(&memory.view(0));
    }
}

/// Drops the processes that nobody waited for.
pub(crate) fn clear() {
    for process in processes() {
        remove_process(&process);
    }
}
