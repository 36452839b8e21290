//! Processes and threads.

mod frames;
pub mod life;
mod load;
mod memory;
pub mod policy;
pub mod table;
mod task;
mod thread;

pub use load::LoadError;
pub use memory::{Accessor, Memory, rights};
pub use task::{BadAddress, Task};
pub use thread::{Personal, SignalStack, Thread, links};

use crate::collections::{Cached, Link, Linked, List, Shared};
use crate::cores::Lock;
use crate::memory::heap::{self, Cache};
use crate::sched::futex::Futexes;
use core::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use linux_raw_sys::general::RLIM_NLIMITS;
use spin::Once;

/// The id of a process or a thread. They share one numbering, and none is used twice.
pub type Id = u32;

/// The process that the kernel starts. The run ends when it does.
pub const FIRST: Id = 1;
/// The size of the first thread's stack.
pub const STACK_BYTES: u64 = 8 << 20;

const RUNNING: i32 = -1;

pub struct Process {
    pub id: Id,
    pub parent: AtomicU32,
    /// Its name in the boot archive.
    pub name: &'static str,
    pub memory: Memory,
    pub futexes: Futexes,
    pub settings: Lock<Settings>,
    /// Nanoseconds that its threads have run, up to their latest turns.
    pub cpu_time: AtomicU64,
    /// Where the search for a new thread's core starts.
    pub rotor: AtomicUsize,
    threads: Lock<List<links::Siblings>>,
    /// [`RUNNING`], or the status that `wait4` will report once every thread has gone.
    status: AtomicI32,
    link: Link<Process>,
}

/// What is only recorded, or hardly used.
pub struct Settings {
    /// For each signal from 1: handler, flags, restorer and mask.
    pub handlers: [[u64; 4]; 64],
    /// Soft and hard. None is enforced.
    pub limits: [[u64; 2]; RLIM_NLIMITS as usize],
    /// The descriptor flags of each standard stream, until it is closed.
    pub streams: [Option<u8>; 3],
    /// The unknown system calls that have been logged.
    pub reported: arrayvec::ArrayVec<u32, 16>,
    /// Whether the log has told of a signal whose handler did not run.
    pub dropped_signal: bool,
}

static CACHE: Once<Cache> = Once::new();

// SAFETY: `build` makes the cache with that layout.
unsafe impl Cached for Process {
    fn cache() -> &'static Cache {
        CACHE.get().expect("the cache is made at boot")
    }
}

/// The list of all processes that have a thread.
pub struct Living;

// SAFETY: it is always that field.
unsafe impl Linked for Living {
    type Member = Process;

    fn link(process: &Process) -> &Link<Process> {
        &process.link
    }
}

/// Makes the object caches and the process table.
pub fn build() {
    CACHE.call_once(|| heap::new_cache("process", Shared::<Process>::LAYOUT));
    thread::build_caches();
    table::build();
}

/// A new id, unless all have been used. Futex words have 30 bits for one.
fn new_id() -> Option<Id> {
    static NEXT: AtomicU32 = AtomicU32::new(FIRST);
    NEXT.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |id| (id < 1 << 30).then_some(id + 1)).ok()
}

impl Process {
    /// Whether its threads are to stop.
    #[inline]
    pub fn is_ending(&self) -> bool {
        self.status.load(Ordering::SeqCst) != RUNNING
    }

    pub fn thread(&self, id: Id) -> Option<Shared<Thread>> {
        self.threads.lock().iter().find(|thread| thread.id == id)
    }
}

impl Settings {
    fn new() -> Self {
        use linux_raw_sys::general::{RLIMIT_CORE, RLIMIT_NOFILE, RLIMIT_STACK};
        let mut limits = [[u64::MAX; 2]; RLIM_NLIMITS as usize];
        limits[RLIMIT_STACK as usize][0] = STACK_BYTES;
        limits[RLIMIT_CORE as usize][0] = 0;
        limits[RLIMIT_NOFILE as usize] = [1024, 4096];
        Self {
            handlers: [[0; 4]; 64],
            limits,
            streams: [Some(0); 3],
            reported: Default::default(),
            dropped_signal: false,
        }
    }
}
