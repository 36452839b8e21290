//! What happens when a program touches a page and there is no frame for it: the largest process dies. If a crowd
//! of small ones has more together, as after a fork bomb, the youngest does.
//!
//! The core that found the shortage takes the victim's memory itself. It cannot wait for the victim to end, which may
//! need this core, or a lock that the faulting call holds.

use crate::process::Process;
use crate::registry::{find, processes};
use crate::send;
use crate::status::FIRST;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::SIGKILL;
use tutti_arch::Lock;
use tutti_arch::machine::{self, topology};
use tutti_memory::{Errno, Shared, UserMemory, Weak, frames};
use tutti_vm::layout::USER;

/// More processes than this are a crowd.
pub const CROWD: usize = 32;
/// With more than this free, what failed was a policy's node, and killing others would not help.
const SCARCE_BYTES: u64 = 1 << 20;
/// The adjustment of a process that is never killed for another.
const PROTECTED: i32 = -1000;

/// Cores take turns, so that one shortage has one victim.
static TURN: Lock<()> = Lock::new(());

pub fn free_bytes() -> u64 {
    topology().nodes().map(|node| frames::free_and_used(node)[0]).sum()
}

/// Kills processes until `attempt` no longer lacks memory, which it says by returning true. The process that wants the
/// memory may be the one, and then this returns false.
#[cold]
pub fn make_room(process: &Process, why: fmt::Arguments, mut attempt: impl FnMut() -> bool) -> bool {
    let _turn = TURN.lock();
    while process.life.lock().exit_status.is_none() {
        let free_before = free_bytes();
        if attempt() {
            return true;
        }
        if free_before.min(free_bytes()) >= SCARCE_BYTES {
            kill(process, why);
            break;
        }
        if evict_mapped_pages() {
            continue;
        }
        let victim = choose(process);
        // The one that took the memory may have ended meanwhile, and then nobody has to die in its place.
        for memory in processes().filter_map(|other| other.life.lock().old_memory.as_ref()?.upgrade()) {
            empty(&memory);
        }
        if attempt() {
            return true;
        }
        match victim {
            Some((victim, reason)) => kill(&victim, format_args!("out of memory, and {reason}")),
            None => kill(process, why),
        }
    }
    false
}

/// Drops some of the pages of the host's files that are mapped, and says whether that has freed enough to go on. Every
/// program then has to fault its code in again, which is not worth it if they are a small part of memory.
fn evict_mapped_pages() -> bool {
    let cached = tutti_fs::cached_bytes();
    if cached < machine::memory_bytes() / 8 {
        return false;
    }
    tutti_fs::unmap_clean_pages();
    tutti_fs::shrink_cache();
    tutti_fs::cached_bytes() + SCARCE_BYTES <= cached
}

/// The process that is to die and why, unless that is the needy one. The first is spared, because its death would end
/// all.
fn choose(needy: &Process) -> Option<(Shared<Process>, &'static str)> {
    let all = machine::memory_bytes() as i64;
    let (mut largest, mut highest) = (None, score(needy).unwrap_or(i64::MIN));
    let (mut youngest, mut members, mut crowd) = (None, 0, 0);
    for process in processes().filter(|process| process.id == needy.id || !is_spared(process)) {
        let Some(score) = score(&process) else { continue };
        // So a few large processes make no crowd.
        (members, crowd) = (members + 1, crowd + score.clamp(0, all / CROWD as i64));
        youngest = Some(process).filter(|process| process.id != needy.id);
        if youngest.is_some() && score > highest {
            (largest, highest) = (youngest.clone(), score);
        }
    }
    if members > CROWD && crowd > highest && highest < all / 2 {
        Some((youngest?, "it is the youngest of a crowd"))
    } else {
        Some((largest?, "it has the most"))
    }
}

fn is_spared(process: &Process) -> bool {
    process.id == FIRST
        || process.oom_adjustment.load(Relaxed) == PROTECTED
        || process.memory().is_some_and(|memory| is_of_first(&memory))
}

/// Its pages and their tables, adjusted. None if killing it would free nothing.
fn score(process: &Process) -> Option<i64> {
    let memory = process.memory()?;
    let resident = memory.resident_bytes();
    if resident == 0 && process.life.lock().exit_status.is_some() {
        return None;
    }
    let bytes = resident + memory.table_bytes(topology().nodes().collect());
    let adjustment =
        i64::from(process.oom_adjustment.load(Relaxed)) * (machine::memory_bytes() / 1000) as i64;
    Some(bytes as i64 + adjustment)
}

fn uses(process: &Process, memory: &Shared<UserMemory>) -> bool {
    process.memory().is_some_and(|own| Shared::ptr_eq(&own, memory))
}

fn is_of_first(memory: &Shared<UserMemory>) -> bool {
    find(FIRST).is_some_and(|first| uses(&first, memory))
}

/// Ends a process, with any that share its memory, and frees that.
fn kill(victim: &Process, why: fmt::Arguments) {
    // A shell would say only that it was killed.
    victim.life.lock().is_death_logged = true;
    send::kill(victim, SIGKILL, why);
    let Some(memory) = victim.memory().filter(|memory| victim.id == FIRST || !is_of_first(memory)) else {
        return;
    };
    for process in processes().filter(|process| uses(process, &memory)) {
        send::exit(&process, SIGKILL as i32);
    }
    empty(&memory);
}

/// Frees the memory of a process that is ending, without waiting for it to do so.
pub fn release_memory(process: &Process) -> Result<(), Errno> {
    let life = process.life.lock();
    let (is_ending, old) = (life.exit_status.is_some(), life.old_memory.as_ref().and_then(Weak::upgrade));
    drop(life);
    let memory = process.memory().or(old).ok_or(ESRCH)?;
    if !is_ending || processes().any(|other| uses(&other, &memory) && other.life.lock().exit_status.is_none())
    {
        return Err(EINVAL);
    }
    empty(&memory);
    Ok(())
}

fn empty(memory: &UserMemory) {
    // No region reaches past these ends, so nothing is cut and it cannot fail.
    _ = memory.view(0).unmap(USER.start, USER.end - USER.start);
}
