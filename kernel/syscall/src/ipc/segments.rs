//! System V shared memory.

use super::common::*;
use crate::arguments::{Calls, call};
use crate::error::{SyscallError, SyscallResult, ensure, fail};
use crate::memory::count_mapping;
use linux_raw_sys::errno::{EINVAL, EPERM};
use linux_raw_sys::general::*;
use tutti_arch::UserAddr;
use tutti_ipc::segments::{self, Status, TABLE};
use tutti_memory::paging::rights;
use tutti_memory::rcu;
use tutti_process::Current;
use tutti_vm::{Attributes, Error, Marks, PAGE, Place};

pub const CALLS: Calls = &[
    (__NR_shmget, call!(shmget)),
    (__NR_shmat, call!(shmat)),
    (__NR_shmdt, call!(shmdt)),
    (__NR_shmctl, call!(shmctl)),
];

fn shmget(current: &Current, key: u32, bytes: u64, flags: u32) -> SyscallResult {
    Ok(segments::open(caller(current, &rcu::read()), key, bytes, flags)?.into())
}

fn shmat(current: &Current, id: u32, address: u64, flags: u32) -> SyscallResult {
    const READ_ONLY: u32 = 0o10000;
    const ROUND: u32 = 0o20000;
    const REMAP: u32 = 0o40000;
    const EXECUTE: u32 = 0o100000;
    let (has, start) = (|flag| flags & flag != 0, address & !(PAGE - 1));
    ensure((start == address || has(ROUND)) && (start != 0 || !has(REMAP)), EINVAL)?;
    let place = match address {
        0 => Place::Anywhere,
        _ if has(REMAP) => Place::Over(start),
        _ => Place::Vacant(start),
    };
    let (writes, executes) = (!has(READ_ONLY), has(EXECUTE));
    segments::get(id)?.attach(caller(current, &rcu::read()), [writes, executes], |file, bytes| {
        current.check_mapping(bytes, false, 0..0)?;
        count_mapping(current)?;
        let (mapping, attributes) =
            (tutti_fs::mapping(file, 0, true, writes)?, Attributes::user(rights(true, writes, executes)));
        let mapping = if writes { mapping } else { mapping.read_only() };
        current.memory().map_file(place, bytes, attributes, Marks::SHARED, mapping).map_err(|error| {
            match error {
                Error::Occupied | Error::BadRange if address != 0 => SyscallError::Errno(EINVAL),
                error => error.into(),
            }
        })
    })
}

fn shmdt(current: &Current, address: u64) -> SyscallResult {
    ensure(address.is_multiple_of(PAGE), EINVAL)?;
    segments::detach(caller(current, &rcu::read()), &current.memory(), address)?;
    Ok(0)
}

fn shmctl(current: &Current, id: u32, command: u32, buffer: UserAddr) -> SyscallResult {
    const LOCK: u32 = 11;
    const UNLOCK: u32 = 12;
    const STAT: u32 = 13;
    const INFO: u32 = 14;
    const STAT_ANY: u32 = 15;
    ensure(id as i32 >= 0, EINVAL)?;
    let guard = rcu::read();
    let caller = caller(current, &guard);
    match command {
        IPC_RMID => segments::get(id)?.remove(caller)?,
        IPC_SET => {
            let new = current.read::<Status>(buffer)?;
            segments::get(id)?.set_permissions(caller, &new.permissions)?;
        }
        IPC_STAT => current.write(buffer, &segments::get(id)?.status(caller, true)?)?,
        STAT | STAT_ANY => {
            let segment = segments::get(TABLE.at(id)?.id)?;
            current.write(buffer, &segment.status(caller, command == STAT)?)?;
            return Ok(segment.id.into());
        }
        IPC_INFO => {
            let most = TABLE.most() as u64;
            current.write(buffer, &[segments::LARGEST, 1, most, most, segments::MOST_PAGES, 0, 0, 0, 0])?;
            return Ok(TABLE.last_place().into());
        }
        INFO => {
            let living = TABLE.iter().filter(|segment| segments::get(segment.id).is_ok());
            let [count, pages] =
                living.fold([0; 2], |[count, pages], segment| [count + 1, pages + segment.pages()]);
            current.write(buffer, &[count, pages, 0, 0, 0, 0])?;
            return Ok(TABLE.last_place().into());
        }
        LOCK | UNLOCK => {
            let segment = segments::get(id)?;
            let may_lock = current.owner().has(CAP_IPC_LOCK) || current.process().limit(RLIMIT_MEMLOCK) != 0;
            ensure(command == UNLOCK || may_lock, EPERM)?;
            segment.set_locked(caller, command == LOCK)?;
        }
        _ => return fail(EINVAL),
    }
    Ok(0)
}
