//! inotify. A file's marks are locked before the watches of an instance, and those before its queue.

use super::queue::{Events, MOST_EVENTS, Queue, Record};
use crate::file::OpenFile;
use crate::inode::Inode;
use crate::marks::{Listener, Mark};
use crate::ops::FileOps;
use alloc::boxed::Box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;
use foldhash::fast::FixedState;
use hashbrown::HashMap;
use linux_raw_sys::errno::{EEXIST, EINVAL, EMFILE, ENOMEM, ENOSPC};
use linux_raw_sys::general::*;
use tutti_arch::{Lock, UserAddr, calls};
use tutti_memory::fallible::{Text, TryGrow, try_box, try_copy, try_with_capacity};
use tutti_memory::{Errno, IoBuffer, Shared};
use tutti_sched::WaitQueue;
use zerocopy::IntoBytes;

/// Of `struct inotify_event`. Names are padded to a multiple of it.
const HEADER_BYTES: usize = 16;

static INSTANCES: AtomicUsize = AtomicUsize::new(0);

/// What `inotify_init` opens.
pub struct Inotify(Shared<Instance>);

struct Instance {
    watches: Lock<Watches>,
    queue: Queue<Event>,
}

#[derive(Default)]
struct Watches {
    files: HashMap<i32, Shared<Inode>, FixedState>,
    /// No id is used twice.
    last_id: i32,
}

#[derive(Default)]
struct Event {
    id: i32,
    mask: u32,
    cookie: u32,
    name: Box<[u8]>,
}

impl Record for Event {
    const OVERFLOW_BYTES: usize = HEADER_BYTES;

    fn bytes(&self) -> usize {
        let name = if self.name.is_empty() { 0 } else { self.name.len() + 1 };
        HEADER_BYTES + name.next_multiple_of(HEADER_BYTES)
    }
}

struct Watch {
    instance: Shared<Instance>,
    id: i32,
}

impl Listener for Watch {
    fn hear(&self, mask: u32, name: &[u8], cookie: u32) {
        let mask = if mask & (IN_DELETE_SELF | IN_MOVE_SELF) != 0 { mask & !IN_ISDIR } else { mask };
        let repeats_last = |events: &mut Events<Event>| matches!(events.back(), Some(Some(last)) if (last.id, last.mask, &*last.name) == (self.id, mask, name));
        let make = || Some(Event { id: self.id, mask, cookie, name: try_copy(name).ok()? });
        self.instance.queue.push(repeats_last, make);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let was_watching = self.instance.watches.lock().files.remove(&self.id).is_some();
        if was_watching {
            self.hear(IN_IGNORED, b"", 0);
        }
    }
}

impl Inotify {
    /// The most files that one instance may watch.
    pub const MOST_WATCHES: usize = 1 << 20;

    /// The most instances on the machine.
    pub const MOST_INSTANCES: usize = 128;

    /// One with or without `O_NONBLOCK`.
    pub fn open(flags: u32) -> Result<Shared<OpenFile>, Errno> {
        let instance = Instance { watches: Lock::new(Watches::default()), queue: Queue::new(MOST_EVENTS)? };
        let instance = Shared::new(instance)?;
        let add = |count| (count < Self::MOST_INSTANCES).then_some(count + 1);
        INSTANCES.fetch_update(Relaxed, Relaxed, add).or(Err(EMFILE))?;
        OpenFile::anonymous("inotify", O_RDONLY | flags, Self(instance))
    }

    fn owner(&self) -> usize {
        Shared::address(&self.0)
    }

    /// What `inotify_add_watch` does once it has found the file.
    pub fn watch(&self, inode: &Shared<Inode>, request: u32) -> Result<i32, Errno> {
        let mask = request & (IN_ALL_EVENTS | IN_ONESHOT | IN_EXCL_UNLINK) | IN_UNMOUNT;
        inode.make_extras()?.marks.change(|marks| {
            if let Some(mark) = marks.iter_mut().find(|mark| mark.owner == self.owner()) {
                if request & IN_MASK_CREATE != 0 {
                    return Err(EEXIST);
                }
                mark.mask = if request & IN_MASK_ADD != 0 { mark.mask | mask } else { mask };
                return Ok(mark.id);
            }
            marks.try_make_room(1)?;
            let mut watch = try_box(Watch { instance: self.0.clone(), id: 0 })?;
            let id = self.0.watches.lock().add(inode)?;
            watch.id = id;
            marks.push(Mark::new(self.owner(), id, mask, watch));
            Ok(id)
        })
    }

    /// What `inotify_rm_watch` does.
    pub fn unwatch(&self, id: i32) -> Result<(), Errno> {
        let inode = self.0.watches.lock().files.get(&id).cloned().ok_or(EINVAL)?;
        let is_meant = |mark: &Mark| (mark.owner, mark.id) == (self.owner(), id);
        inode.extras().ok_or(EINVAL)?.marks.change(|marks| {
            marks.remove(marks.iter().position(is_meant).ok_or(EINVAL)?);
            Ok(())
        })
    }
}

impl Watches {
    fn add(&mut self, inode: &Shared<Inode>) -> Result<i32, Errno> {
        let id =
            self.last_id.checked_add(1).filter(|_| self.files.len() < Inotify::MOST_WATCHES).ok_or(ENOSPC)?;
        self.files.try_reserve(1).or(Err(ENOMEM))?;
        self.files.insert(id, inode.clone());
        self.last_id = id;
        Ok(id)
    }
}

impl FileOps for Inotify {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        self.0.queue.read(to, |event, to| {
            let event = event.unwrap_or(Event { id: -1, mask: IN_Q_OVERFLOW, ..Event::default() });
            let padded = event.bytes() - HEADER_BYTES;
            to.put([event.id as u32, event.mask, event.cookie, padded as u32].as_bytes())?;
            to.put(&event.name)?;
            to.put_zeroes(padded - event.name.len()).map(drop)
        })
    }

    fn poll(&self) -> u32 {
        self.0.queue.poll()
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.0.queue.readers)
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        self.0.queue.ioctl(request, argument)
    }

    fn signals_readiness(&self) -> bool {
        true
    }

    fn describe(&self, out: &mut Text) -> Result<(), Errno> {
        let watches = self.0.watches.lock();
        let mut files = try_with_capacity(watches.files.len())?;
        files.extend(watches.files.values().cloned());
        drop(watches);
        for inode in files {
            let own = |mark: &&Mark| mark.owner == self.owner();
            let find = |marks: &mut alloc::vec::Vec<Mark>| marks.iter().find(own).map(|it| (it.id, it.mask));
            if let Some((id, mask)) = inode.extras().and_then(|extras| extras.marks.change(find)) {
                let (number, system, mask) = (inode.number, inode.system_number, mask & !IN_UNMOUNT);
                writeln!(
                    out,
                    "inotify wd:{id:x} ino:{number:x} sdev:{system:x} mask:{mask:x} ignored_mask:0"
                )?;
            }
            calls::serve();
        }
        Ok(())
    }
}

impl Drop for Inotify {
    fn drop(&mut self) {
        INSTANCES.fetch_sub(1, Relaxed);
        let files = core::mem::take(&mut self.0.watches.lock().files);
        for extras in files.values().filter_map(|inode| inode.extras()) {
            extras.marks.remove(self.owner());
            calls::serve();
        }
    }
}
