//! `maps`, `smaps`, `smaps_rollup` and `numa_maps`. A piece is one area, and its cursor an address.

use super::areas::{Area, Resident, Source};
use super::task::Task;
use crate::entry::{Result, Subject};
use crate::sets::Set;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::mempolicy::{MPOL_F_RELATIVE_NODES, MPOL_F_STATIC_NODES};
use tutti_fs::FileSystem;
use tutti_memory::UserMemory;
use tutti_memory::fallible::Text;
use tutti_memory::policy::Policy;
use tutti_process::load::{STACK_TOP, VDSO};
use tutti_vm::{Access, Marks, PAGE};

/// Where the names of areas begin in a line of `maps`.
const NAME_COLUMN: usize = 73;

pub fn maps(subject: Subject, from: u64, out: &mut Text) -> Result<Option<u64>> {
    let Some(memory) = Task::inspect(subject)?.memory() else { return Ok(None) };
    let Some(area) = Area::find(&memory.view(0), from, |_| {}) else { return Ok(None) };
    heading(&area, &memory, out)?;
    Ok(Some(area.range.end))
}

pub fn smaps(subject: Subject, from: u64, out: &mut Text) -> Result<Option<u64>> {
    let (Some(memory), mut resident) = (Task::inspect(subject)?.memory(), Resident::new()) else {
        return Ok(None);
    };
    let Some(area) = Area::find(&memory.view(0), from, |region| resident.add(region)) else {
        return Ok(None);
    };
    heading(&area, &memory, out)?;
    amounts(&[("Size:", area.bytes()), ("KernelPageSize:", PAGE), ("MMUPageSize:", PAGE)], out)?;
    residence(&resident, out)?;
    writeln!(out, "THPeligible:    {:>8}", u8::from(area.attributes.prefers_large()))?;
    flags(&area, out)?;
    Ok(Some(area.range.end))
}

pub fn smaps_rollup(subject: Subject, out: &mut Text) -> Result {
    let (Some(memory), mut resident) = (Task::inspect(subject)?.memory(), Resident::new()) else {
        return Ok(());
    };
    let (mut start, mut end) = (None, 0);
    while let Some(area) = Area::find(&memory.view(0), end, |region| resident.add(region)) {
        (start, end) = (start.or(Some(area.range.start)), area.range.end);
    }
    write!(out, "{:08x}-{end:08x} ---p 00000000 00:00 0 ", start.unwrap_or(0))?;
    name(b"[rollup]", out)?;
    residence(&resident, out)
}

pub fn numa_maps(subject: Subject, from: u64, out: &mut Text) -> Result<Option<u64>> {
    let (task, mut resident) = (Task::inspect(subject)?, Resident::new());
    let Some(thread) = &task.thread else { return Ok(None) };
    let memory = &thread.memory;
    let Some(area) = Area::find(&memory.view(0), from, |region| resident.add(region)) else {
        return Ok(None);
    };
    write!(out, "{:08x} ", area.range.start)?;
    let number =
        if area.attributes.policy() == 0 { thread.policy.load(Relaxed) } else { area.attributes.policy() };
    policy(memory.policies().get(number), out)?;
    match (&area.source, role(&area, memory)) {
        (Source::File(file), _) => {
            out.push(b" file=")?;
            escaped(&file.inode.path()?, b"\n\t= ", out)?;
        }
        (_, Some(role @ ("heap" | "stack"))) => write!(out, " {role}")?,
        _ => {}
    }
    if resident.total() != 0 {
        pages_by_node(&resident, out)?;
    }
    out.push(b"\n")?;
    Ok(Some(area.range.end))
}

/// What an area without a file is for, if that is known.
fn role(area: &Area, memory: &UserMemory) -> Option<&'static str> {
    let heap = memory.heap.lock().clone();
    match area.source {
        Source::Anonymous if area.range.end == STACK_TOP => Some("stack"),
        Source::Anonymous if area.range.start < heap.end && area.range.end > heap.start => Some("heap"),
        Source::Object(_) if area.range.start == VDSO => Some("vdso"),
        _ => None,
    }
}

fn heading(area: &Area, memory: &UserMemory, out: &mut Text) -> Result {
    write!(out, "{:08x}-{:08x} ", area.range.start, area.range.end)?;
    let rights = area.attributes.rights();
    let (writes, executes) = (rights.allow(Access::Write), rights.allow(Access::Execute));
    for (is_given, letter) in [(rights.name_read(), b"r"), (writes, b"w"), (executes, b"x")] {
        out.push(if is_given { letter } else { b"-" })?;
    }
    write!(out, "{} {:08x} ", if area.is_shared() { 's' } else { 'p' }, area.offset)?;
    if let Source::File(file) = &area.source {
        write!(out, "00:{:02x} {} ", file.inode.system_number, file.inode.number)?;
        return name(&file.inode.path()?, out);
    }
    if area.is_shared() {
        write!(out, "00:{:02x} 0 ", FileSystem::Anonymous as u8)?;
        return name(b"/dev/zero (deleted)", out);
    }
    out.push(b"00:00 0 ")?;
    let Some(role) = role(area, memory) else { return out.push(b"\n") };
    pad(out)?;
    writeln!(out, "[{role}]")
}

/// The text is one line so far.
fn pad(out: &mut Text) -> Result {
    out.push(&[b' '; NAME_COLUMN][out.0.len().min(NAME_COLUMN - 1)..])
}

fn name(name: &[u8], out: &mut Text) -> Result {
    pad(out)?;
    escaped(name, b"\n", out)?;
    out.push(b"\n")
}

/// Writes the `special` bytes in octal.
fn escaped(text: &[u8], special: &[u8], out: &mut Text) -> Result {
    for &byte in text {
        if special.contains(&byte) { write!(out, "\\{byte:03o}")? } else { out.push(&[byte])? }
    }
    Ok(())
}

/// The formatter pads a byte at a time, which would be most of the cost of `smaps`.
fn amounts(lines: &[(&str, u64)], out: &mut Text) -> Result {
    const SPACES: [u8; 24] = [b' '; 24];
    for &(name, bytes) in lines {
        let digits = (bytes >> 10).checked_ilog10().unwrap_or(0) as usize + 1;
        out.push(name.as_bytes())?;
        out.push(&SPACES[name.len() + digits.min(8)..])?;
        if bytes == 0 { out.push(b"0 kB\n")? } else { writeln!(out, "{} kB", bytes >> 10)? }
    }
    Ok(())
}

fn residence(resident: &Resident, out: &mut Text) -> Result {
    let [[private_clean, private_dirty], [shared_clean, shared_dirty]] = resident.kinds;
    let lines = [
        ("Rss:", resident.total()),
        ("Pss:", resident.proportional),
        ("Shared_Clean:", shared_clean),
        ("Shared_Dirty:", shared_dirty),
        ("Private_Clean:", private_clean),
        ("Private_Dirty:", private_dirty),
        // Nothing ever ages a page.
        ("Referenced:", resident.total()),
        ("Anonymous:", resident.anonymous),
        ("LazyFree:", 0),
        ("AnonHugePages:", resident.large),
        ("Shared_Hugetlb:", 0),
        ("Private_Hugetlb:", 0),
        ("Swap:", 0),
        ("SwapPss:", 0),
        ("Locked:", resident.locked),
    ];
    amounts(&lines, out)
}

fn flags(area: &Area, out: &mut Text) -> Result {
    let (rights, has) = (area.attributes.rights(), |marks| area.marks.contains(marks));
    let flags = [
        ("rd", rights.name_read()),
        ("wr", rights.allow(Access::Write)),
        ("ex", rights.allow(Access::Execute)),
        ("sh", area.is_shared()),
        ("gd", has(Marks::GROWS_DOWN) || area.range.end == STACK_TOP),
        ("lo", has(Marks::LOCKED)),
        ("dc", has(Marks::DONT_FORK)),
        ("lf", has(Marks::LOCKED_ON_FAULT)),
        ("wf", has(Marks::WIPE_ON_FORK)),
        ("hg", area.attributes.prefers_large()),
    ];
    out.push(b"VmFlags: ")?;
    flags.iter().filter(|flag| flag.1).try_for_each(|(name, _)| write!(out, "{name} "))?;
    out.push(b"\n")
}

fn policy(policy: Policy, out: &mut Text) -> Result {
    const MODES: [&str; 6] = ["default", "prefer", "bind", "interleave", "local", "prefer (many)"];
    out.push(MODES.get(usize::from(policy.mode)).unwrap_or(&"unknown").as_bytes())?;
    for (flag, word) in [(MPOL_F_STATIC_NODES, "=static"), (MPOL_F_RELATIVE_NODES, "=relative")] {
        if u32::from(policy.flags) & flag != 0 {
            out.push(word.as_bytes())?;
        }
    }
    if policy.nodes.is_empty() { Ok(()) } else { write!(out, ":{}", Set::of_nodes(policy.nodes).list()) }
}

fn pages_by_node(resident: &Resident, out: &mut Text) -> Result {
    let (total, dirty) = (resident.total(), resident.kinds[0][1] + resident.kinds[1][1]);
    let mapped = if total == resident.anonymous || total == dirty { 0 } else { total };
    for (name, bytes) in [("anon", resident.anonymous), ("dirty", dirty), ("mapped", mapped)] {
        if bytes != 0 {
            write!(out, " {name}={}", bytes / PAGE)?;
        }
    }
    if resident.most_mappings > 1 {
        write!(out, " mapmax={}", resident.most_mappings)?;
    }
    for (node, bytes) in resident.nodes.iter().enumerate().filter(|(_, bytes)| **bytes != 0) {
        write!(out, " N{node}={}", bytes / PAGE)?;
    }
    out.push(b" kernelpagesize_kB=4")
}
