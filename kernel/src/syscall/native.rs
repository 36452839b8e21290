//! The calls that Linux lacks. lib/abi documents them.

use super::memory::protection;
use super::{Arguments, Reply, Stop, ensure, fail};
use crate::arch::cpu;
use crate::cores::{self, Core};
use crate::machine;
use crate::memory::heap::HEAP;
use crate::memory::{frames, inject, replicas};
use crate::process::{LoadError, Task, life};
use alloc::vec::Vec;
use arrayvec::ArrayVec;
use linux_raw_sys::errno::*;
use linux_raw_sys::general::{PROT_EXEC, PROT_READ, PROT_WRITE};
use tutti_abi::{Counters, Node, Resolution};
use tutti_base::{CoreId, MAX_NODES, NodeId, NodeSet, PageSize, SpinLock};
use tutti_frames::{Placement, Pool, Request};
use tutti_vm::{Access, Attributes, Error, PAGE, Place};
use zerocopy::IntoBytes;

fn known_node(index: u64) -> Result<NodeId, Stop> {
    Ok(machine::topology().nodes().find(|node| u64::from(node.0) == index).ok_or(EINVAL)?)
}

pub fn frame_allocate(task: &Task, &[bytes, node, ..]: &Arguments) -> Reply {
    let (size, node) =
        (PageSize::ALL.into_iter().find(|size| size.bytes() == bytes).ok_or(EINVAL)?, known_node(node)?);
    ensure(size != PageSize::Huge || cpu::features().huge_pages, EINVAL)?;
    ensure(!inject::strikes(Some(node)), ENOMEM)?;
    let frame = frames::allocate(Request::program(size).on(Placement::Bound(NodeSet::of(node))).zeroed());
    Ok(frame.and_then(|frame| task.process.memory.held.add(frame)).ok_or(ENOMEM)?)
}

pub fn frame_release(task: &Task, &[frame, ..]: &Arguments) -> Reply {
    ensure(task.process.memory.held.release(frame), EINVAL).map(|()| 0)
}

pub fn frame_map(task: &Task, &[frame, address, prot, ..]: &Arguments) -> Reply {
    ensure(prot & !u64::from(PROT_READ | PROT_WRITE | PROT_EXEC) == 0, EINVAL)?;
    let memory = &task.process.memory;
    let size = memory.held.will_map(frame).ok_or(EINVAL)?;
    let place = if address == 0 { Place::Anywhere } else { Place::Vacant(address) };
    memory
        .space
        .map_frame(&task.memory(), place, frame, size, Attributes::user(protection(prot)).borrowed())
        .map_err(|error| {
            memory.held.unmapped(frame..frame + size.bytes());
            if error == Error::BadRange { Stop::Errno(EINVAL) } else { error.into() }
        })
}

pub fn resolve(task: &Task, &[address, out, ..]: &Arguments) -> Reply {
    let page = task.process.memory.space.resolve(&task.memory(), address)?;
    let (frame, attributes) = page.leaf.frame().zip(page.leaf.attributes()).ok_or(ENOENT)?;
    let bits = [(Access::Read, PROT_READ), (Access::Write, PROT_WRITE), (Access::Execute, PROT_EXEC)];
    let resolution = Resolution {
        physical: frame + (address - page.start),
        page_bytes: page.bytes(),
        node: frames::all().node_of(frame).unwrap_or_default().0.into(),
        protection: bits
            .into_iter()
            .filter(|&(access, _)| attributes.rights().allow(access))
            .map(|bit| bit.1)
            .sum(),
    };
    task.write(out, &resolution)?;
    Ok(0)
}

pub fn topology(task: &Task, &[out, capacity, ..]: &Arguments) -> Reply {
    let topology = machine::topology();
    for node in topology.nodes().take(capacity as usize) {
        let mut described = Node {
            memory_bytes: topology.memory_bytes(node),
            domain: topology.domain(node),
            first_core: topology.cores().take_while(|&core| topology.node_of(core) < node).count() as u16,
            cores: topology.cores_of(node).len() as u16,
            ..Node::default()
        };
        topology
            .nodes()
            .for_each(|other| described.distances[other.index()] = topology.distance(node, other));
        task.write(out.wrapping_add((node.index() * size_of::<Node>()) as u64), &described)?;
    }
    Ok(topology.nodes().len() as u64)
}

pub fn counters(task: &Task, &[scope, index, out, room, ..]: &Arguments) -> Reply {
    let (nodes, one_core) = match scope {
        0 => (machine::topology().nodes().collect(), None),
        1 => (NodeSet::of(known_node(index)?), None),
        2 => (
            NodeSet(0),
            Some(u16::try_from(index).ok().and_then(|id| cores::get(CoreId(id))).ok_or(EINVAL)?.id),
        ),
        _ => return fail(EINVAL),
    };
    let mut total = Counters::default();
    if !nodes.is_empty() {
        // What is kept only for speed is given back first, so that the byte counts are exact.
        let (space, caller) = (&task.process.memory.space, &task.memory());
        space.trim(caller);
        space.inspect(caller, |replica, tree| {
            if nodes.contains(replicas::logs().nodes()[replica]) {
                total.table_bytes += PAGE;
                tree.for_each_table(&mut |_| total.table_bytes += PAGE);
            }
        });
        HEAP.reclaim();
        frames::with_cache(|cache| cache.drain());
    }
    for node in nodes.iter() {
        let [free, used] = frames::free_and_used(node);
        (total.free_bytes, total.used_bytes) = (total.free_bytes + free, total.used_bytes + used);
        total.lock_waits += [Pool::General, Pool::Reserve]
            .map(|pool| frames::all().counters(node, pool).lock_waits)
            .iter()
            .sum::<u64>();
    }

    let total = SpinLock::<_>::new(total);
    let in_scope = |core: &&Core| nodes.contains(core.node) || one_core == Some(core.id);
    cores::call(|target| cores::online().filter(in_scope).for_each(target), &|| {
        let (core, cache) = (cores::local().core, frames::with_cache(|cache| cache.counters()));
        let mut total = total.lock();
        total.frame_hits += cache.hits;
        total.frame_refills += cache.refills;
        total.remote_frees += cache.remote_frees;
        total.page_faults += core.page_faults.get();
        total.shootdown_interrupts += core.shootdown_interrupts.get();
    });
    let (total, bytes) = (*total.lock(), room.min(size_of::<Counters>() as u64));
    task.write(out, &total.as_bytes()[..bytes as usize])?;
    Ok(bytes)
}

pub fn digests(task: &Task, &[out, capacity, ..]: &Arguments) -> Reply {
    let mut digests = ArrayVec::<u64, MAX_NODES>::new();
    task.process.memory.space.inspect(&task.memory(), |_, tree| digests.push(tree.digest()));
    task.write(out, &digests[..digests.len().min(capacity as usize)])?;
    Ok(digests.len() as u64)
}

pub fn spawn(task: &Task, &[address, bytes, ..]: &Arguments) -> Reply {
    ensure(bytes <= 128 << 10, E2BIG)?;
    let mut strings = Vec::new();
    strings.try_reserve_exact(bytes as usize).map_err(|_| ENOMEM)?;
    strings.resize(bytes as usize, 0);
    task.read_bytes(address, &mut strings)?;
    let arguments = strings.strip_suffix(&[0]).ok_or(EINVAL)?.split(|&byte| byte == 0);
    let affinity = *task.thread.scheduling.affinity.lock();
    let id = life::spawn(task.process.id, affinity, arguments).map_err(|error| match error {
        LoadError::Missing => ENOENT,
        LoadError::ArgumentsTooLong => E2BIG,
        LoadError::OutOfMemory => ENOMEM,
        LoadError::TooManyProcesses => EAGAIN,
        _ => {
            log::warn!("process {} ({}) cannot start a program: {error}", task.process.id, task.process.name);
            ENOEXEC
        }
    })?;
    Ok(id.into())
}
