//! fanotify, without permission events. Each group sees every event, and looks in its own marks.

use super::queue::{Events, MOST_EVENTS, Queue, Record};
use crate::caller::caller;
use crate::file::OpenFile;
use crate::handles::{self, HANDLE_BYTES, HANDLE_TYPE};
use crate::hold::Held;
use crate::inode::Inode;
use crate::ops::FileOps;
use crate::report::{self, ENTRY_EVENTS, Entry, OPEN_EXEC, Observer};
use alloc::boxed::Box;
use foldhash::fast::FixedState;
use hashbrown::HashMap;
use linux_raw_sys::errno::{EINVAL, ENOENT, ENOMEM, ENOSPC};
use linux_raw_sys::general::*;
use tutti_arch::{Lock, UserAddr};
use tutti_memory::fallible::{try_box, try_copy};
use tutti_memory::{Errno, IoBuffer, Shared, rcu};
use tutti_sched::WaitQueue;
use zerocopy::IntoBytes;

/// A flag of `fanotify_init`.
pub const CLOSE_ON_EXEC: u32 = 1;
const NONBLOCKING: u32 = 2;
/// They order the groups that decide on permissions, so they mean nothing without those.
const CLASSES: u32 = 0xc;
const UNLIMITED_QUEUE: u32 = 0x10;
const UNLIMITED_MARKS: u32 = 0x20;
const REPORT_THREAD: u32 = 0x100;
const REPORT_FILE: u32 = 0x200;
const REPORT_FOLDER: u32 = 0x400;
const REPORT_NAME: u32 = 0x800;
const REPORT_TARGET: u32 = 0x1000;
/// With any of these, events carry handles instead of descriptors.
const REPORT_HANDLES: u32 = REPORT_FILE | REPORT_FOLDER | REPORT_NAME | REPORT_TARGET;

const ADD: u32 = 1;
const REMOVE: u32 = 2;
/// A flag of `fanotify_mark`.
pub const DONT_FOLLOW: u32 = 4;
/// Another.
pub const ONLY_FOLDER: u32 = 8;
const MOUNT: u32 = 0x10;
const IGNORED: u32 = 0x20;
const SURVIVES_MODIFY: u32 = 0x40;
const FLUSH: u32 = 0x80;
const FILE_SYSTEM: u32 = 0x100;

const ON_CHILD: u32 = 0x0800_0000;
/// The events that come with an open file.
const FILE_EVENTS: u32 = IN_ACCESS | IN_MODIFY | IN_OPEN | IN_CLOSE | OPEN_EXEC;
const ALL_EVENTS: u32 = IN_ALL_EVENTS | OPEN_EXEC;

/// The most marks of one group.
pub const MOST_MARKS: usize = 1 << 20;
/// So many of the latest events are looked at for one to merge with.
const MERGE_DISTANCE: usize = 128;
/// Of `struct fanotify_event_metadata`.
const HEADER_BYTES: usize = 24;
/// Of `struct fanotify_event_info_fid`, with a handle.
const INFO_BYTES: usize = 20 + HANDLE_BYTES;

/// Opens an event's file for the reader with these flags, if a function succeeds in telling it the descriptor.
pub type Opener = fn(&Shared<Inode>, u32, &mut dyn FnMut(u32) -> Result<(), Errno>) -> Result<(), Errno>;

/// What `fanotify_init` opens.
pub struct Fanotify {
    group: Shared<Group>,
    file_flags: u32,
    open: Opener,
}

struct Group {
    flags: u32,
    marks: Lock<HashMap<Target, Mark, FixedState>>,
    queue: Queue<Event>,
}

/// `MOUNT`, `FILE_SYSTEM` or 0, the file system's number, and the inode's or 0.
type Target = (u32, u32, u64);

fn target(kind: u32, inode: &Inode) -> Target {
    (kind, inode.system_number, if kind == 0 { inode.number } else { 0 })
}

#[derive(Clone, Copy, Default)]
struct Mark {
    mask: u32,
    ignored: u32,
    survives_modify: bool,
}

struct Event {
    mask: u32,
    process: u32,
    /// What the reader gets a descriptor for.
    held: Option<Held>,
    /// What it gets handles for. The name is empty if it gets none.
    folder: Option<Shared<Inode>>,
    name: Box<[u8]>,
    file: Option<Shared<Inode>>,
}

fn info_bytes(name: &[u8]) -> usize {
    (INFO_BYTES + name.len() + usize::from(!name.is_empty())).next_multiple_of(4)
}

impl Record for Event {
    const OVERFLOW_BYTES: usize = HEADER_BYTES;

    fn bytes(&self) -> usize {
        let folder = self.folder.as_ref().map_or(0, |_| info_bytes(&self.name));
        HEADER_BYTES + folder + self.file.as_ref().map_or(0, |_| INFO_BYTES)
    }
}

impl Group {
    /// Whether some mark asks for an event, and none ignores it.
    fn wants(&self, event: &report::Event) -> bool {
        let (mut marks, kind) = (self.marks.lock(), event.mask & ALL_EVENTS);
        let (mut wanted, mut ignored) = (0, 0);
        let mut look = |target: Target, needed: u32| {
            let Some(mark) = marks.get_mut(&target) else { return };
            if kind == IN_MODIFY && !mark.survives_modify && needed == 0 {
                mark.ignored = 0;
            }
            if mark.mask & needed == needed {
                ignored |= mark.ignored;
                wanted |= if event.mask & !mark.mask & IN_ISDIR == 0 { mark.mask } else { 0 };
            }
        };
        look(target(MOUNT, event.inode), 0);
        look(target(FILE_SYSTEM, event.inode), 0);
        if kind & ENTRY_EVENTS == 0 {
            look(target(0, event.inode), 0);
        }
        if let Some((folder, _)) = event.entry {
            look(target(0, folder), if kind & ENTRY_EVENTS == 0 { ON_CHILD } else { 0 });
        }
        if kind == IN_DELETE_SELF {
            marks.remove(&target(0, event.inode));
        }
        kind & wanted & !ignored != 0
    }

    /// The folder with a name, and the file, whose handles stand for an event.
    fn handles<'a>(&self, event: &report::Event<'a>) -> (Option<Entry<'a>>, Option<&'a Shared<Inode>>) {
        let has = |flag| self.flags & flag != 0;
        let (entry, file) = match event.entry {
            Some((folder, _)) if event.mask & ENTRY_EVENTS != 0 && !has(REPORT_FOLDER) => {
                (None, Some(folder))
            }
            entry if event.mask & ENTRY_EVENTS != 0 => (entry, has(REPORT_TARGET).then_some(event.inode)),
            _ if event.inode.is_folder() && has(REPORT_FOLDER) => (Some((event.inode, &b"."[..])), None),
            entry => (entry.filter(|_| has(REPORT_FOLDER)), has(REPORT_FILE).then_some(event.inode)),
        };
        (entry.map(|(folder, name)| (folder, if has(REPORT_NAME) { name } else { b"" })), file)
    }
}

impl Observer for Shared<Group> {
    fn see(&self, event: &report::Event) {
        let (has_handles, (entry, file)) = (self.flags & REPORT_HANDLES != 0, self.handles(event));
        let can_be_told = match has_handles {
            true => entry.is_some() || file.is_some(),
            // Opening a device or a FIFO would be felt by its other users.
            false => event.inode.is_plain_file() || event.inode.is_folder(),
        };
        if !self.wants(event) || !can_be_told {
            return;
        }
        let by_thread = self.flags & REPORT_THREAD != 0;
        let process = caller(&rcu::read()).map_or(0, |it| if by_thread { it.thread } else { it.process });
        let mask = if has_handles { event.mask } else { event.mask & !IN_ISDIR };
        let (folder, name) = (entry.map(|entry| entry.0), entry.map_or(&b""[..], |entry| entry.1));
        let subjects =
            [folder, file, (!has_handles).then_some(event.inode)].map(|it| it.map(Shared::address));
        let is_alike = |other: &&mut Event| {
            let theirs =
                [other.folder.as_ref(), other.file.as_ref(), other.held.as_ref().map(|held| &held.0)];
            theirs.map(|it| it.map(Shared::address)) == subjects
                && (other.process, other.mask & IN_ISDIR, &*other.name) == (process, mask & IN_ISDIR, name)
        };
        let merge = |events: &mut Events<Event>| {
            let alike = events.iter_mut().rev().take(MERGE_DISTANCE).flatten().find(is_alike);
            alike.map(|other| other.mask |= mask).is_some()
        };
        self.queue.push(merge, || {
            // The hold comes last, since it must not be dropped here.
            let name = try_copy(name).ok()?;
            let held = if has_handles { None } else { Some(Held::new(event.inode)?) };
            Some(Event { mask, process, held, folder: folder.cloned(), name, file: file.cloned() })
        });
    }
}

impl Fanotify {
    /// What `fanotify_init` makes of its arguments.
    pub fn open(flags: u32, file_flags: u32, open: Opener) -> Result<Shared<OpenFile>, Errno> {
        const KNOWN: u32 = CLOSE_ON_EXEC | NONBLOCKING | CLASSES | UNLIMITED_QUEUE | UNLIMITED_MARKS;
        const FILE_FLAGS: u32 =
            O_ACCMODE | O_APPEND | O_NONBLOCK | O_SYNC | O_CLOEXEC | O_LARGEFILE | O_NOATIME;
        let lacks = |flag, needed| flags & flag != 0 && flags & needed != needed;
        if flags & !(KNOWN | REPORT_THREAD | REPORT_HANDLES) != 0
            || flags & CLASSES == CLASSES
            || flags & CLASSES != 0 && flags & REPORT_HANDLES != 0
            || lacks(REPORT_NAME, REPORT_FOLDER)
            || lacks(REPORT_TARGET, REPORT_HANDLES)
            || file_flags & !FILE_FLAGS != 0
            || file_flags & O_ACCMODE == O_ACCMODE
        {
            return Err(EINVAL);
        }
        let queue = Queue::new(if flags & UNLIMITED_QUEUE != 0 { usize::MAX } else { MOST_EVENTS })?;
        let group = Shared::new(Group { flags, marks: Lock::new(HashMap::default()), queue })?;
        report::add_observer(Shared::address(&group), try_box(group.clone())?)?;
        let status = if flags & NONBLOCKING != 0 { O_RDWR | O_NONBLOCK } else { O_RDWR };
        OpenFile::anonymous("[fanotify]", status, Self { group, file_flags, open })
    }

    /// What `fanotify_mark` does. `find` gives the file that it names.
    pub fn mark<E: From<Errno>>(
        &self,
        flags: u32,
        mask: u64,
        find: impl FnOnce() -> Result<Shared<Inode>, E>,
    ) -> Result<(), E> {
        let (kind, action) = (flags & (MOUNT | FILE_SYSTEM), flags & (ADD | REMOVE | FLUSH));
        let has_handles = self.group.flags & REPORT_HANDLES != 0 && kind != MOUNT;
        let events = if has_handles { ALL_EVENTS } else { FILE_EVENTS } | ON_CHILD | IN_ISDIR;
        let options = if action == FLUSH { 0 } else { DONT_FOLLOW | ONLY_FOLDER | IGNORED | SURVIVES_MODIFY };
        if kind == MOUNT | FILE_SYSTEM
            || !action.is_power_of_two()
            || flags & !(kind | action | options) != 0
            || mask & !u64::from(events) != 0
            || mask == 0 && action != FLUSH
        {
            return Err(EINVAL.into());
        }
        if action == FLUSH {
            self.group.marks.lock().retain(|target, _| target.0 != kind);
            return Ok(());
        }
        let (target, mask) = (target(kind, &*find()?), mask as u32);
        let mut marks = self.group.marks.lock();
        let mut mark = match marks.get(&target) {
            Some(&mark) => mark,
            None if action == REMOVE => return Err(ENOENT.into()),
            None if marks.len() >= MOST_MARKS && self.group.flags & UNLIMITED_MARKS == 0 => {
                return Err(ENOSPC.into());
            }
            None => Mark::default(),
        };
        let bits = if flags & IGNORED != 0 { &mut mark.ignored } else { &mut mark.mask };
        *bits = if action == ADD { *bits | mask } else { *bits & !mask };
        mark.survives_modify |= flags & (ADD | IGNORED | SURVIVES_MODIFY) == ADD | IGNORED | SURVIVES_MODIFY;
        if action == REMOVE && (mark.mask | mark.ignored) & ALL_EVENTS == 0 {
            marks.remove(&target);
        } else {
            marks.try_reserve(1).or(Err(ENOMEM))?;
            marks.insert(target, mark);
        }
        Ok(())
    }
}

fn put_header(
    to: &mut IoBuffer,
    bytes: usize,
    mask: u32,
    descriptor: u32,
    process: u32,
) -> Result<(), Errno> {
    const VERSION: u32 = 3;
    let words = [bytes as u32, VERSION | (HEADER_BYTES as u32) << 16, mask, 0, descriptor, process];
    to.put(words.as_bytes()).map(drop)
}

fn put_handle(to: &mut IoBuffer, kind: u32, inode: &Shared<Inode>, name: &[u8]) -> Result<(), Errno> {
    let (bytes, handle) = (info_bytes(name), handles::handle(inode)?);
    to.put(
        [kind | (bytes as u32) << 16, inode.system_number, 0, HANDLE_BYTES as u32, HANDLE_TYPE].as_bytes(),
    )?;
    to.put(&handle)?;
    to.put(name)?;
    to.put_zeroes(bytes - INFO_BYTES - name.len()).map(drop)
}

impl FileOps for Fanotify {
    fn read(&self, to: &mut IoBuffer, _: u64) -> Result<usize, Errno> {
        const NO_DESCRIPTOR: u32 = u32::MAX;
        const FILE: u32 = 1;
        const FOLDER_AND_NAME: u32 = 2;
        const FOLDER: u32 = 3;
        self.group.queue.read(to, |event, to| {
            let Some(event) = event else {
                return put_header(to, HEADER_BYTES, IN_Q_OVERFLOW, NO_DESCRIPTOR, 0);
            };
            let mut tell = |descriptor| put_header(to, event.bytes(), event.mask, descriptor, event.process);
            match &event.held {
                Some(held) => (self.open)(&held.0, self.file_flags, &mut tell)?,
                None => tell(NO_DESCRIPTOR)?,
            }
            if let Some(folder) = &event.folder {
                put_handle(
                    to,
                    if event.name.is_empty() { FOLDER } else { FOLDER_AND_NAME },
                    folder,
                    &event.name,
                )?;
            }
            event.file.as_ref().map_or(Ok(()), |file| put_handle(to, FILE, file, b""))
        })
    }

    fn poll(&self) -> u32 {
        self.group.queue.poll()
    }

    fn wait_queue(&self) -> Option<&WaitQueue> {
        Some(&self.group.queue.readers)
    }

    fn ioctl(&self, request: u32, argument: UserAddr) -> Result<u64, Errno> {
        self.group.queue.ioctl(request, argument)
    }
}

impl Drop for Fanotify {
    fn drop(&mut self) {
        report::remove_observer(Shared::address(&self.group));
    }
}
