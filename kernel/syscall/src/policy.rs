//! Memory policies: where new pages go.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::memory::whole_pages;
use crate::turns;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{ENOENT, EOPNOTSUPP};
use linux_raw_sys::general::{__NR_get_mempolicy, __NR_set_mempolicy, __NR_set_mempolicy_home_node};
use linux_raw_sys::mempolicy::*;
use tutti_arch::UserAddr;
use tutti_arch::machine::topology;
use tutti_base::NodeSet;
use tutti_memory::policy::Policy;
use tutti_memory::{frames, paging};
use tutti_process::Current;
use tutti_vm::layout::USER;
use tutti_vm::{Access, Change, Error, PAGE};

pub const CALLS: Calls = &[
    (__NR_set_mempolicy, call!(set_mempolicy)),
    (__NR_get_mempolicy, call!(get_mempolicy)),
    (__NR_set_mempolicy_home_node, call!(set_mempolicy_home_node)),
];

/// The words of a node mask that a program declares to have `bits` bits, one fewer of which count.
fn mask_words(bits: u64) -> SyscallResult {
    ensure(bits.saturating_sub(1) <= PAGE * 8, EINVAL)?;
    Ok(bits.saturating_sub(1).div_ceil(64))
}

/// A mask as a program gives it. Like Linux, it may name 1,024 nodes, although no more than 64 can exist.
pub struct Mask([u64; 16]);

impl Mask {
    pub fn read(current: &Current, from: UserAddr, bits: u64) -> SyscallResult<Self> {
        let mut mask = Self([0; 16]);
        for index in 0..if from.is_null() { 0 } else { mask_words(bits)? } {
            let counted = (bits - 1 - index * 64).min(64);
            let word = current.read::<u64>(from.offset(index * 8))? & u64::MAX >> (64 - counted);
            match mask.0.get_mut(index as usize) {
                Some(place) => *place = word,
                None => ensure(word == 0, EINVAL)?,
            }
        }
        Ok(mask)
    }

    /// Those of its nodes that can exist.
    pub fn nodes(&self) -> NodeSet {
        NodeSet(self.0[0])
    }

    fn is_empty(&self) -> bool {
        self.0 == [0; 16]
    }

    /// Its nodes if bit k means the k-th of `allowed`, counting round and round.
    fn relative_to(&self, allowed: NodeSet) -> NodeSet {
        let set = (0..self.0.len() * 64).filter(|bit| self.0[bit / 64] >> (bit % 64) & 1 == 1);
        set.filter_map(|bit| allowed.iter().nth(bit % allowed.len())).collect()
    }
}

pub fn read_policy(current: &Current, mode: u32, mask: UserAddr, bits: u64) -> SyscallResult<Policy> {
    const AS_GIVEN: u32 = MPOL_F_STATIC_NODES | MPOL_F_RELATIVE_NODES;
    let (flags, mut mode) = (mode & MPOL_MODE_FLAGS, mode & !MPOL_MODE_FLAGS);
    ensure(mode <= MPOL_PREFERRED_MANY as u32 && flags & AS_GIVEN != AS_GIVEN, EINVAL)?;
    let may_balance = mode == MPOL_BIND as u32 || mode == MPOL_PREFERRED_MANY as u32;
    ensure(may_balance || flags & MPOL_F_NUMA_BALANCING == 0, EINVAL)?;
    let (asked, allowed) = (Mask::read(current, mask, bits)?, topology().nodes_with_memory());
    if mode == MPOL_PREFERRED as u32 && asked.is_empty() {
        mode = MPOL_LOCAL as u32;
    }
    if mode == MPOL_DEFAULT as u32 || mode == MPOL_LOCAL as u32 {
        ensure(asked.is_empty() && (mode == MPOL_DEFAULT as u32 || flags == 0), EINVAL)?;
        return Ok(Policy { mode: mode as u16, ..Policy::default() });
    }
    let mut nodes = match flags & MPOL_F_RELATIVE_NODES {
        0 => NodeSet(asked.nodes().0 & allowed.0),
        _ => asked.relative_to(allowed),
    };
    ensure(!nodes.is_empty(), EINVAL)?;
    if mode == MPOL_PREFERRED as u32 {
        nodes = nodes.iter().take(1).collect();
    }
    let shown = if flags & AS_GIVEN != 0 { asked.nodes() } else { nodes };
    Ok(Policy { mode: mode as u16, flags: flags as u16, nodes, shown, home: None })
}

fn set_mempolicy(current: &Current, mode: u32, mask: UserAddr, bits: u64) -> SyscallResult {
    let number =
        current.thread.memory.policies().number(read_policy(current, mode, mask, bits)?).ok_or(ENOMEM)?;
    current.thread.policy.store(number, Relaxed);
    Ok(0)
}

/// Changes the policies of the parts of a range that have one.
fn set_mempolicy_home_node(
    current: &Current,
    address: u64,
    bytes: u64,
    node: u64,
    flags: u64,
) -> SyscallResult {
    let end = address + whole_pages(address, bytes, EINVAL)?;
    let home = topology().nodes().find(|home| u64::from(home.0) == node && flags == 0).ok_or(EINVAL)?;
    let (policies, memory) = (current.thread.memory.policies(), current.memory());
    let (progress, last) = (turns::resume_or_start(current, address.max(USER.start)), end.min(USER.end));
    let changed = turns::repeat(current, progress, last, |progress| {
        let (start, mut found) = (progress.next, None);
        // This finds a run with one policy, and the error only ends the search.
        _ = memory.regions(start, last - start, |region| {
            let number = region.extent.leaf.attributes().map_or(0, |attributes| attributes.policy());
            if *found.get_or_insert(number) != number {
                return Err(Error::Occupied);
            }
            progress.next = region.extent.end;
            Ok(())
        });
        let Some(number @ 1..) = found else { return Ok(()) };
        let policy = policies.get(number);
        ensure([MPOL_BIND as u16, MPOL_PREFERRED_MANY as u16].contains(&policy.mode), EOPNOTSUPP)?;
        let number = policies.number(Policy { home: Some(home), ..policy }).ok_or(ENOMEM)?;
        progress.result += 1;
        Ok(memory.change(start, progress.next - start, Change::policy(number))?)
    })?;
    ensure(changed != 0 || end == address, ENOENT)?;
    Ok(0)
}

fn get_mempolicy(
    current: &Current,
    mode_out: UserAddr,
    mask_out: UserAddr,
    bits: u64,
    address: u64,
    flags: u64,
) -> SyscallResult {
    ensure(mask_out.is_null() || bits >= topology().nodes().len() as u64, EINVAL)?;
    let (memory, view) = (&current.thread.memory, current.memory());
    let region = || view.resolve(address).map_err(|_| EFAULT);
    let of_region =
        || Ok::<_, u32>(memory.policies().get(region()?.leaf.attributes().map_or(0, |found| found.policy())));
    let described = |policy: Policy| (u32::from(policy.mode | policy.flags), policy.shown);
    let own = memory.policies().get(current.thread.policy.load(Relaxed));
    const NODE_OF_ADDRESS: u32 = MPOL_F_ADDR | MPOL_F_NODE;
    let (mode, nodes) = match u32::try_from(flags).map_err(|_| EINVAL)? {
        MPOL_F_MEMS_ALLOWED => (0, topology().nodes_with_memory()),
        MPOL_F_ADDR => described(of_region()?),
        NODE_OF_ADDRESS => {
            view.fault(address, Access::Read).map_err(|_| EFAULT)?;
            // The zero page says nothing of where the page will be.
            if region()?.leaf.frame().is_some_and(paging::is_zero_frame) {
                view.populate(address & !(PAGE - 1), PAGE).map_err(|_| EFAULT)?;
            }
            let node = region()?.leaf.frame().and_then(|frame| frames::all().node_of(frame)).ok_or(EFAULT)?;
            (node.0.into(), of_region()?.shown)
        }
        _ if address != 0 => return fail(EINVAL),
        0 => described(own),
        MPOL_F_NODE if u32::from(own.mode) == MPOL_INTERLEAVE as u32 => {
            (own.nodes.0.trailing_zeros(), own.shown)
        }
        _ => return fail(EINVAL),
    };
    current.write_optional(mode_out, &mode)?;
    for index in 0..if mask_out.is_null() { 0 } else { mask_words(bits)? } {
        current.write(mask_out.offset(index * 8), &if index == 0 { nodes.0 } else { 0 })?;
    }
    Ok(0)
}
