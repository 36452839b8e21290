//! The platform of an ordinary Linux program: pinned threads and the time-stamp counter.
//!
//! It reads neither /proc nor /sys, so it works on Tutti as well.

use crate::{Clock, Platform};
use core::arch::x86_64::{_mm_lfence, _rdtsc};
use core::{ffi::CStr, fmt::Display, mem, ptr, time::Duration};
use std::io::{self, Write};
use std::{format, string::String, thread, time::Instant, vec::Vec};
use tutti_base::{CoreId, MAX_NODES, NodeId};

/// Runs jobs on threads, each pinned to one of the processors that the program may use.
pub struct Threads {
    system: String,
    commit: String,
    /// The system's number for each core, and its node.
    cores: Vec<(usize, NodeId)>,
    hz: u64,
    ticks_per_instruction: Option<u64>,
}

impl Threads {
    /// Finds the topology by visiting every processor, and measures the clock's rate.
    pub fn new(commit: &str, ticks_per_instruction: Option<u64>) -> io::Result<Self> {
        let allowed = allowed()?;
        let mut found = Vec::new();
        // SAFETY: the numbers lie inside the set.
        for cpu in (0..libc::CPU_SETSIZE as usize).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &allowed) }) {
            pin(cpu)?;
            found.push((current_node()?, cpu));
        }
        allow(&allowed)?;
        found.sort_unstable();
        let nodes = found.chunk_by(|a, b| a.0 == b.0).take(MAX_NODES).zip(0..);
        let cores =
            nodes.flat_map(|(cpus, node)| cpus.iter().map(move |&(_, cpu)| (cpu, NodeId(node)))).collect();
        Ok(Self { system: system()?, commit: commit.into(), cores, hz: measure_hz(), ticks_per_instruction })
    }
}

impl Platform for Threads {
    fn system(&self) -> &str {
        &self.system
    }

    fn commit(&self) -> &str {
        &self.commit
    }

    fn nodes(&self) -> usize {
        self.cores.last().map_or(0, |(_, node)| node.index() + 1)
    }

    fn memory(&self, _: NodeId) -> Option<u64> {
        None
    }

    fn distance(&self, _: NodeId, _: NodeId) -> Option<u8> {
        None
    }

    fn cores(&self) -> usize {
        self.cores.len()
    }

    fn node_of(&self, core: CoreId) -> Option<NodeId> {
        self.cores.get(core.index()).map(|&(_, node)| node)
    }

    fn run(&self, cores: &[CoreId], job: &(dyn Fn(usize) + Sync)) {
        thread::scope(|scope| {
            for (index, core) in cores.iter().enumerate() {
                let cpu = self.cores[core.index()].0;
                let started = thread::Builder::new().spawn_scoped(scope, move || {
                    pin(cpu).unwrap_or_else(|error| give_up("cannot pin a thread", &error));
                    job(index);
                });
                started.unwrap_or_else(|error| give_up("cannot start a thread", &error));
            }
        });
    }

    fn clock(&self) -> Clock<'_> {
        let source = "TSC, measured against CLOCK_MONOTONIC";
        Clock { source, hz: self.hz, ticks_per_instruction: self.ticks_per_instruction }
    }

    fn ticks(&self) -> u64 {
        ticks()
    }

    fn relax(&self) {
        core::hint::spin_loop();
    }

    fn emit(&self, line: &dyn Display) {
        let written = io::stdout().write_all(format!("{line}\n").as_bytes());
        written.unwrap_or_else(|error| give_up("cannot print a result", &error));
    }
}

/// Ends the program: the other threads of a job would wait for this one for ever.
fn give_up(what: &str, error: &io::Error) -> ! {
    std::eprintln!("error: {what}: {error}");
    std::process::exit(1)
}

fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has both instructions, and neither touches memory.
    unsafe {
        _mm_lfence();
        let now = _rdtsc();
        _mm_lfence();
        now
    }
}

fn measure_hz() -> u64 {
    // The narrowest of several brackets, because the thread may be descheduled between two readings.
    let both_clocks = || {
        let bracket = |_| (ticks(), Instant::now(), ticks());
        let narrowest = (0..8).map(bracket).min_by_key(|(before, _, after)| after.wrapping_sub(*before));
        narrowest
            .map_or_else(|| (ticks(), Instant::now()), |(before, now, after)| (before.midpoint(after), now))
    };
    let (first, start) = both_clocks();
    thread::sleep(Duration::from_millis(50));
    let (last, end) = both_clocks();
    (last.wrapping_sub(first) as f64 / (end - start).as_secs_f64()) as u64
}

fn system() -> io::Result<String> {
    // SAFETY: zeroes are a valid `utsname`, and `uname` fills it with terminated strings.
    unsafe {
        let mut names: libc::utsname = mem::zeroed();
        check(libc::uname(&mut names).into())?;
        let [name, release] = [&names.sysname, &names.release].map(|s| CStr::from_ptr(s.as_ptr()));
        Ok(format!("{} {}", name.to_string_lossy(), release.to_string_lossy()))
    }
}

fn current_node() -> io::Result<u32> {
    let mut node = 0u32;
    // SAFETY: the call writes only the node's number, through a valid pointer.
    check(unsafe { libc::syscall(libc::SYS_getcpu, ptr::null_mut::<u32>(), &raw mut node, 0usize) })?;
    Ok(node)
}

fn allowed() -> io::Result<libc::cpu_set_t> {
    // SAFETY: zeroes are an empty set, and the call writes no more than its size.
    unsafe {
        let mut set = mem::zeroed();
        check(libc::sched_getaffinity(0, size_of_val(&set), &mut set).into()).map(|()| set)
    }
}

fn allow(set: &libc::cpu_set_t) -> io::Result<()> {
    // SAFETY: the call reads no more than the set's size.
    check(unsafe { libc::sched_setaffinity(0, size_of_val(set), set) }.into())
}

fn pin(cpu: usize) -> io::Result<()> {
    // SAFETY: zeroes are an empty set, and `cpu` was found in a set of the same size.
    allow(&unsafe {
        let mut set = mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        set
    })
}

fn check(status: i64) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
