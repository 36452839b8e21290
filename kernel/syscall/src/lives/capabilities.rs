//! Reading and changing capabilities, with `capget`, `capset` and `prctl`.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure, fail};
use crate::targets;
use linux_raw_sys::errno::{EINVAL, EPERM, ESRCH};
use linux_raw_sys::general::*;
use linux_raw_sys::prctl::*;
use tutti_arch::UserAddr;
use tutti_fs::Capabilities;
use tutti_memory::Errno;
use tutti_process::{Current, find, find_thread};
use zerocopy::IntoBytes;

pub const CALLS: Calls = &[(__NR_capget, call!(capget)), (__NR_capset, call!(capset))];

fn change(current: &Current, change: impl FnOnce(&mut Capabilities) -> Result<(), Errno>) -> SyscallResult {
    current.change_credentials(|own| change(&mut own.capabilities))?;
    Ok(0)
}

/// A program has the effective, permitted and inheritable sets in halves of 32 capabilities. This is how many halves
/// a header's version has. If that is unknown, it is replaced by one that is known.
fn halves(current: &Current, header: UserAddr) -> SyscallResult<Option<usize>> {
    match current.read(header)? {
        _LINUX_CAPABILITY_VERSION_1 => Ok(Some(1)),
        _LINUX_CAPABILITY_VERSION_2 | _LINUX_CAPABILITY_VERSION_3 => Ok(Some(2)),
        _ => {
            current.write(header, &_LINUX_CAPABILITY_VERSION_3)?;
            Ok(None)
        }
    }
}

fn capget(current: &Current, header: UserAddr, out: UserAddr) -> SyscallResult {
    let halves = halves(current, header)?;
    if out.is_null() {
        return Ok(0);
    }
    let halves = halves.ok_or(EINVAL)?;
    let owner = match current.read::<i32>(header.offset(4))? {
        ..0 => return fail(EINVAL),
        0 => current.owner(),
        id => match find_thread(id as u32) {
            Some(thread) => targets::owner_of(&thread),
            None => find(id as u32).ok_or(ESRCH)?.owner(),
        },
    };
    let Capabilities { effective, permitted, inheritable, .. } = owner.capabilities;
    let sets = [0, 32].map(|shift| [effective, permitted, inheritable].map(|set| (set >> shift) as u32));
    current.write(out, &sets[..halves])?;
    Ok(0)
}

fn capset(current: &Current, header: UserAddr, new: UserAddr) -> SyscallResult {
    let halves = halves(current, header)?.ok_or(EINVAL)?;
    ensure([0, current.thread.id].contains(&current.read(header.offset(4))?), EPERM)?;
    let mut wanted = [[0u32; 3]; 2];
    current.read_bytes(new, wanted[..halves].as_mut_bytes())?;
    let [low, high] = wanted.map(|half| half.map(u64::from));
    change(current, |own| own.set([0, 1, 2].map(|set| low[set] | high[set] << 32)))
}

/// The requests of `prctl` that are about them.
pub fn control(current: &Current, request: u32, [value, third, fourth, fifth]: [u64; 4]) -> SyscallResult {
    let own = current.owner().capabilities;
    match request {
        PR_CAPBSET_READ => Ok((own.bounding & Capabilities::only(value)? != 0).into()),
        PR_CAPBSET_DROP => change(current, |own| own.drop_from_bounding(value)),
        PR_GET_SECUREBITS => Ok(own.secure_bits.into()),
        PR_SET_SECUREBITS => change(current, |own| own.set_secure_bits(value)),
        PR_GET_KEEPCAPS => Ok(own.are_kept().into()),
        PR_SET_KEEPCAPS if value <= 1 => change(current, |own| own.keep(value == 1)),
        PR_CAP_AMBIENT if fourth | fifth == 0 => control_ambient(current, value, third),
        _ => fail(EINVAL),
    }
}

fn control_ambient(current: &Current, request: u64, capability: u64) -> SyscallResult {
    let set = Capabilities::only(capability)?;
    let lower = |set: u64| {
        change(current, |own| {
            own.ambient &= !set;
            Ok(())
        })
    };
    match u32::try_from(request) {
        Ok(PR_CAP_AMBIENT_IS_SET) => Ok((current.owner().capabilities.ambient & set != 0).into()),
        Ok(PR_CAP_AMBIENT_RAISE) => change(current, |own| own.raise_ambient(set)),
        Ok(PR_CAP_AMBIENT_LOWER) => lower(set),
        Ok(PR_CAP_AMBIENT_CLEAR_ALL) if capability == 0 => lower(u64::MAX),
        _ => fail(EINVAL),
    }
}
