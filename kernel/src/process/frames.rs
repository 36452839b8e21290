//! The frames that a process allocated by name, and may map any number of times.

use crate::cores::Lock;
use crate::memory::frames;
use core::ops::Range;
use foldhash::fast::FixedState;
use hashbrown::HashMap;
use tutti_base::PageSize;
use tutti_frames::Frame;

/// By physical address. The lock is taken inside the locks of an address space, never around them.
pub struct HeldFrames(Lock<HashMap<u64, Held, FixedState>>);

struct Held {
    frame: Frame,
    /// Over all its mappings, which may be partly unmapped.
    mapped_bytes: u64,
    released: bool,
}

impl HeldFrames {
    pub fn new() -> Self {
        Self(Lock::new(HashMap::default()))
    }

    /// Takes a frame over and returns its address, or frees it if there is no memory to note it in.
    pub fn add(&self, frame: Frame) -> Option<u64> {
        let (mut held, address) = (self.0.lock(), frame.address());
        if held.try_reserve(1).is_err() {
            free(frame);
            return None;
        }
        held.insert(address, Held { frame, mapped_bytes: 0, released: false });
        Some(address)
    }

    /// Counts a new mapping of a frame that has not been released, and returns its size.
    pub fn will_map(&self, address: u64) -> Option<PageSize> {
        let mut held = self.0.lock();
        let held = held.get_mut(&address).filter(|held| !held.released)?;
        held.mapped_bytes += held.frame.size().bytes();
        Some(held.frame.size())
    }

    /// Notes that one mapping of a part of a frame is gone.
    #[cold]
    pub fn unmapped(&self, part: Range<u64>) {
        let counted = PageSize::ALL.into_iter().any(|size| {
            self.update(part.start & !(size.bytes() - 1), |held| {
                (held.frame.size() == size).then(|| held.mapped_bytes -= part.end - part.start).is_some()
            })
        });
        assert!(counted, "a borrowed frame has no owner");
    }

    /// Returns whether the process held the frame.
    pub fn release(&self, address: u64) -> bool {
        self.update(address, |held| !core::mem::replace(&mut held.released, true))
    }

    fn update(&self, address: u64, change: impl FnOnce(&mut Held) -> bool) -> bool {
        let mut all = self.0.lock();
        let Some(held) = all.get_mut(&address) else { return false };
        let changed = change(held);
        if held.released && held.mapped_bytes == 0 {
            all.remove(&address).into_iter().for_each(|held| free(held.frame));
        }
        changed
    }

    /// Frees every frame. None is mapped any more.
    pub fn release_all(&self) {
        core::mem::take(&mut *self.0.lock()).into_values().for_each(|held| {
            assert!(held.mapped_bytes == 0);
            free(held.frame);
        });
    }
}

fn free(frame: Frame) {
    frames::with_cache(|cache| cache.free(frame));
}
