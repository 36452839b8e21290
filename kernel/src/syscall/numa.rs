//! Where threads run and where their pages lie.

use super::memory::whole_pages;
use super::{Arguments, Reply, Stop, ensure, fail, thread};
use crate::cores::{self, CoreSet};
use crate::machine::topology;
use crate::memory::frames;
use crate::process::Task;
use crate::process::policy::Policy;
use crate::sched::Leave;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::mempolicy::*;
use tutti_base::NodeSet;
use tutti_vm::{Access, Change, Error, PAGE};
use zerocopy::IntoBytes;

pub fn getcpu(task: &Task, &[core, node, ..]: &Arguments) -> Reply {
    task.write_optional(core, &u32::from(task.core.id.0))?;
    task.write_optional(node, &u32::from(task.core.node.0))?;
    Ok(0)
}

pub fn sched_getaffinity(task: &Task, &[id, room, out, ..]: &Arguments) -> Reply {
    let (room, bytes) = (room as u32 as usize, topology().cores().len().div_ceil(64) * 8);
    ensure(room >= bytes && room.is_multiple_of(8), EINVAL)?;
    let affinity = *thread::sibling(task, id)?.scheduling.affinity.lock();
    task.write(out, &affinity.as_bytes()[..bytes])?;
    Ok(bytes as u64)
}

pub fn sched_setaffinity(task: &Task, &[id, bytes, mask, ..]: &Arguments) -> Reply {
    let mut wanted = CoreSet::default();
    task.read_bytes(mask, &mut wanted.as_mut_bytes()[..(bytes as u32 as usize).min(size_of::<CoreSet>())])?;
    let thread = thread::sibling(task, id)?;
    let allowed = cores::online().map(|core| core.id).filter(|&core| wanted.contains(core));
    ensure(allowed.clone().next().is_some(), EINVAL)?;
    *thread.scheduling.affinity.lock() = allowed.collect();
    match thread.scheduling.may_stay() {
        true => {}
        false if thread.id == task.thread.id => return Err(Stop::Leave(Leave::Yield)),
        false => thread.scheduling.home().poke(),
    }
    Ok(0)
}

/// The words of a node mask that a program declares to have `bits` bits, one fewer of which count.
fn mask_words(bits: u64) -> Result<u64, Stop> {
    ensure(bits.saturating_sub(1) <= PAGE * 8, EINVAL)?;
    Ok(bits.saturating_sub(1).div_ceil(64))
}

fn read_policy(task: &Task, mode: u64, mask: u64, bits: u64) -> Result<Policy, Stop> {
    let (flags, mut mode) = (mode as u32 & MPOL_MODE_FLAGS, mode as u32 & !MPOL_MODE_FLAGS);
    let exclusive = MPOL_F_STATIC_NODES | MPOL_F_RELATIVE_NODES;
    ensure(mode <= MPOL_PREFERRED_MANY as u32 && flags & exclusive != exclusive, EINVAL)?;
    let mut asked = 0;
    for index in 0..if mask == 0 { 0 } else { mask_words(bits)? } {
        let counted = (bits - 1 - index * 64).min(64);
        let word = task.read::<u64>(mask.wrapping_add(index * 8))? & u64::MAX >> (64 - counted);
        asked = if index == 0 { word } else { asked };
        ensure(index == 0 || word == 0, EINVAL)?;
    }
    let nodes = NodeSet(asked & topology().nodes_with_memory().0);
    if mode == MPOL_PREFERRED as u32 && asked == 0 {
        mode = MPOL_LOCAL as u32;
    }
    let takes_nodes = mode != MPOL_DEFAULT as u32 && mode != MPOL_LOCAL as u32;
    ensure(if takes_nodes { !nodes.is_empty() } else { asked == 0 }, EINVAL)?;
    let nodes = if mode == MPOL_PREFERRED as u32 { nodes.iter().take(1).collect() } else { nodes };
    Ok(Policy { mode: mode as u16, flags: if takes_nodes { flags as u16 } else { 0 }, nodes })
}

pub fn set_mempolicy(task: &Task, &[mode, mask, bits, ..]: &Arguments) -> Reply {
    let number = task.process.memory.policies.number(read_policy(task, mode, mask, bits)?).ok_or(ENOMEM)?;
    task.thread.policy.store(number, Relaxed);
    Ok(0)
}

pub fn mbind(task: &Task, &[address, bytes, mode, mask, bits, flags]: &Arguments) -> Reply {
    let (policy, flags) = (read_policy(task, mode, mask, bits)?, flags as u32);
    ensure(flags & !MPOL_MF_VALID == 0, EINVAL)?;
    let bytes = whole_pages(address, bytes, EINVAL)?;
    if bytes == 0 {
        return Ok(0);
    }
    let (memory, caller) = (&task.process.memory, &task.memory());
    let hole = |error| if error == Error::OutOfMemory { ENOMEM } else { EFAULT };
    // Pages are never moved, so a strict caller is told of any that is in the wrong place.
    if flags & MPOL_MF_STRICT != 0 && !policy.nodes.is_empty() {
        let mut strays = false;
        let node_of = |frame: Option<u64>| frames::all().node_of(frame?);
        let survey = memory.space.survey(caller, address, bytes, |extent| {
            strays |= node_of(extent.leaf.frame()).is_some_and(|node| !policy.nodes.contains(node));
        });
        survey.map_err(hole).and(if strays { Err(EIO) } else { Ok(()) })?;
    }
    let number = memory.policies.number(policy).ok_or(ENOMEM)?;
    memory.space.change(caller, address, bytes, Change::policy(number)).map_err(hole)?;
    Ok(0)
}

pub fn get_mempolicy(task: &Task, &[mode_out, mask_out, bits, address, flags, _]: &Arguments) -> Reply {
    ensure(mask_out == 0 || bits >= topology().nodes().len() as u64, EINVAL)?;
    let (memory, caller) = (&task.process.memory, &task.memory());
    let region = || memory.space.resolve(caller, address).map_err(|_| EFAULT);
    let of_region =
        || Ok::<_, u32>(memory.policies.get(region()?.leaf.attributes().map_or(0, |found| found.policy())));
    let described = |policy: Policy| (u32::from(policy.mode | policy.flags), policy.nodes);
    let own = memory.policies.get(caller.policy);
    const NODE_OF_ADDRESS: u32 = MPOL_F_ADDR | MPOL_F_NODE;
    let (mode, nodes) = match u32::try_from(flags).map_err(|_| EINVAL)? {
        MPOL_F_MEMS_ALLOWED => (0, topology().nodes_with_memory()),
        MPOL_F_ADDR => described(of_region()?),
        NODE_OF_ADDRESS => {
            task.fault(address, Access::Read).map_err(|_| EFAULT)?;
            let node = region()?.leaf.frame().and_then(|frame| frames::all().node_of(frame)).ok_or(EFAULT)?;
            (node.0.into(), of_region()?.nodes)
        }
        _ if address != 0 => return fail(EINVAL),
        0 => described(own),
        MPOL_F_NODE if u32::from(own.mode) == MPOL_INTERLEAVE as u32 => {
            (own.nodes.0.trailing_zeros(), own.nodes)
        }
        _ => return fail(EINVAL),
    };
    task.write_optional(mode_out, &mode)?;
    for index in 0..if mask_out == 0 { 0 } else { mask_words(bits)? } {
        task.write(mask_out.wrapping_add(index * 8), &if index == 0 { nodes.0 } else { 0 })?;
    }
    Ok(0)
}
