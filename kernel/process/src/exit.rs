//! How threads and processes end. None of it allocates.

use crate::events::{self, Event};
use crate::identity::Owner;
use crate::process::{Life, Process, Successor};
use crate::registry::{self, find};
use crate::resources::{self, Resources};
use crate::send::{self, News};
use crate::status::{self, FIRST};
use crate::table::{self, Answer, Op};
use crate::thread::UserThread;
use crate::{birth, stop, wait};
use core::mem::{replace, take};
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::general::{SA_NOCLDWAIT, SIGCHLD, SIGCONT, SIGHUP, SIGKILL};
use tutti_fs::READABLE;
use tutti_memory::{Shared, copy, rcu};
use tutti_sched::{self as sched, Id, Switch, Thread, futex};
use tutti_signal::{Action, SignalInfo};

/// What a thread does last, while it is still current and on its memory: it lets go of its locks, and tells whoever
/// joins it. It then has to leave the core for good.
pub fn exit_thread(thread: &Shared<Thread>, status: i32) -> Switch {
    futex::release_locks(thread);
    let user = UserThread::of(thread);
    let word = user.settings.lock().clear_on_exit;
    // When a whole process ends, only one that shares its memory can be listening.
    let is_heard = || !thread.is_killed() || user.process.life.lock().resources.shares_memory();
    if !word.is_null() && is_heard() {
        sched::vacate();
        if copy::write(word, &0u32).is_ok() {
            futex::wake_shared(thread, word);
        }
    }
    Switch::Exit(status)
}

/// Disposes of a thread that will not run again. The last one takes the program with it, and the process too unless
/// it has another program. `status` counts if the process has none yet.
pub fn reap(thread: Shared<Thread>, status: i32) {
    let user = UserThread::of(&thread);
    let process = &user.process;
    if thread.id != process.id {
        registry::remove_thread(&thread);
    }
    if events::are_heard() {
        tell_of_end(&thread, status);
    }
    let mut life = process.life.lock();
    life.threads.remove(&thread);
    life.thread_count -= 1;
    let news = stop::forget(user, &mut life);
    if life.thread_count > 0 {
        send::redirect(process, &life, user.wanted_signals());
        drop(life);
        if let Some(news) = news {
            news.tell(process);
        }
        return;
    }

    if life.resources.shares_memory() {
        // A memory that is about to be emptied is counted on that way.
        thread.memory.peak_bytes();
    } else {
        life.old_memory = Some(Shared::downgrade(&thread.memory));
    }
    let (vfork_parent, old_image) = (life.vfork_parent.take(), life.image.take());
    let (successor, is_exiting) = (life.successor.take(), life.exit_status.is_some());
    match successor {
        Some(successor) if !is_exiting => {
            let (heir, old) = install(&mut life, successor);
            if take(&mut life.has_odd_exit_signal) {
                table::write(Op::ResetExitSignal { id: process.id });
            }
            drop(life);
            leave_program(&thread, old, vfork_parent);
            start_successor(heir);
        }
        unused => {
            let (status, old) = (*life.exit_status.get_or_insert(status), take(&mut life.resources));
            drop(life);
            if process.id == FIRST {
                // The audit would dwarf a short program's profile.
                tutti_base::marker::finish();
                resources::note_agreement(thread.memory.replicas_agree());
            }
            drop(unused);
            leave_program(&thread, old, vfork_parent);
            end_process(process, status);
        }
    }
    drop(old_image);
}

#[cold]
fn tell_of_end(thread: &Thread, status: i32) {
    let process = &UserThread::of(thread).process;
    let life = process.life.lock();
    let (exit_status, has_successor) = (life.exit_status, life.successor.is_some());
    drop(life);
    // In `execve`, the first thread's id lives on.
    if thread.id != process.id || !has_successor || exit_status.is_some() {
        events::tell(thread, Event::End(exit_status.unwrap_or(status)));
    }
}

/// Gives up the memory and the descriptors, and lets a parent that has lent them go on.
fn leave_program(thread: &Thread, resources: Resources, vfork_parent: Option<Shared<Thread>>) {
    drop(resources);
    let mut life = UserThread::of(thread).process.life.lock();
    life.peak_bytes = life.peak_bytes.max(thread.memory.known_peak_bytes());
    drop(life);
    if let Some(parent) = vfork_parent {
        UserThread::of(&parent).is_in_vfork.store(false, SeqCst);
        sched::interrupt(&parent);
    }
}

/// Makes a new program the process's. Returns its thread, and what the old one used.
fn install(life: &mut Life, successor: Successor) -> (Shared<Thread>, Resources) {
    let Successor { thread, resources, image } = successor;
    let user = UserThread::of(&thread);
    life.threads.push_back(thread.clone());
    (life.thread_count, life.image, life.is_copy) = (1, Some(image), false);
    life.name = user.settings.lock().name;
    life.owner = Owner::of(user.credentials(&rcu::read()));
    (thread, replace(&mut life.resources, resources))
}

fn start_successor(thread: Shared<Thread>) {
    let user = UserThread::of(&thread);
    let (process, [real, effective, real_group, effective_group]) =
        (&user.process, user.process.owner().auxiliary_ids());
    user.files.close_on_exec();
    // Another thread may have made one while it was being killed.
    process.timers.on_exec();
    let mut settings = process.settings.lock();
    settings.is_private = real != effective || real_group != effective_group;
    if settings.is_private {
        settings.parent_death_signal = 0;
    }
    drop(settings);
    registry::replace_first_thread(process.id, Some(&thread));
    if !user.pending_signals().is_empty() || process.is_stopping.load(SeqCst) {
        sched::interrupt(&thread);
    }
    events::tell(&thread, Event::Exec);
    sched::add(thread);
}

fn end_process(process: &Process, status: i32) {
    crate::terminal::detach(process, true);
    process.timers.close();
    process.leave_undo_list();
    process.pending.with(take);
    registry::replace_first_thread(process.id, None);
    if process.id == FIRST {
        status::note_first_status(status);
        table::write(Op::Close);
        for other in registry::processes() {
            send::exit(&other, SIGKILL as i32);
        }
    }
    News::prepare(process);
    loop {
        let unwanted_by = Some(process.parent()).filter(|&parent| wants_no_zombies(parent));
        match table::write(Op::End { id: process.id, status, unwanted_by }) {
            Answer::Orphaned { child, heir, news, stranded } => {
                hand_over(child, heir, news);
                hang_up(stranded);
            }
            Answer::Ended { parent, exit_signal, is_removed, stranded, is_last } => {
                process.life.lock().has_ended = true;
                if is_removed {
                    wait::release(process);
                }
                hang_up(stranded);
                News { parent, status, signal: exit_signal.into() }.tell(process);
                process.events.wake(READABLE);
                if is_last {
                    status::note_last_exit();
                }
                return;
            }
            answer => unreachable!("{answer:?}"),
        }
    }
}

fn wants_no_zombies(parent: Id) -> bool {
    let action = find(parent).map(|parent| send::child_action(&parent)).unwrap_or_default();
    action.handler == Action::IGNORE || action.has(SA_NOCLDWAIT)
}

/// Tells an orphan and its new parent of each other.
fn hand_over(child: Id, heir: Id, news: Option<i32>) {
    let Some(child) = find(child) else { return };
    birth::refresh_parent(&child);
    let signal = child.settings.lock().parent_death_signal;
    if signal != 0 {
        _ = send::send(&child, SignalInfo::kernel(signal));
    }
    let Some(status) = news else { return };
    News::prepare(&child);
    let collect = Op::Collect { parent: heir, child: child.id, status };
    if status::is_end(status) && wants_no_zombies(heir) && table::try_write(collect).is_ok() {
        wait::release(&child);
    }
    News { parent: heir, status, signal: SIGCHLD }.tell(&child);
}

/// Ends the stop of a group that nobody else will continue.
fn hang_up(stranded: Option<Id>) {
    if let Some(group) = stranded {
        for signal in [SIGHUP, SIGCONT] {
            send::send_to_group(group, SignalInfo::kernel(signal));
        }
    }
}
