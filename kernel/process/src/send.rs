//! Sending signals, and what happens at once when one is sent: an end, or the end of a stop.
//!
//! Nothing here needs a current thread, touches a program's memory or fails for lack of memory, except that a queued
//! real-time signal may be refused.

use crate::process::{CHILD_NEWS, Life, Process};
use crate::registry::find;
use crate::status::{self, FIRST};
use crate::table::{self, Answer, List, Op};
use crate::thread::UserThread;
use core::fmt;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::errno::EAGAIN;
use linux_raw_sys::general::*;
use tutti_arch::clock::SECOND;
use tutti_fs::READABLE;
use tutti_memory::{Errno, Shared};
use tutti_sched::{self as sched, Id, Thread};
use tutti_signal::{Action, Disposition, SignalInfo, SignalSet};

/// A tick of the clock in which `times` and `SIGCHLD` count, in nanoseconds.
pub const TICK: u64 = SECOND / 100;

/// Sends a signal to a process, for any thread that does not block it.
pub fn send(process: &Process, info: SignalInfo) -> Result<(), Errno> {
    let mut life = process.life.lock();
    let Some(first) = life.threads.iter().next().filter(|_| life.exit_status.is_none()) else {
        return Ok(());
    };
    let news = control_job(process, &mut life, info.signal);
    let mut fate = Ok(Fate::Dropped);
    if !UserThread::of(&first).drops(info.signal) {
        let queued = process.pending.with(|queue| queue.push(info, process.limit(RLIMIT_SIGPENDING)));
        fate = queued.or(Err(EAGAIN)).map(|()| Fate::Queued);
    }
    if fate == Ok(Fate::Queued) {
        let taker = life.threads.find(|thread| UserThread::of(thread).wanted_signals().contains(info.signal));
        fate = Ok(taker.map_or(Fate::Queued, |taker| alert(&taker, info.signal)));
    }
    drop(life);
    follow_up(process, &info, fate, news)
}

/// Sends a signal to one thread.
pub fn send_to_thread(thread: &Shared<Thread>, info: SignalInfo) -> Result<(), Errno> {
    let (user, signal) = (UserThread::of(thread), info.signal);
    let process = &*user.process;
    // Other signals leave the process's lock alone, so that threads which signal themselves do not meet.
    let mut life = (SignalSet::STOPS | SignalSet::of(SIGCONT)).contains(signal).then(|| process.life.lock());
    let news = life.as_mut().and_then(|life| control_job(process, life, signal));
    let mut fate = Ok(Fate::Dropped);
    if !user.drops(signal) {
        let queued = user.pending.with(|queue| queue.push(info, process.limit(RLIMIT_SIGPENDING)));
        fate = queued.or(Err(EAGAIN)).map(|()| Fate::Queued);
    }
    if fate == Ok(Fate::Queued) && user.wanted_signals().contains(signal) {
        fate = Ok(alert(thread, signal));
    }
    drop(life);
    follow_up(process, &info, fate, news)?;
    if thread.is_killed() { pass_to_successor(thread, signal) } else { Ok(()) }
}

/// A thread that has been killed takes no signal. But if that was for `execve`, its id may live on in another.
#[cold]
fn pass_to_successor(old: &Shared<Thread>, signal: u32) -> Result<(), Errno> {
    let user = UserThread::of(old);
    let life = user.process.life.lock();
    let newest =
        life.successor.as_ref().map(|next| next.thread.clone()).or_else(|| life.threads.iter().next());
    drop(life);
    let Some(heir) = newest.filter(|heir| heir.id == old.id && !Shared::ptr_eq(heir, old)) else {
        return Ok(());
    };
    match user.pending.with(|queue| queue.take(signal)) {
        Some(info) if info.code != SI_TIMER => send_to_thread(&heir, info),
        _ => Ok(()),
    }
}

/// Sends a signal to a process as one of a list. A child that it is forking meanwhile either joins the list in time, or
/// is not made until the signal has been taken.
pub fn send_to_member(process: &Process, info: SignalInfo) -> Result<(), Errno> {
    send(process, info)?;
    let mut life = process.life.lock();
    life.broadcasts = life.broadcasts | SignalSet::of(info.signal);
    Ok(())
}

/// Sends a signal of the kernel's to every process of a group.
pub fn send_to_group(group: Id, info: SignalInfo) {
    for process in table::members(List::Group(group)).filter_map(find) {
        _ = send_to_member(&process, info);
    }
}

/// Whether a signal that a process addresses to the first is dropped. On Linux, process 1 takes none that it has not
/// asked for, and programs rely on that: an orphan signals what it takes for its parent, or an id is stale. Only its
/// own children know it as an ordinary program.
#[cold]
pub fn spares_first(sender: &Process, signal: u32) -> bool {
    let is_unasked = |thread: Shared<Thread>| {
        let first = UserThread::of(&thread);
        first
            .actions
            .disposition_unless_blocked(signal, || first.blocked.get())
            .is_some_and(|what| what != Disposition::Handle)
    };
    signal != SIGCONT
        && sender.id != FIRST
        && !table::read(|family| family.is_child(sender.id, FIRST))
        && find(FIRST).and_then(|first| first.first_thread()).is_some_and(is_unasked)
}

/// Whether a POSIX timer's signal is waiting for a process, or for the thread that the timer names.
pub fn is_timer_queued(process: &Process, thread: Option<&Thread>, timer: u32) -> bool {
    thread
        .map_or(&process.pending, |thread| &UserThread::of(thread).pending)
        .with(|queue| queue.has_timer(timer))
}

/// What has come of a signal so far.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Dropped,
    Queued,
    Fatal,
}

/// Tells a thread of a signal that it wants. One that ends the process needs no thread to take it.
#[inline]
fn alert(thread: &Shared<Thread>, signal: u32) -> Fate {
    let user = UserThread::of(thread);
    // All threads look at their signals when they are continued.
    if user.process.is_stopping.load(SeqCst) && signal != SIGKILL {
        return Fate::Queued;
    }
    if user.dies_of(signal) {
        return Fate::Fatal;
    }
    sched::interrupt(thread);
    Fate::Queued
}

/// Does what has to wait until the process is unlocked.
#[inline]
fn follow_up(
    process: &Process,
    info: &SignalInfo,
    fate: Result<Fate, Errno>,
    news: Option<News>,
) -> Result<(), Errno> {
    if let Some(news) = news {
        news.tell(process);
    }
    match (fate?, process.signal_readers.get()) {
        (Fate::Fatal, _) => terminate(process, info),
        (Fate::Queued, Some(readers)) => readers.wake(READABLE),
        _ => {}
    }
    Ok(())
}

/// A stop cancels a continue that is pending, and the other way round. Continuing does not wait for delivery.
#[inline]
fn control_job(process: &Process, life: &mut Life, signal: u32) -> Option<News> {
    if SignalSet::STOPS.contains(signal) {
        discard(process, life, SignalSet::of(SIGCONT));
    } else if signal == SIGCONT && life.exit_status.is_none() {
        discard(process, life, SignalSet::STOPS);
        life.stop.take()?;
        process.is_stopping.store(false, SeqCst);
        for thread in life.threads.iter() {
            UserThread::of(&thread).is_stopped.store(false, Relaxed);
            sched::interrupt(&thread);
        }
        return Some(News::record(process, status::CONTINUED));
    }
    None
}

/// Forgets some signals, whichever thread they are for.
pub(crate) fn discard(process: &Process, life: &Life, unwanted: SignalSet) {
    process.pending.discard(unwanted);
    for thread in life.threads.iter() {
        UserThread::of(&thread).pending.discard(unwanted);
    }
}

/// Finds other threads for the process's signals, when one that may have been chosen will not take them.
pub(crate) fn redirect(process: &Process, life: &Life, signals: SignalSet) {
    let mut left = signals & process.pending.signals();
    let mut threads = life.threads.iter();
    while !left.is_empty()
        && let Some(thread) = threads.next()
    {
        let wanted = UserThread::of(&thread).wanted_signals();
        if !(left & wanted).is_empty() {
            sched::interrupt(&thread);
            left = left - wanted;
        }
    }
}

/// Makes every thread of a process end, on whichever core it is. Of several statuses the first counts, and this says
/// whether that is the caller's.
pub fn exit(process: &Process, status: i32) -> bool {
    let mut life = process.life.lock();
    if life.exit_status.is_some() {
        return false;
    }
    life.exit_status = Some(status);
    for thread in life.threads.iter() {
        sched::kill(&thread);
    }
    true
}

/// Ends a process as a signal would, with a line that says why.
pub fn kill(process: &Process, signal: u32, why: fmt::Arguments) {
    if exit(process, signal as i32) {
        let level = match process.id {
            // Its death ends the run.
            FIRST => log::Level::Error,
            _ if process.life.lock().is_death_logged => log::Level::Warn,
            _ => log::Level::Debug,
        };
        log::log!(level, "process {} ({}) killed by signal {signal}: {why}", process.id, process.name());
    }
}

/// Takes the default action of a signal that ends a process.
#[cold]
pub(crate) fn terminate(process: &Process, info: &SignalInfo) {
    let what = if info.signal == SIGABRT { "aborted" } else { "signalled" };
    match info.sender() {
        Some(sender) => kill(process, info.signal, format_args!("{what} by process {sender}")),
        None => kill(process, info.signal, format_args!("{what} by the kernel")),
    }
}

/// A child's change of state, which is in the table, and which its parent has yet to be woken for.
#[must_use]
pub(crate) struct News {
    pub parent: Id,
    pub status: i32,
    /// What the parent gets, or 0.
    pub signal: u32,
}

impl News {
    /// Comes before a change enters the table. Until that is told, whoever collects it waits, so that `SIGCHLD` never
    /// arrives after `wait4` has returned.
    pub fn prepare(child: &Process) {
        child.untold.fetch_add(1, SeqCst);
    }

    /// Enters a stop or a continue. The process must be locked, which keeps them in order.
    pub fn record(child: &Process, status: i32) -> Self {
        Self::prepare(child);
        let Answer::Parent(parent) = table::write(Op::Tell { id: child.id, status }) else { unreachable!() };
        Self { parent, status, signal: SIGCHLD }
    }

    pub fn tell(self, child: &Process) {
        let parent = find(self.parent);
        if let Some(parent) = &parent {
            self.send_signal(parent, child);
        }
        child.untold.fetch_sub(1, SeqCst);
        if let Some(parent) = parent {
            parent.events.wake(CHILD_NEWS);
        }
    }

    fn send_signal(&self, parent: &Process, child: &Process) {
        let action = child_action(parent);
        let is_unwanted =
            action.handler == Action::IGNORE || action.has(SA_NOCLDSTOP) && !status::is_end(self.status);
        if self.signal != 0 && !(self.signal == SIGCHLD && is_unwanted) {
            _ = send(parent, child_info(child, self.signal, self.status));
        }
    }
}

/// A process's action for `SIGCHLD`.
pub(crate) fn child_action(parent: &Process) -> Action {
    parent.first_thread().map(|thread| UserThread::of(&thread).actions.get(SIGCHLD)).unwrap_or_default()
}

/// What a parent is told of a child's status.
pub fn child_info(child: &Process, signal: u32, status: i32) -> SignalInfo {
    let usage = child.group.usage();
    SignalInfo::child(
        signal,
        [child.id, child.owner().user.real],
        status,
        [usage.user / TICK, usage.system / TICK],
    )
}
