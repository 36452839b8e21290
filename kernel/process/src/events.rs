//! Tells the layer above of what happens in all threads' lives, while somebody listens.

use crate::name::Name;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use crossbeam_utils::CachePadded;
use spin::Once;
use tutti_sched::Thread;

/// What has happened to a thread.
#[derive(Clone, Copy)]
pub enum Event {
    /// It has been made.
    Start,
    /// It begins a new program.
    Exec,
    /// It has this real and effective user now.
    User([u32; 2]),
    /// It has this real and effective group.
    Group([u32; 2]),
    /// It leads a new session.
    Session,
    /// It has a new name.
    Name(Name),
    /// It has ended, with a status as `wait4` gives it.
    End(i32),
}

static HOOK: Once<fn(&Thread, Event)> = Once::new();
static LISTENERS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

/// Has events told for as long as it exists.
pub struct Interest(());

impl Interest {
    /// The hook is the same for all. It is called with nothing locked.
    pub fn new(hook: fn(&Thread, Event)) -> Self {
        HOOK.call_once(|| hook);
        LISTENERS.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        LISTENERS.fetch_sub(1, Relaxed);
    }
}

#[inline]
pub(crate) fn are_heard() -> bool {
    LISTENERS.load(Relaxed) != 0
}

/// Says that something has happened to a thread.
#[inline]
pub fn tell(thread: &Thread, event: Event) {
    if are_heard()
        && let Some(hook) = HOOK.get()
    {
        hook(thread, event);
    }
}
