//! What is undone when a process ends. The layer above keeps that, by the address of a list which processes may share.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use spin::Once;
use tutti_memory::{Errno, Shared};
use tutti_sched::Id;

static HOOK: Once<fn(usize, Id)> = Once::new();

/// Names the function that gets the id of a list which has lost its last process, and that process's.
pub fn set_hook(hook: fn(usize, Id)) {
    HOOK.call_once(|| hook);
}

struct List {
    last_user: AtomicU32,
}

impl Drop for List {
    fn drop(&mut self) {
        if let Some(hook) = HOOK.get() {
            hook(core::ptr::from_ref(self).addr(), self.last_user.load(Relaxed));
        }
    }
}

/// A process's share in a list. Most have none.
#[derive(Default)]
pub struct UndoList(Option<Shared<List>>);

impl UndoList {
    /// A number that no other list has while this one lives, or 0.
    pub fn id(&self) -> usize {
        self.0.as_deref().map_or(0, |list| core::ptr::from_ref(list).addr())
    }

    /// Another share in the list, which is made if there is none.
    pub fn share(&mut self) -> Result<Self, Errno> {
        if self.0.is_none() {
            self.0 = Some(Shared::new(List { last_user: 0.into() })?);
        }
        Ok(Self(self.0.clone()))
    }

    /// Gives it up.
    pub(crate) fn leave(self, process: Id) {
        if let Some(list) = self.0 {
            list.last_user.store(process, Relaxed);
        }
    }
}
