//! Moving pages between nodes.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::memory::whole_pages;
use crate::policy::{Mask, read_policy};
use crate::{remote, turns};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EACCES, ENODEV, ENOENT, EPERM};
use linux_raw_sys::general::*;
use linux_raw_sys::mempolicy::*;
use tutti_arch::layout::USER;
use tutti_arch::machine::topology;
use tutti_arch::{UserAddr, cores};
use tutti_base::{NodeId, NodeSet};
use tutti_memory::policy::Policy;
use tutti_memory::{Reach, Shared, UserMemory, View, frames, paging};
use tutti_process::{Current, Progress, for_each_memory};
use tutti_sched::time_slice_is_over;
use tutti_vm::{Change, Error, PAGE};

pub const CALLS: Calls = &[
    (__NR_mbind, call!(mbind)),
    (__NR_move_pages, call!(move_pages)),
    (__NR_migrate_pages, call!(migrate_pages)),
];

const MOVE: u32 = MPOL_MF_MOVE | MPOL_MF_MOVE_ALL;

/// The memory of the process that has this id or a thread with it, or the caller's for 0.
fn memory_of(current: &Current, id: u32) -> SyscallResult<Shared<UserMemory>> {
    if id == 0 { Ok(current.thread.memory.clone()) } else { remote::memory_of(current, id) }
}

/// The pages that a call with these flags moves.
fn reach(current: &Current, flags: u32) -> SyscallResult<Reach> {
    if flags & MPOL_MF_MOVE_ALL == 0 {
        return Ok(Reach::Own);
    }
    ensure(current.owner().has(CAP_SYS_NICE), EPERM)?;
    Ok(Reach::All(for_each_memory))
}

/// The node of a frame, unless it is the zero page, which belongs to none.
fn node_of(frame: u64) -> Option<NodeId> {
    frames::all().node_of(frame).filter(|_| !paging::is_zero_frame(frame))
}

/// Moves the pages up to `end` in turns, and returns how many could not move. If a destination is full, that is
/// `ENOMEM` when `must_fit`.
fn move_in_turns(
    current: &Current,
    memory: &View,
    progress: Progress,
    end: u64,
    reach: Reach,
    must_fit: bool,
    destination: impl Fn(u64, NodeId) -> NodeSet,
) -> SyscallResult {
    turns::repeat(current, progress, end, |progress| {
        let left = memory.move_pages(progress.next..end, reach, &destination, time_slice_is_over)?;
        ensure(left.short_of_memory == 0 || !must_fit, ENOMEM)?;
        progress.result += left.shared + left.short_of_memory;
        progress.next = left.stopped_at.unwrap_or(end);
        Ok(())
    })
}

/// Gives the default policy to a range with holes. Linux allows them for this policy alone, if anything is mapped.
fn forget_policy(memory: &View, address: u64, bytes: u64) -> Result<(), Error> {
    let mut any_mapped = false;
    memory.regions(address, bytes, |region| {
        any_mapped |= region.extent.leaf.attributes().is_some();
        Ok(())
    })?;
    match memory.advise(address, bytes, Change::policy(0)) {
        Err(Error::Unmapped) if any_mapped => Ok(()),
        result => result,
    }
}

fn mbind(
    current: &Current,
    address: u64,
    bytes: u64,
    mode: u32,
    mask: UserAddr,
    bits: u64,
    flags: u32,
) -> SyscallResult {
    let earlier = turns::resume(current);
    let mut policy = read_policy(current, mode, mask, bits)?;
    ensure(flags & !MPOL_MF_VALID == 0, EINVAL)?;
    let reach = reach(current, flags)?;
    let bytes = whole_pages(address, bytes, EINVAL)?;
    if bytes == 0 {
        return Ok(0);
    }
    let (policies, memory) = (current.thread.memory.policies(), current.memory());
    let strict = flags & MPOL_MF_STRICT != 0 && policy != Policy::default();
    let hole = |error| if error == Error::OutOfMemory { ENOMEM } else { EFAULT };
    if strict && flags & MOVE == 0 && !policy.nodes.is_empty() {
        let mut misplaced = false;
        let survey = memory.survey(address, bytes, |extent| {
            misplaced |=
                extent.leaf.frame().and_then(node_of).is_some_and(|node| !policy.nodes.contains(node));
        });
        survey.map_err(hole)?;
        ensure(!misplaced, EIO)?;
    }
    if earlier.is_none() {
        let number = policies.number(policy).ok_or(ENOMEM)?;
        match memory.change(address, bytes, Change::policy(number)) {
            Err(Error::Unmapped) if number == 0 => forget_policy(&memory, address, bytes).map_err(hole)?,
            changed => changed.map_err(hole)?,
        }
    }
    if flags & MOVE == 0 {
        return Ok(0);
    }

    if policy == Policy::default() {
        policy = policies.get(current.thread.policy.load(Relaxed));
    }
    if policy.nodes.is_empty() {
        policy.nodes = NodeSet::of(topology().nearest_with_memory(cores::current().node));
    }
    let progress = earlier.unwrap_or(Progress { next: address, result: 0 });
    let destination =
        |page, node| if policy.nodes.contains(node) { NodeSet(0) } else { policy.first_choice(page) };
    let unmoved = move_in_turns(current, &memory, progress, address + bytes, reach, false, destination)?;
    ensure(unmoved == 0 || !strict, EIO)?;
    Ok(0)
}

fn migrate_pages(current: &Current, id: u32, bits: u64, from: UserAddr, to: UserAddr) -> SyscallResult {
    let earlier = turns::resume(current);
    let (from, to) = (Mask::read(current, from, bits)?.nodes(), Mask::read(current, to, bits)?.nodes());
    let memory = match (memory_of(current, id), earlier) {
        // The process has ended between two turns, so nothing is left to move.
        (Err(_), Some(progress)) => return Ok(progress.result),
        (found, _) => found?,
    };
    let to = NodeSet(to.0 & topology().nodes_with_memory().0);
    ensure(!to.is_empty(), EINVAL)?;
    // The k-th of the old nodes goes to the k-th of the new. If their numbers differ, pages on a new one stay.
    let destination = |_, node| {
        let position =
            from.iter().position(|old| old == node).filter(|_| from.len() == to.len() || !to.contains(node));
        let new = position.and_then(|position| to.iter().nth(position % to.len()));
        new.into_iter().filter(|&new| new != node).collect()
    };
    let progress = earlier.unwrap_or(Progress { next: USER.start, result: 0 });
    let reach = reach(current, MPOL_MF_MOVE_ALL).unwrap_or(Reach::Own);
    move_in_turns(current, &memory.view(0), progress, USER.end, reach, true, destination)
}

/// A page's node, or the error that stands for it in a list of statuses.
fn locate(memory: &View, page: u64) -> Result<NodeId, u32> {
    let frame = memory.resolve(page).map_err(|_| EFAULT)?.leaf.frame().ok_or(ENOENT)?;
    node_of(frame).ok_or(EFAULT)
}

fn move_pages(
    current: &Current,
    id: u32,
    count: u64,
    pages: UserAddr,
    nodes: UserAddr,
    statuses: UserAddr,
    flags: u32,
) -> SyscallResult {
    /// Neighbouring pages with one destination move together, up to this many, so that one flush serves all.
    const BATCH: u64 = 64;
    let progress = turns::resume_or_start(current, 0);
    ensure(flags & !MOVE == 0, EINVAL)?;
    let reach = reach(current, flags)?;
    let memory = memory_of(current, id)?;
    let memory = memory.view(0);
    let request = |index: u64| -> SyscallResult<(u64, Option<NodeId>)> {
        let page = current.read::<u64>(pages.offset(8 * index))? & !(PAGE - 1);
        if nodes.is_null() {
            return Ok((page, None));
        }
        let wanted = current.read::<u32>(nodes.offset(4 * index))?;
        let node = topology().nodes_with_memory().iter().find(|node| u32::from(node.0) == wanted);
        Ok((page, Some(node.ok_or(ENODEV)?)))
    };
    turns::repeat(current, progress, count, |progress| {
        let index = progress.next;
        let ((first, target), mut length) = (request(index)?, 1);
        if let Some(target) = target.filter(|_| USER.contains(&first)) {
            let most = BATCH.min(count - index).min((USER.end - first) / PAGE);
            while length < most && request(index + length).ok() == Some((first + length * PAGE, Some(target)))
            {
                length += 1;
            }
            let destination = |_, node| if node == target { NodeSet(0) } else { NodeSet::of(target) };
            if memory.move_pages(first..first + length * PAGE, reach, destination, || false)?.short_of_memory
                != 0
            {
                return fail(ENOMEM);
            }
        }
        for offset in 0..length {
            let status = match locate(&memory, first + offset * PAGE) {
                Ok(node) if target.is_none_or(|target| target == node) => i32::from(node.0),
                Ok(_) => -(EACCES as i32),
                Err(errno) => -(errno as i32),
            };
            current.write(statuses.offset(4 * (index + offset)), &status)?;
        }
        progress.next += length;
        Ok(())
    })
}
