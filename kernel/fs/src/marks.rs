//! Those who listen to one file. Events are inotify's `IN` bits, which fanotify shares.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize};
use crossbeam_utils::CachePadded;
use linux_raw_sys::general::{IN_EXCL_UNLINK, IN_ISDIR, IN_ONESHOT};
use tutti_arch::Lock;

/// The number of [`Listening`]s.
static LISTENERS: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));

/// Whether anybody listens to any file. If not, this is all that an event costs.
#[inline(always)]
pub fn anybody_listens() -> bool {
    LISTENERS.load(Relaxed) != 0
}

/// While one exists, events are reported.
pub struct Listening(());

impl Listening {
    pub fn begin() -> Self {
        LISTENERS.fetch_add(1, SeqCst);
        Self(())
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        LISTENERS.fetch_sub(1, SeqCst);
    }
}

/// It is told and dropped with its file's marks locked.
pub trait Listener: Send + Sync {
    /// The name is empty if the event is the file's own. The two halves of a rename have the same cookie.
    fn hear(&self, event: u32, name: &[u8], cookie: u32);
}

pub struct Mark {
    /// The address of the open file that it belongs to.
    pub owner: usize,
    /// Its number there.
    pub id: i32,
    /// Its events, with `IN_ONESHOT` and `IN_EXCL_UNLINK`.
    pub mask: u32,
    listener: Box<dyn Listener>,
    _listening: Listening,
}

impl Mark {
    pub fn new(owner: usize, id: i32, mask: u32, listener: Box<dyn Listener>) -> Self {
        Self { owner, id, mask, listener, _listening: Listening::begin() }
    }
}

pub struct Marks {
    list: Lock<Vec<Mark>>,
    /// All their masks together. An event that nobody wants takes no lock.
    wanted: AtomicU32,
}

impl Marks {
    pub fn new() -> Self {
        Self { list: Lock::new(Vec::new()), wanted: 0.into() }
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut Vec<Mark>) -> R) -> R {
        let mut list = self.list.lock();
        let result = change(&mut list);
        self.wanted.store(list.iter().fold(0, |all, mark| all | mark.mask), SeqCst);
        result
    }

    /// Takes an open file's mark away, if it has one here.
    pub fn remove(&self, owner: usize) {
        self.change(|marks| marks.retain(|mark| mark.owner != owner));
    }

    /// Tells those who want an event. With `IN_EXCL_UNLINK` it is the use of a file that has lost its name.
    pub fn tell(&self, event: u32, name: &[u8], cookie: u32) {
        let kind = event & !(IN_ISDIR | IN_EXCL_UNLINK);
        if self.wanted.load(SeqCst) & kind == 0 {
            return;
        }
        self.change(|marks| {
            marks.retain(|mark| {
                let hears = mark.mask & kind != 0 && mark.mask & event & IN_EXCL_UNLINK == 0;
                if hears {
                    mark.listener.hear(event & !IN_EXCL_UNLINK, name, cookie);
                }
                !hears || mark.mask & IN_ONESHOT == 0
            })
        });
    }
}
