//! /proc/locks. No list of locked files is kept, so they are found through every process's descriptors.

use crate::entry::{Result, Subject};
use alloc::vec::Vec;
use tutti_arch::calls;
use tutti_fs::Inode;
use tutti_fs::locks::{FileLock, Owner};
use tutti_memory::Shared;
use tutti_memory::fallible::{Text, TryGrow};
use tutti_process::{UserThread, processes};

fn files_with_extras() -> Result<Vec<Shared<Inode>>> {
    let mut inodes = Vec::new();
    for thread in processes().filter_map(|process| process.first_thread()) {
        let files = &UserThread::of(&thread).files;
        for file in files.list(0..=u32::MAX).filter_map(|number| files.get(number).ok()) {
            if file.inode.extras().is_some() {
                inodes.try_push(file.inode.clone())?;
            }
            calls::serve();
        }
    }
    inodes.sort_unstable_by_key(|inode| inode.number);
    inodes.dedup_by_key(|inode| inode.number);
    Ok(inodes)
}

fn describe(lock: &FileLock, inode: &Inode, out: &mut Text) -> Result {
    let kind = match lock.owner {
        Owner::Table(_) => "POSIX ",
        Owner::File(_) => "OFDLCK",
        Owner::Flock(_) => "FLOCK ",
    };
    let access = if lock.exclusive { "WRITE" } else { "READ" };
    let (process, system, number) = (lock.process, inode.system_number, inode.number);
    write!(out, "{kind} ADVISORY  {access} {process} 00:{system:02x}:{number} {} ", lock.start)?;
    if lock.end == u64::MAX { out.push(b"EOF\n") } else { writeln!(out, "{}", lock.end - 1) }
}

pub fn show(_: Subject, out: &mut Text) -> Result {
    let mut line = 0;
    for inode in files_with_extras()? {
        let Some(extras) = inode.extras() else { continue };
        for lock in extras.locks.lock().all() {
            line += 1;
            write!(out, "{line}: ")?;
            describe(lock, &inode, out)?;
            calls::serve();
        }
    }
    Ok(())
}
