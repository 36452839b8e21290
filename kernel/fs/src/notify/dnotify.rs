//! dnotify: a signal when something happens in a folder.

use crate::file::OpenFile;
use crate::marks::{Listener, Mark};
use crate::report::RENAMED;
use crate::signals::Signals;
use linux_raw_sys::errno::ENOTDIR;
use linux_raw_sys::general::*;
use tutti_memory::fallible::{TryGrow, try_box};
use tutti_memory::{Errno, Shared};

const EVENTS: [(u32, u32); 6] = [
    (DN_ACCESS, IN_ACCESS),
    (DN_MODIFY, IN_MODIFY),
    (DN_CREATE, IN_CREATE | IN_MOVED_TO),
    (DN_DELETE, IN_DELETE | IN_MOVED_FROM),
    (DN_RENAME, RENAMED),
    (DN_ATTRIB, IN_ATTRIB),
];

impl Listener for Shared<Signals> {
    fn hear(&self, _: u32, _: &[u8], _: u32) {
        self.raise(POLL_MSG);
    }
}

impl OpenFile {
    /// Adds the `DN` events of `F_NOTIFY` to those that it signals.
    pub fn notify_of(&self, request: u32, signals: &Shared<Signals>) -> Result<(), Errno> {
        if !self.inode.is_folder() {
            return Err(ENOTDIR);
        }
        let once = if request & DN_MULTISHOT == 0 { IN_ONESHOT } else { 0 };
        let events = EVENTS.iter().filter(|event| request & event.0 != 0).fold(0, |all, event| all | event.1);
        self.inode.make_extras()?.marks.change(|marks| {
            if let Some(mark) = marks.iter_mut().find(|mark| mark.owner == self.identity()) {
                mark.mask = mark.mask & (once | !IN_ONESHOT) | events;
                return Ok(());
            }
            marks.try_push(Mark::new(self.identity(), 0, events | once, try_box(signals.clone())?))
        })
    }

    /// Ends all of those.
    pub fn stop_notifying(&self) {
        if let Some(extras) = self.inode.extras() {
            extras.marks.remove(self.identity());
        }
    }
}
