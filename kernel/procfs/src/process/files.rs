//! A process's program, folders and descriptors.

use super::task::Task;
use crate::entry::{Entry, Numbers, Result, Subject, numbers_from};
use crate::file::TextFile;
use alloc::boxed::Box;
use linux_raw_sys::errno::ENOENT;
use linux_raw_sys::general::O_CLOEXEC;
use tutti_fs::{FileOps, Link};
use tutti_memory::fallible::{Text, try_box};
use tutti_memory::rcu;

pub const FILES: &[Entry] = &[
    Entry::link("exe", |subject| {
        Ok(Link::Inode(Task::inspect(subject)?.image().ok_or(ENOENT)?.file.inode.clone()))
    }),
    Entry::link("cwd", |subject| {
        Ok(Link::Inode(Task::inspect(subject)?.user()?.fs.current_folder(&rcu::read()).clone()))
    }),
    Entry::link("root", |subject| {
        Ok(Link::Inode(Task::inspect(subject)?.user()?.fs.root(&rcu::read()).clone()))
    }),
    Entry::folder("fd", &[&[Entry::link("", target).for_each(DESCRIPTORS)]]),
    Entry::folder("fdinfo", &[&[Entry::own_file("", information).for_each(DESCRIPTORS)]]),
];

const DESCRIPTORS: Numbers = Numbers {
    list: |subject, from| match Task::inspect(subject)?.user() {
        Ok(user) => numbers_from(from, user.files.list(from..=u32::MAX)),
        Err(_) => numbers_from(from, []),
    },
    select: |subject, item| {
        Task::find(subject).ok()?.user().ok()?.files.closes_on_exec(item).ok()?;
        Some(Subject { item, ..subject })
    },
};

fn target(subject: Subject) -> Result<Link> {
    let file = Task::inspect(subject)?.user()?.files.get_any(subject.item).or(Err(ENOENT))?;
    Ok(Link::Inode(file.inode.clone()))
}

/// The text is made on opening. A read holds its file's position, and could not wait for that of another.
fn information(subject: Subject) -> Result<Box<dyn FileOps>> {
    let (task, mut text) = (Task::inspect(subject)?, Text::default());
    let files = &task.user()?.files;
    let file = files.get_any(subject.item).or(Err(ENOENT))?;
    let flags = file.flags() | if files.closes_on_exec(subject.item) == Ok(true) { O_CLOEXEC } else { 0 };
    writeln!(text, "pos:\t{}\nflags:\t0{flags:o}", file.position())?;
    writeln!(text, "mnt_id:\t{}\nino:\t{}", file.inode.system_number, file.inode.number)?;
    if let Some(ops) = file.any_ops() {
        ops.describe(&mut text)?;
    }
    Ok(try_box(TextFile::fixed(text))?)
}
