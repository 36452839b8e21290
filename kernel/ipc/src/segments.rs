//! System V shared memory. A segment is a file with no name, and attaching it maps that.

use crate::object::{self, Caller, Object, Table, now};
use crate::permissions::{Permissions, READ, WRITE};
use core::ops::Range;
use linux_raw_sys::errno::{EINVAL, ENOMEM};
use tutti_arch::machine;
use tutti_fs::{OpenFile, mapped_file};
use tutti_memory::fallible::Text;
use tutti_memory::{Errno, Shared, View, Weak, rcu};
use tutti_sched::Id;
use tutti_vm::layout::USER;
use tutti_vm::{Error, PAGE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The most segments at once.
const MOST: usize = 4096;
/// In a segment's mode: it goes when it is no longer attached.
const DOOMED: u32 = 0o1000;
const LOCKED: u32 = 0o2000;
/// A flag of `shmget`: huge pages, of which there is no pool.
const HUGE_PAGES: u32 = 0o4000;
/// Another: the segment may be larger than memory.
const NO_RESERVE: u32 = 0o10000;

/// The most bytes of one.
pub const LARGEST: u64 = USER.end - 1;
/// The most pages of all.
pub const MOST_PAGES: u64 = MOST as u64 * (USER.end / PAGE);

/// All of them.
pub static TABLE: Table<Segment> = Table::new(MOST);

/// A segment.
pub struct Segment {
    file: Weak<OpenFile>,
    /// Keeps the file until the segment is removed. From then on only its mappings do.
    keeper: Option<Shared<OpenFile>>,
    status: Status,
}

/// Linux's `struct shmid64_ds`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Status {
    /// Its owner and its mode.
    pub permissions: Permissions,
    /// Its size.
    pub bytes: u64,
    attached: u64,
    detached: u64,
    changed: u64,
    creator: Id,
    last_user: Id,
    attachments: u64,
    _unused: [u64; 2],
}

/// What `shmget` does.
pub fn open(caller: Caller, key: u32, bytes: u64, flags: u32) -> Result<u32, Errno> {
    for segment in TABLE.iter().filter(|segment| segment.state.lock().value.file.upgrade().is_none()) {
        TABLE.forget(&segment);
    }
    TABLE.open(
        caller,
        [key, flags],
        |segment| bytes <= segment.status.bytes,
        || {
            if !(1..=LARGEST).contains(&bytes) {
                return Err(EINVAL);
            }
            if flags & HUGE_PAGES != 0 || (flags & NO_RESERVE == 0 && bytes > machine::memory_bytes()) {
                return Err(ENOMEM);
            }
            let mut name = Text::default();
            write!(name, "SYSV{key:08x}")?;
            let file =
                tutti_fs::memory_file(tutti_fs::root(&rcu::read()), &name.0, caller.credentials, false)?;
            file.resize(bytes.next_multiple_of(PAGE))?;
            let status = Status { bytes, creator: caller.process, ..Status::default() };
            Ok(Segment { file: Shared::downgrade(&file), keeper: Some(file), status })
        },
    )
}

/// Shows `visit` each run of pages that maps a file from some offset on, and that offset.
fn for_each_run(
    memory: &View,
    range: Range<u64>,
    file: &Shared<OpenFile>,
    mut visit: impl FnMut(Range<u64>, u64),
) {
    let mut run: Option<(Range<u64>, u64)> = None;
    _ = memory.backed_regions(range.start, range.end - range.start, |region, backing| {
        let mapped = backing.and_then(|(object, offset)| mapped_file(object, offset));
        let Some((_, offset)) = mapped.filter(|(other, _)| Shared::ptr_eq(other, file)) else {
            return Ok(());
        };
        let extent = region.extent;
        match &mut run {
            Some((pages, first))
                if pages.end == extent.start && *first + (pages.end - pages.start) == offset =>
            {
                pages.end = extent.end;
            }
            _ => run
                .replace((extent.start..extent.end, offset))
                .into_iter()
                .for_each(|(pages, first)| visit(pages, first)),
        }
        Ok(())
    });
    if let Some((pages, first)) = run {
        visit(pages, first);
    }
}

/// Forks and exits attach and detach without a word, so attachments are counted where they are.
fn attachments(segment: &Object<Segment>) -> u64 {
    let Some(file) = segment.state.lock().value.file.upgrade() else { return 0 };
    let mut count = 0;
    for memory in tutti_process::processes().filter_map(|process| process.memory()) {
        for_each_run(&memory.view(0), USER, &file, |_, _| count += 1);
    }
    count
}

/// What /proc/sysvipc/shm has. Resident pages are not counted.
pub fn list(out: &mut Text) -> Result<(), Errno> {
    out.push(
        b"       key      shmid perms                  size  cpid  lpid nattch   uid   gid  cuid  cgid",
    )?;
    out.push(b"      atime      dtime      ctime                   rss                  swap\n")?;
    TABLE.iter().filter(|segment| get(segment.id).is_ok()).try_for_each(|segment| {
        let (attachments, state) = (attachments(&segment), segment.state.lock());
        state.permissions.show_name(segment.id, out)?;
        let Status { bytes, creator, last_user, attached, detached, .. } = state.value.status;
        write!(out, " {bytes:21} {creator:5} {last_user:5}  {attachments:5}")?;
        state.permissions.show_owners(out)?;
        writeln!(out, " {attached:10} {detached:10} {:10} {:21} {:21}", state.changed, 0, 0)
    })
}

/// The segment with an id, unless it has been removed and detached.
pub fn get(id: u32) -> Result<Shared<Object<Segment>>, Errno> {
    let segment = TABLE.get(id)?;
    let is_doomed = segment.state.lock().value.keeper.is_none();
    if is_doomed && attachments(&segment) == 0 {
        TABLE.forget(&segment);
        return Err(EINVAL);
    }
    Ok(segment)
}

impl Object<Segment> {
    /// Has `map` map its file, of so many bytes, if the caller may use it so.
    pub fn attach<E: From<Errno>>(
        &self,
        caller: Caller,
        [writes, executes]: [bool; 2],
        map: impl FnOnce(&Shared<OpenFile>, u64) -> Result<u64, E>,
    ) -> Result<u64, E> {
        let rights = READ | if writes { WRITE } else { 0 } | if executes { 0o111 } else { 0 };
        let (file, bytes) = self.with(caller, rights, |state| {
            Ok((state.value.file.upgrade().ok_or(EINVAL)?, state.value.status.bytes))
        })?;
        let address = map(&file, bytes.next_multiple_of(PAGE))?;
        let status = &mut self.state.lock().value.status;
        (status.attached, status.last_user) = (now(), caller.process);
        Ok(address)
    }

    /// Its status, for a caller that may read it or need not.
    pub fn status(&self, caller: Caller, is_checked: bool) -> Result<Status, Errno> {
        let status = self.with(caller, if is_checked { READ } else { 0 }, |state| {
            Ok(Status { permissions: state.permissions, changed: state.changed, ..state.value.status })
        })?;
        Ok(Status { attachments: attachments(self), ..status })
    }

    /// Its size in pages.
    pub fn pages(&self) -> u64 {
        self.state.lock().value.status.bytes.div_ceil(PAGE)
    }

    /// What `SHM_LOCK` and `SHM_UNLOCK` do. Nothing is ever swapped out, so there is only the mode to change.
    pub fn set_locked(&self, caller: Caller, locked: bool) -> Result<(), Errno> {
        self.with(caller, 0, |state| {
            state.permissions.check_control(caller.credentials)?;
            state.permissions.mode = state.permissions.mode & !LOCKED | if locked { LOCKED } else { 0 };
            Ok(())
        })
    }

    /// Takes its key away, and lets it go once it is no longer attached.
    pub fn remove(&self, caller: Caller) -> Result<(), Errno> {
        let keeper = self.with(caller, 0, |state| {
            state.permissions.check_control(caller.credentials)?;
            (state.permissions.key, state.permissions.mode) =
                (object::PRIVATE, state.permissions.mode | DOOMED);
            Ok(state.value.keeper.take())
        })?;
        if keeper.is_some_and(|file| Shared::is_unique(&file)) {
            TABLE.forget(self);
        }
        Ok(())
    }
}

/// The segment that was attached at an address. Its first pages may have been unmapped since.
fn attached_at(memory: &View, address: u64) -> Option<(Shared<Object<Segment>>, Shared<OpenFile>)> {
    let mut found = None;
    // The error only ends the search.
    _ = memory.backed_regions(address, USER.end.checked_sub(address)?, |region, backing| {
        match backing.and_then(|(object, offset)| mapped_file(object, offset)) {
            Some((file, offset)) if offset == region.extent.start - address => {
                found = Some(file.clone());
                Err(Error::Occupied)
            }
            _ => Ok(()),
        }
    });
    let file = found?;
    let segment =
        TABLE.iter().find(|segment| segment.state.lock().value.file.address() == Shared::address(&file))?;
    Some((segment, file))
}

/// What `shmdt` does.
pub fn detach(caller: Caller, memory: &View, address: u64) -> Result<(), Errno> {
    let (segment, file) = attached_at(memory, address).ok_or(EINVAL)?;
    let range = address..(address + segment.pages() * PAGE).min(USER.end);
    loop {
        let mut next = None;
        for_each_run(memory, range.clone(), &file, |pages, offset| {
            if offset == pages.start - address {
                next = Some(pages);
            }
        });
        let Some(pages) = next else { break };
        memory.unmap(pages.start, pages.end - pages.start).or(Err(ENOMEM))?;
    }
    let status = &mut segment.state.lock().value.status;
    (status.detached, status.last_user) = (now(), caller.process);
    Ok(())
}
