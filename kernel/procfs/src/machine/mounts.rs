//! The parts of the tree, as mount points. Every process sees the same ones.

use crate::entry::{Result, Subject};
use linux_raw_sys::general::*;
use tutti_fs::{FileSystem, Inode};
use tutti_memory::fallible::Text;

/// What each is part of, its place, its type, and the index of the one that it lies in. The first of a kind has
/// that kind's number for its id.
const MOUNTS: [(FileSystem, &str, &str, usize); 6] = [
    (FileSystem::Memory, "/", "tmpfs", 0),
    (FileSystem::Proc, "/proc", "proc", 0),
    (FileSystem::Sys, "/sys", "sysfs", 0),
    (FileSystem::Memory, "/dev", "tmpfs", 0),
    (FileSystem::Terminals, "/dev/pts", "devpts", 3),
    (FileSystem::Memory, "/dev/shm", "tmpfs", 3),
];

const OPTIONS: [(u32, &str); 6] = [
    (MS_NOSUID, "nosuid"),
    (MS_NODEV, "nodev"),
    (MS_NOEXEC, "noexec"),
    (MS_NOATIME, "noatime"),
    (MS_NODIRATIME, "nodiratime"),
    (MS_NOSYMFOLLOW, "nosymfollow"),
];

/// A path that stays one word.
fn place(root: &Inode, out: &mut Text) -> Result {
    for byte in root.path()? {
        if b" \t\n\\".contains(&byte) { write!(out, "\\{byte:03o}")? } else { out.push(&[byte])? }
    }
    Ok(())
}

fn options(root: &Inode, out: &mut Text) -> Result {
    let flags = root.mount_flags();
    out.push(if flags & MS_RDONLY != 0 { b"ro" } else { b"rw" })?;
    OPTIONS.iter().filter(|option| flags & option.0 != 0).try_for_each(|(_, name)| write!(out, ",{name}"))?;
    if flags & MS_NOATIME == 0 { out.push(b",relatime") } else { Ok(()) }
}

fn size(root: &Inode, out: &mut Text) -> Result {
    let room = root.volume.as_ref().and_then(|volume| volume.room());
    room.map_or(Ok(()), |[pages, _]| write!(out, ",size={}k", pages * (tutti_vm::PAGE >> 10)))
}

pub fn mounts(_: Subject, out: &mut Text) -> Result {
    for (_, place, kind, _) in MOUNTS {
        writeln!(out, "{kind} {place} {kind} rw,relatime 0 0")?;
    }
    for [root, _] in tutti_fs::mounts::all()? {
        out.push(b"tmpfs ")?;
        place(&root, out)?;
        out.push(b" tmpfs ")?;
        options(&root, out)?;
        size(&root, out)?;
        out.push(b" 0 0\n")?;
    }
    Ok(())
}

pub fn mountinfo(_: Subject, out: &mut Text) -> Result {
    for (id, (system, place, kind, parent)) in (1..).zip(MOUNTS) {
        // A folder of the tree's own shows as a part of the root that is bound to itself.
        let root = if system == FileSystem::Memory { place } else { "/" };
        writeln!(
            out,
            "{id} {} 0:{} {root} {place} rw,relatime - {kind} {kind} rw",
            parent + 1,
            system as u8
        )?;
    }
    for [root, covered] in tutti_fs::mounts::all()? {
        write!(out, "{id} {} 0:{id} / ", covered.system_number, id = root.system_number)?;
        place(&root, out)?;
        out.push(b" ")?;
        options(&root, out)?;
        out.push(b" - tmpfs tmpfs rw")?;
        size(&root, out)?;
        out.push(b"\n")?;
    }
    Ok(())
}

pub fn filesystems(_: Subject, out: &mut Text) -> Result {
    let kinds = ["sysfs", "tmpfs", "proc", "sockfs", "pipefs", "devpts"];
    kinds.iter().try_for_each(|kind| writeln!(out, "nodev\t{kind}"))
}
