//! Generic netlink. Its one family, TASKSTATS, tells what a thread or a process has used.

use crate::entry::Result;
use alloc::vec::Vec;
use linux_raw_sys::errno::{EINVAL, ENOENT, EOPNOTSUPP, EPERM, ESRCH};
use linux_raw_sys::general::CAP_NET_ADMIN;
use tutti_arch::clock::{self, SECOND};
use tutti_net::netlink::{Reply, Request};
use tutti_process::{Current, UserThread, find_thread};
use tutti_sched::Id;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The family that gives the numbers of the others, with its commands and attributes.
mod control {
    pub const FAMILY: u16 = 0x10;
    pub const NEW: u8 = 1;
    pub const GET: u8 = 3;
    pub const ID: u16 = 1;
    pub const NAME: u16 = 2;
}

const NAME: &str = "TASKSTATS";
const FAMILY: u16 = 0x13;
const GET: u8 = 1;
const NEW: u8 = 2;
/// The attributes that name a thread and a process. Those that hold one with its statistics are 3 higher.
const THREAD: u16 = 1;
const PROCESS: u16 = 2;
const STATISTICS: u16 = 3;

/// Linux's `struct taskstats`, up to its version 5. Delays, sizes and transfers are not counted.
#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct Statistics {
    version: [u16; 4],
    flags_and_nice: [i8; 8],
    _delays: [u64; 6],
    /// By the clock, and as the scheduler counts.
    run_nanoseconds: [u64; 2],
    name: [[u8; 16]; 2],
    policy: u64,
    user: u32,
    group: u32,
    id: Id,
    parent: Id,
    began: u64,
    /// Since then, in the program, and in the kernel.
    microseconds: [u64; 3],
    faults: [u64; 2],
    _sizes: [u64; 11],
    switches: [u64; 2],
}

pub fn answer(request: Request) -> Result<Option<Vec<u8>>> {
    if !request.header.is_request() {
        return Ok(None);
    }
    let mut reply = Reply::to(request.header, request.number);
    if let Err(errno) = fill(&mut reply, &request) {
        reply = Reply::to(request.header, request.number);
        reply.error(errno, request.header)?;
    } else if request.header.wants_acknowledgement() {
        request.port.post(reply.finish()?);
        reply = Reply::to(request.header, request.number);
        reply.error(0, request.header)?;
    }
    reply.finish().map(Some)
}

/// The kind and the value of the first of some attributes.
fn first_attribute(bytes: &[u8]) -> Result<(u16, &[u8])> {
    let ([length, kind], _) = <[u16; 2]>::read_from_prefix(bytes).or(Err(EINVAL))?;
    Ok((kind, bytes.get(4..length.into()).ok_or(EINVAL)?))
}

fn fill(reply: &mut Reply, request: &Request) -> Result {
    let [command, _, _, _, attributes @ ..] = request.body else { return Err(EINVAL) };
    match (request.header.kind, *command) {
        (control::FAMILY, control::GET) => {
            if !request.header.is_dump() {
                check_family(attributes)?;
            }
            reply.begin(control::FAMILY)?;
            reply.append(&[&[control::NEW, 2]])?;
            reply.name(control::NAME, NAME)?;
            reply.attribute(control::ID, FAMILY.as_bytes())
        }
        (FAMILY, GET) if !Current::get().owner().has(CAP_NET_ADMIN) => Err(EPERM),
        (FAMILY, GET) => {
            let (kind @ (THREAD | PROCESS), id) = first_attribute(attributes)? else {
                return Err(EOPNOTSUPP);
            };
            let statistics = statistics(Id::read_from_bytes(id).or(Err(EINVAL))?, kind == PROCESS)?;
            reply.begin(FAMILY)?;
            reply.append(&[
                &[NEW, 1],
                &[0; 2],
                [16 + size_of::<Statistics>() as u16, kind + 3].as_bytes(),
            ])?;
            reply.attribute(kind, id)?;
            reply.attribute(STATISTICS, statistics.as_bytes())
        }
        (control::FAMILY | FAMILY, _) => Err(EOPNOTSUPP),
        _ => Err(ENOENT),
    }
}

fn check_family(attributes: &[u8]) -> Result {
    match first_attribute(attributes)? {
        (control::NAME, name) if name.strip_suffix(&[0]) == Some(NAME.as_bytes()) => Ok(()),
        (control::ID, id) if id == FAMILY.as_bytes() => Ok(()),
        (control::NAME | control::ID, _) => Err(ENOENT),
        _ => Err(EINVAL),
    }
}

fn statistics(id: Id, of_process: bool) -> Result<Statistics> {
    let thread = find_thread(id).ok_or(ESRCH)?;
    let (process, scheduling) = (&UserThread::of(&thread).process, thread.scheduling());
    let (usage, owner) = (if of_process { thread.group.usage() } else { thread.usage() }, process.owner());
    let name = UserThread::of(&thread).settings.lock().name;
    Ok(Statistics {
        version: [5, 0, 0, 0],
        flags_and_nice: [0, scheduling.nice, 0, 0, 0, 0, 0, 0],
        run_nanoseconds: [usage.time(); 2],
        name: [name.0, [0; 16]],
        policy: scheduling.policy as u64,
        user: owner.user.real,
        group: owner.group.real,
        id,
        parent: process.parent(),
        began: clock::epoch().wrapping_add(process.started) / SECOND,
        microseconds: [clock::now() - process.started, usage.user, usage.system].map(|time| time / 1000),
        faults: [usage.faults, 0],
        switches: [usage.voluntary, usage.involuntary],
        ..Statistics::new_zeroed()
    })
}
