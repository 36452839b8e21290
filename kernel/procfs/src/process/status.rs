//! `stat`, `statm`, `status` and `comm`.

use super::task::Task;
use crate::entry::{Result, Subject};
use crate::machine::TICK;
use crate::sets::Set;
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EINVAL, ESRCH};
use linux_raw_sys::general::{RLIMIT_RSS, RLIMIT_SIGPENDING, SIGCHLD};
use tutti_arch::cores;
use tutti_arch::machine::topology;
use tutti_fs::Ids;
use tutti_memory::fallible::Text;
use tutti_memory::rcu;
use tutti_process::{Current, Name, State, UserThread, jobs, load};
use tutti_vm::{PAGE, Usage};

/// A letter, and in brackets a word.
fn state(task: &Task) -> &'static str {
    match (task.process.state(), &task.thread) {
        (State::Zombie(_), _) => "Z (zombie)",
        (_, Some(thread)) if thread.is_runnable() => "R (running)",
        (State::Stopped, _) => "T (stopped)",
        (_, Some(_)) => "S (sleeping)",
        // It is between two programs, or giving back what it had.
        (_, None) => "R (running)",
    }
}

/// Its process group and its session.
fn job(task: &Task) -> [u32; 2] {
    jobs::ids(task.process.id).map_or([0; 2], |ids| [ids.group, ids.session])
}

/// Those pending for the thread and for the process, and those blocked, ignored and handled; and how many are queued.
fn signals(task: &Task) -> ([u64; 5], usize) {
    let Ok(sets) = task.user().map(UserThread::signal_sets) else { return ([0; 5], 0) };
    (
        [sets.pending, sets.shared_pending, sets.blocked, sets.ignored, sets.handled].map(|set| set.0),
        sets.queued,
    )
}

/// A process that has ended has none of anything.
fn sizes(task: &Task) -> Usage {
    task.memory().map(|memory| memory.usage()).unwrap_or_default()
}

fn numbers(numbers: &[u64], out: &mut Text) -> Result {
    numbers.iter().try_for_each(|number| write!(out, " {number}"))
}

pub fn name(subject: Subject, out: &mut Text) -> Result {
    out.push(Task::find(subject)?.name().as_bytes())?;
    out.push(b"\n")
}

/// Only a process's own threads may name each other.
pub fn rename(subject: Subject, text: &[u8]) -> Result {
    if subject.process != Current::get().process().id {
        return Err(EINVAL);
    }
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let (mut name, length) = (Name::default(), text.len().min(15));
    name.0[..length].copy_from_slice(&text[..length]);
    let thread = Task::find(subject)?.thread.ok_or(ESRCH)?;
    tutti_process::rename(&thread, name);
    Ok(())
}

/// The 52 fields of proc_pid_stat(5). Every fault counts as minor.
pub fn stat(subject: Subject, out: &mut Text) -> Result {
    let task = Task::find(subject)?;
    let (usage, children, sizes) = (task.usage(), task.process.children_usage().counts, sizes(&task));
    let [group, session] = job(&task);
    write!(out, "{} (", task.id)?;
    out.push(task.name().as_bytes())?;
    write!(out, ") {} {} {group} {session}", &state(&task)[..1], task.process.parent())?;
    match task.terminal() {
        Some(([major, minor], group)) => {
            write!(out, " {} {group}", minor & 0xff | major << 8 | minor >> 8 << 20)?
        }
        None => out.push(b" 0 -1")?,
    }
    numbers(&[0, usage.faults, children.faults, 0, 0], out)?;
    numbers(&[usage.user, usage.system, children.user, children.system].map(|time| time / TICK), out)?;

    let scheduling = task.thread.as_ref().map(|thread| thread.scheduling()).unwrap_or_default();
    let priority =
        if scheduling.policy.is_realtime() { -1 - scheduling.priority as i8 } else { 20 + scheduling.nice };
    write!(out, " {priority} {} {}", scheduling.nice, task.process.thread_count().max(1))?;
    let limit = task.process.limits(RLIMIT_RSS)[0];
    numbers(&[0, task.process.started / TICK, sizes.mapped, sizes.resident() / PAGE, limit], out)?;

    let image = task.image();
    let code = image.as_ref().map_or([0; 3], |image| [image.code.start, image.code.end, image.stack]);
    numbers(&code, out)?;
    let [pending, _, blocked, ignored, caught] = signals(&task).0.map(|set| set & 0x7fff_ffff);
    numbers(&[0, 0, pending, blocked, ignored, caught, 0, 0, 0], out)?;
    let exit_signal = if task.id == task.process.id { SIGCHLD as i32 } else { -1 };
    let core = task.thread.as_ref().map_or(0, |thread| thread.core().id.0);
    write!(out, " {exit_signal} {core} {} {} 0 0 0", scheduling.priority, scheduling.policy as u32)?;
    match image.zip(task.memory()) {
        Some((image, memory)) => {
            let (arguments, environment) = (&image.arguments, &image.environment);
            numbers(&[image.data.start, image.data.end, memory.heap.lock().start], out)?;
            numbers(&[arguments.start, arguments.end, environment.start, environment.end], out)?;
        }
        None => numbers(&[0; 7], out)?,
    }
    writeln!(out, " {}", if let State::Zombie(status) = task.process.state() { status } else { 0 })
}

/// The program's own code, in whole pages.
fn code_bytes(task: &Task) -> u64 {
    task.image().map_or(0, |image| image.code.end.next_multiple_of(PAGE) - image.code.start / PAGE * PAGE)
}

pub fn statm(subject: Subject, out: &mut Text) -> Result {
    let task = Task::find(subject)?;
    let sizes = sizes(&task);
    let shared = sizes.resident_backed + sizes.resident_shared;
    write!(out, "{}", sizes.mapped / PAGE)?;
    numbers(&[sizes.resident(), shared, code_bytes(&task), 0, sizes.data, 0].map(|n| n / PAGE), out)?;
    out.push(b"\n")
}

pub fn status(subject: Subject, out: &mut Text) -> Result {
    let task = Task::find(subject)?;
    let (usage, [group, session], (sets, queued)) = (task.usage(), job(&task), signals(&task));
    out.push(b"Name:\t")?;
    for byte in task.name().as_bytes() {
        out.push(match byte {
            b'\n' => b"\\n",
            b'\\' => b"\\\\",
            _ => core::slice::from_ref(byte),
        })?;
    }
    if let Ok(user) = task.user() {
        write!(out, "\nUmask:\t{:04o}", user.fs.umask.load(Relaxed))?;
    }
    writeln!(out, "\nState:\t{}\nTgid:\t{}\nNgid:\t0", state(&task), task.process.id)?;
    writeln!(out, "Pid:\t{}\nPPid:\t{}\nTracerPid:\t0", task.id, task.process.parent())?;
    match task.user() {
        Ok(user) => identity(user, out)?,
        Err(_) => ids(subject.owner.map(|id| Ids { real: id, effective: id, saved: id, files: id }), out)?,
    }
    writeln!(out, "NStgid:\t{}\nNSpid:\t{}", task.process.id, task.id)?;
    writeln!(out, "NSpgid:\t{group}\nNSsid:\t{session}")?;
    memory(&task, out)?;
    writeln!(out, "Threads:\t{}", task.process.thread_count().max(1))?;
    writeln!(out, "SigQ:\t{queued}/{}", task.process.limit(RLIMIT_SIGPENDING))?;
    for (name, set) in ["SigPnd", "ShdPnd", "SigBlk", "SigIgn", "SigCgt"].iter().zip(sets) {
        writeln!(out, "{name}:\t{set:016x}")?;
    }
    let own = task
        .user()
        .map_or(task.process.owner().capabilities, |user| user.credentials(&rcu::read()).capabilities);
    let sets = [own.inheritable, own.permitted, own.effective, own.bounding, own.ambient];
    for (name, set) in ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"].iter().zip(sets) {
        writeln!(out, "{name}:\t{set:016x}")?;
    }
    let no_new_privileges = task.user().is_ok_and(|user| user.settings.lock().no_new_privileges);
    writeln!(out, "NoNewPrivs:\t{}", u8::from(no_new_privileges))?;
    let affinity = task.thread.as_ref().map(|thread| thread.affinity());
    let is_allowed = |core: &_| affinity.is_none_or(|affinity| affinity.contains(*core));
    let cores = Set::of_cores(cores::online().map(|core| core.id).filter(is_allowed));
    for (name, set) in [("Cpus", cores), ("Mems", Set::of_nodes(topology().nodes_with_memory()))] {
        writeln!(out, "{name}_allowed:\t{}\n{name}_allowed_list:\t{}", set.mask(), set.list())?;
    }
    writeln!(out, "voluntary_ctxt_switches:\t{}", usage.voluntary)?;
    writeln!(out, "nonvoluntary_ctxt_switches:\t{}", usage.involuntary)
}

fn ids(both: [Ids; 2], out: &mut Text) -> Result {
    for (name, Ids { real, effective, saved, files }) in ["Uid", "Gid"].iter().zip(both) {
        writeln!(out, "{name}:\t{real}\t{effective}\t{saved}\t{files}")?;
    }
    Ok(())
}

fn identity(user: &UserThread, out: &mut Text) -> Result {
    let guard = rcu::read();
    let credentials = user.credentials(&guard);
    ids([credentials.user, credentials.group], out)?;
    let descriptors = user.files.list(0..=u32::MAX).last().map_or(0, |highest| highest + 1);
    write!(out, "FDSize:\t{}\nGroups:\t", descriptors.next_power_of_two().max(64))?;
    credentials.groups.iter().try_for_each(|group| write!(out, "{group} "))?;
    out.push(b"\n")
}

fn memory(task: &Task, out: &mut Text) -> Result {
    let Some(memory) = task.memory() else { return Ok(()) };
    let (sizes, code, mut tables) = (memory.usage(), code_bytes(task), 0);
    let stack = load::stack_bytes(&memory.view(0));
    memory.space().for_each_table(&memory.view(0), |_, _| tables += PAGE);
    let lines = [
        ("VmSize", sizes.mapped),
        ("VmLck", sizes.locked),
        ("VmPin", 0),
        ("VmHWM", memory.peak_bytes().max(sizes.resident())),
        ("VmRSS", sizes.resident()),
        ("RssAnon", sizes.resident_anonymous),
        ("RssFile", sizes.resident_backed),
        ("RssShmem", sizes.resident_shared),
        ("VmData", sizes.data.saturating_sub(stack)),
        ("VmStk", stack),
        ("VmExe", code),
        ("VmLib", sizes.code.saturating_sub(code)),
        ("VmPTE", tables),
        ("VmSwap", 0),
    ];
    lines.iter().try_for_each(|(name, bytes)| writeln!(out, "{name}:\t{:>8} kB", bytes >> 10))
}
