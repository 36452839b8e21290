//! A thread, and the lists that it can be in.

use super::{Id, Process};
use crate::arch::entry::Registers;
use crate::arch::vector_state::{self, VectorState};
use crate::collections::{Cached, Link, Shared};
use crate::cores::{CoreSet, Lock};
use crate::machine::topology;
use crate::memory::heap::{self, Cache};
use crate::sched::{self, futex};
use core::sync::atomic::{AtomicU8, AtomicU64};
use spin::Once;

pub struct Thread {
    pub id: Id,
    pub process: Shared<Process>,
    pub scheduling: sched::Standing,
    pub futex: futex::Ticket,
    /// Locked only by the core that it lives on.
    pub context: Lock<Context>,
    pub personal: Lock<Personal>,
    /// The number of its memory policy.
    pub policy: AtomicU8,
    /// Nanoseconds that it has run, up to its latest turn.
    pub cpu_time: AtomicU64,
    links: [Link<Thread>; 4],
}

/// The processor's state. All but the bases is out of date while the thread runs.
pub struct Context {
    pub registers: Registers,
    pub vectors: VectorState,
    pub fs_base: u64,
    pub gs_base: u64,
}

#[derive(Clone, Default)]
pub struct Personal {
    /// A word to clear and wake when the thread exits, or 0.
    pub clear_on_exit: u64,
    pub blocked_signals: u64,
    /// Signals that were sent to the thread while it blocked them.
    pub pending_signals: u64,
    pub signal_stack: Option<SignalStack>,
    pub name: [u8; 16],
    /// How much of a long write was done in earlier turns.
    pub written: u64,
}

/// Linux's `stack_t`: start, flags and size.
pub type SignalStack = [u64; 3];

/// The kinds of list.
pub mod links {
    use super::{Link, Thread};
    use crate::collections::Linked;

    macro_rules! kinds {
        ($($(#[$doc:meta])* $kind:ident = $index:literal,)*) => {$(
            $(#[$doc])*
            pub struct $kind;

            // SAFETY: it is always that field.
            unsafe impl Linked for $kind {
                type Member = Thread;

                fn link(thread: &Thread) -> &Link<Thread> {
                    &thread.links[$index]
                }
            }
        )*};
    }

    kinds! {
        /// The threads of a process.
        Siblings = 0,
        /// Those that wait for their turn on a core.
        Ready = 1,
        /// Those of a core that wait with a deadline.
        Sleeping = 2,
        /// Those that wait on a futex.
        Waiting = 3,
    }
}

struct Caches {
    threads: Cache,
    vectors: Cache,
    vector_bytes: usize,
}

static CACHES: Once<Caches> = Once::new();

fn caches() -> &'static Caches {
    CACHES.get().expect("the caches are made at boot")
}

pub fn build_caches() {
    let layout = vector_state::layout();
    let threads = heap::new_cache("thread", Shared::<Thread>::LAYOUT);
    CACHES.call_once(|| Caches {
        threads,
        vectors: heap::new_cache("vector-state", layout),
        vector_bytes: layout.size(),
    });
}

// SAFETY: `build_caches` makes the cache with that layout.
unsafe impl Cached for Thread {
    fn cache() -> &'static Cache {
        &caches().threads
    }
}

impl Thread {
    /// A thread that will live on the least busy of `affinity`. It runs once it is [started](super::life::start).
    pub fn new(
        id: Id,
        process: &Shared<Process>,
        registers: Registers,
        affinity: CoreSet,
    ) -> Option<Shared<Self>> {
        let home = sched::choose_core(&affinity, &process.rotor);
        let (node, caches) = (topology().nearest_with_memory(home.node), caches());
        let memory = caches.vectors.alloc_on(node).or_else(|| caches.vectors.alloc())?;
        // SAFETY: the cache has that layout, and only `drop` frees the object.
        let vectors = unsafe { VectorState::new(memory, caches.vector_bytes) };
        let thread = Self {
            id,
            process: process.clone(),
            scheduling: sched::Standing::new(home, affinity),
            futex: futex::Ticket::default(),
            context: Lock::new(Context { registers, vectors, fs_base: 0, gs_base: 0 }),
            personal: Lock::new(Personal::default()),
            policy: AtomicU8::new(0),
            cpu_time: AtomicU64::new(0),
            links: Default::default(),
        };
        Shared::new(thread, node)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: `new` took it from that cache, and nothing uses it after this.
        unsafe { caches().vectors.free(self.context.get_mut().vectors.memory()) };
    }
}
