//! Parents and children, process groups and sessions, as a sequential structure.

use super::ops::{Answer, Found, JobIds, Op, Wanted, Which};
use super::records::{Entry, Group, KERNEL, List, Records};
use crate::status::{self, FIRST};
use allocator_api2::alloc::Allocator;
use linux_raw_sys::errno::{EAGAIN, ENOMEM, EPERM, ESRCH};
use linux_raw_sys::general::SIGCHLD;
use tutti_memory::Errno;
use tutti_sched::Id;

/// The most processes at once, counting those that have ended and have not been waited for.
pub const MOST_PROCESSES: usize = 4096;

pub struct Family<A: Allocator> {
    pub records: Records<A>,
    /// The processes that have not ended.
    pub living: usize,
    is_closed: bool,
}

impl<A: Allocator + Clone> Family<A> {
    pub fn new(allocator: A) -> Self {
        Self { records: Records::new(allocator), living: 0, is_closed: false }
    }

    /// Makes a change. Only adding a process or a group allocates.
    pub fn apply(&mut self, op: Op) -> Answer {
        let done = match op {
            Op::Add { id, creator, is_sibling, exit_signal } => {
                self.add(id, creator, is_sibling, exit_signal)
            }
            Op::Tell { id, status } => return Answer::Parent(self.tell(id, status)),
            Op::End { id, status, unwanted_by } => return self.end(id, status, unwanted_by),
            Op::Collect { parent, child, status } => self.collect(parent, child, status),
            Op::SetGroup { caller, id, group } => self.set_group(caller, id, group),
            Op::NewSession { id } => self.new_session(id),
            Op::SetSubreaper { id, wanted } => {
                self.records.entry_mut(id).is_subreaper = wanted;
                Ok(())
            }
            Op::ResetExitSignal { id } => {
                self.records.entry_mut(id).exit_signal = SIGCHLD as u8;
                Ok(())
            }
            Op::Close => {
                self.is_closed = true;
                Ok(())
            }
            Op::Clear => {
                self.records = Records::new(self.records.entries.allocator().clone());
                Ok(())
            }
        };
        done.map_or_else(Answer::Refused, |()| Answer::Done)
    }

    fn add(&mut self, id: Id, creator: Id, is_sibling: bool, exit_signal: u8) -> Result<(), Errno> {
        if self.is_closed || self.records.entries.len() == MOST_PROCESSES {
            return Err(EAGAIN);
        }
        self.records.entries.try_reserve(1).or(Err(ENOMEM))?;
        let model = self.records.entry(creator);
        let (parent, exit_signal) =
            if is_sibling { (model.parent, model.exit_signal) } else { (creator, exit_signal) };
        let group = if creator == KERNEL { id } else { model.group };
        if creator == KERNEL {
            self.make_group(id, id)?;
        }
        self.records.entries.insert(id, Entry { parent, group, exit_signal, ..Entry::default() });
        for list in [List::All, List::Group(group), List::Quiet(parent)] {
            self.records.push(list, id);
        }
        self.living += 1;
        Ok(())
    }

    /// Changes an entry in a way that may move it to another list of children.
    fn refile(&mut self, id: Id, change: impl FnOnce(&mut Entry)) {
        self.records.remove(self.records.entry(id).siblings(), id);
        let entry = self.records.entry_mut(id);
        change(entry);
        let siblings = entry.siblings();
        self.records.push(siblings, id);
    }

    /// Replaces a process's news, and returns its parent.
    fn tell(&mut self, id: Id, status: i32) -> Id {
        let Entry { parent, group, is_stopped, .. } = *self.records.entry(id);
        let stops = status::is_stop(status);
        if stops != is_stopped {
            let group = self.records.group_mut(group);
            group.stopped = group.stopped + u32::from(stops) - u32::from(is_stopped);
        }
        self.refile(id, |entry| (entry.news, entry.is_stopped) = (Some(status), stops));
        parent
    }

    fn end(&mut self, id: Id, status: i32, unwanted_by: Option<Id>) -> Answer {
        self.records.entry_mut(id).is_leaving = true;
        if let Some(child) = self.records.first(List::WithNews(id)).or(self.records.first(List::Quiet(id))) {
            return self.hand_over(id, child);
        }
        let Entry { group, exit_signal, .. } = *self.records.entry(id);
        let mattered = self.records.groups[&group].stopped > 0 && self.is_anchor(self.records.entry(id));
        let parent = self.tell(id, status);
        let stranded = (mattered && self.is_stranded(group)).then_some(group);
        let is_removed = unwanted_by == Some(parent) && u32::from(exit_signal) == SIGCHLD;
        if is_removed {
            self.remove(id);
        }
        self.living -= 1;
        Answer::Ended { parent, exit_signal, is_removed, stranded, is_last: self.living == 0 }
    }

    /// Gives a child to the nearest subreaper above its parent, or else to the first process.
    fn hand_over(&mut self, parent: Id, child: Id) -> Answer {
        let is_heir = |id: Id| {
            let entry = self.records.entry(id);
            id == KERNEL || (entry.is_subreaper || id == FIRST) && !entry.is_leaving
        };
        let mut heir = parent;
        while !is_heir(heir) {
            heir = self.records.entry(heir).parent;
        }
        let is_adopted = !self.records.entry(heir).is_subreaper;
        let Entry { group, news, .. } = *self.records.entry(child);
        let mattered = self.is_anchor(self.records.entry(child));
        self.refile(child, |entry| {
            (entry.parent, entry.is_adopted, entry.exit_signal) = (heir, is_adopted, SIGCHLD as u8);
        });
        let stranded = (mattered && self.is_stranded(group)).then_some(group);
        Answer::Orphaned { child, heir, news, stranded }
    }

    fn collect(&mut self, parent: Id, child: Id, status: i32) -> Result<(), Errno> {
        let entry = self.records.entries.get(&child).ok_or(ESRCH)?;
        if entry.parent != parent || entry.news != Some(status) {
            return Err(ESRCH);
        }
        if status::is_end(status) {
            self.remove(child);
        } else {
            self.refile(child, |entry| entry.news = None);
        }
        Ok(())
    }

    fn remove(&mut self, id: Id) {
        self.leave_group(id);
        self.records.remove(List::All, id);
        self.records.remove(self.records.entry(id).siblings(), id);
        self.records.entries.remove(&id);
    }

    fn make_group(&mut self, id: Id, session: Id) -> Result<(), Errno> {
        self.records.groups.try_reserve(1).or(Err(ENOMEM))?;
        self.records.groups.insert(id, Group { session, ..Group::default() });
        Ok(())
    }

    fn leave_group(&mut self, id: Id) {
        let Entry { group, is_stopped, .. } = *self.records.entry(id);
        self.records.remove(List::Group(group), id);
        self.records.group_mut(group).stopped -= u32::from(is_stopped);
        if self.records.first(List::Group(group)).is_none() {
            self.records.groups.remove(&group);
        }
    }

    fn move_to_group(&mut self, id: Id, group: Id) {
        self.leave_group(id);
        self.records.entry_mut(id).group = group;
        self.records.group_mut(group).stopped += u32::from(self.records.entry(id).is_stopped);
        self.records.push(List::Group(group), id);
    }

    fn set_group(&mut self, caller: Id, id: Id, group: Id) -> Result<(), Errno> {
        let (own, target) = (self.ids(caller).ok_or(ESRCH)?, self.ids(id).ok_or(ESRCH)?);
        if id != caller && target.parent != caller {
            return Err(ESRCH);
        }
        if target.session != own.session || target.session == id {
            return Err(EPERM);
        }
        match self.records.groups.get(&group) {
            Some(_) if group == target.group => return Ok(()),
            Some(existing) if existing.session == own.session => {}
            None if group == id => self.make_group(id, own.session)?,
            _ => return Err(EPERM),
        }
        self.move_to_group(id, group);
        Ok(())
    }

    fn new_session(&mut self, id: Id) -> Result<(), Errno> {
        if self.records.groups.contains_key(&id) {
            return Err(EPERM);
        }
        self.make_group(id, id)?;
        self.move_to_group(id, id);
        Ok(())
    }

    pub fn ids(&self, id: Id) -> Option<JobIds> {
        let Entry { parent, group, .. } = *self.records.entries.get(&id)?;
        Some(JobIds { parent, group, session: self.records.groups[&group].session })
    }

    /// Whether a process is another's child, and not merely an orphan that has been left to it.
    pub fn is_child(&self, id: Id, parent: Id) -> bool {
        self.records.entries.get(&id).is_some_and(|entry| entry.parent == parent && !entry.is_adopted)
    }

    /// Whether a process keeps its group from being orphaned: it lives, and its parent is in another group of the
    /// session. Whoever started the run counts as such a parent of the first process.
    fn is_anchor(&self, entry: &Entry) -> bool {
        let session = self.records.groups[&entry.group].session;
        let is_outside = |parent: JobIds| parent.group != entry.group && parent.session == session;
        !entry.is_adopted
            && !entry.news.is_some_and(status::is_end)
            && self.ids(entry.parent).is_none_or(is_outside)
    }

    pub fn is_orphaned(&self, group: Id) -> bool {
        !self.records.members(List::Group(group)).any(|(_, entry)| self.is_anchor(entry))
    }

    /// Whether a group has stopped members, and nobody to continue them.
    fn is_stranded(&self, group: Id) -> bool {
        self.records.groups[&group].stopped > 0 && self.is_orphaned(group)
    }

    /// What a parent that waits would find.
    pub fn look(&self, parent: Id, wanted: Wanted) -> Found {
        let is_meant = |entry: &Entry| {
            let in_scope = !matches!(wanted.which, Which::Group(group) if group != entry.group);
            in_scope && entry.parent == parent && wanted.takes_kind(entry.exit_signal)
        };
        let mut found = Found::NoChild;
        let mut consider = |child: Id, entry: &Entry| {
            match entry.news {
                _ if !is_meant(entry) => {}
                Some(status) if wanted.takes(status) => found = Found::News { child, status },
                // Nothing more will come of it.
                Some(status) if status::is_end(status) => {}
                _ => found = Found::Nothing,
            }
            matches!(found, Found::News { .. })
        };
        if let Which::Process(id) = wanted.which {
            if let Some(entry) = self.records.entries.get(&id) {
                consider(id, entry);
            }
            return found;
        }
        for (child, entry) in self.records.members(List::WithNews(parent)) {
            if consider(child, entry) {
                break;
            }
        }
        if found == Found::NoChild
            && self.records.members(List::Quiet(parent)).any(|(_, entry)| is_meant(entry))
        {
            return Found::Nothing;
        }
        found
    }
}
