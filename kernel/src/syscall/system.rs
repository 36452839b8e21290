//! Facts about the system.

use super::{Arguments, Reply, ensure};
use crate::arch::{clock, random};
use crate::cores;
use crate::machine::topology;
use crate::memory::frames;
use crate::process::{Task, life};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::{GRND_INSECURE, GRND_NONBLOCK, GRND_RANDOM};

pub fn uname(task: &Task, &[out, ..]: &Arguments) -> Reply {
    // C libraries refuse to start on a release that they take for too old a Linux.
    let fields = ["Tutti", "tutti", "6.1.0-tutti", env!("CARGO_PKG_VERSION"), "x86_64", "(none)"];
    let mut names = [[0u8; 65]; 6];
    names
        .iter_mut()
        .zip(fields)
        .for_each(|(name, field)| name[..field.len()].copy_from_slice(field.as_bytes()));
    task.write(out, &names)?;
    Ok(0)
}

pub fn sysinfo(task: &Task, &[out, ..]: &Arguments) -> Reply {
    let free = topology().nodes().map(|node| frames::free_and_used(node)[0]).sum();
    // Linux's `struct sysinfo`: uptime, three loads, six sizes, processes, two more sizes, and their unit.
    let mut info = [0u64; 14];
    (info[0], info[4], info[5]) = (clock::now().div_ceil(clock::SECOND), frames::total_bytes(), free);
    (info[10], info[13]) = (life::count() as u64, 1);
    task.write(out, &info)?;
    Ok(0)
}

pub fn getcwd(task: &Task, &[out, room, ..]: &Arguments) -> Reply {
    ensure(room >= 2, ERANGE)?;
    task.write(out, b"/\0")?;
    Ok(2)
}

pub fn getrandom(task: &Task, &[out, bytes, flags, ..]: &Arguments) -> Reply {
    /// Larger requests are cut short, as they may be, so that no call keeps a core for long.
    const LONGEST: u64 = 1 << 20;
    let (flags, exclusive) = (flags as u32, GRND_RANDOM | GRND_INSECURE);
    ensure(flags & !(GRND_NONBLOCK | exclusive) == 0 && flags & exclusive != exclusive, EINVAL)?;
    let (mut done, mut buffer) = (0, [0; 256]);
    while done < bytes.min(LONGEST) {
        let part = &mut buffer[..(bytes - done).min(256) as usize];
        random::fill(part);
        match task.write(out.wrapping_add(done), part) {
            Ok(()) => done += part.len() as u64,
            Err(bad) if done == 0 => return Err(bad.into()),
            Err(_) => break,
        }
        cores::serve();
    }
    Ok(done)
}
