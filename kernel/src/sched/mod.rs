//! Round robin on each core. A thread lives on one core, and moves only when its affinity makes it.
//!
//! Only its own core ever runs a thread, so another may wake it even before its registers are saved. The timer
//! runs only while there is a deadline or a thread waiting for its turn.

pub mod futex;
mod nudge;
mod queue;

pub use queue::{Blocked, RunQueue, Standing, admit, block, choose_core, dismiss, interrupt, wake};

use crate::arch::entry::{self, Registers};
use crate::arch::{apic, clock, cpu};
use crate::collections::{List, Shared};
use crate::cores::{self, jobs, local};
use crate::memory::tables;
use crate::process::{self, Process, Task, Thread, life, links};
use crate::shutdown;
use core::cell::{Cell, Ref, RefCell};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::general::SIGSEGV;
use nudge::TlbNudge;

const SLICE_NANOSECONDS: u64 = 4_000_000;
const NAP_NANOSECONDS: u64 = 50_000;

/// What a core keeps to itself.
pub struct Scheduler {
    current: RefCell<Option<Shared<Thread>>>,
    /// The process whose root is in CR3.
    loaded: RefCell<Option<Shared<Process>>>,
    /// By deadline.
    sleepers: RefCell<List<links::Sleeping>>,
    /// When the current thread's turn ends, if another is waiting.
    turn_ends: Cell<u64>,
    /// Up to when it has been charged.
    charged: Cell<u64>,
    tlb: TlbNudge,
    /// A nap may have swallowed an interrupt that was meant for the scheduler.
    napped: Cell<bool>,
}

/// Why a thread gives up its core.
#[derive(Clone, Copy)]
pub enum Leave {
    /// For good. If it is the last, this is its process's status, unless that has one already.
    Exit(i32),
    Yield,
    /// It has called [`block`], and waits until it is woken or until a time.
    Block(Option<u64>),
}

impl Leave {
    /// For a thread whose process is ending.
    pub const KILLED: Self = Self::Exit(0);
}

impl Scheduler {
    pub const fn new() -> Self {
        Self {
            current: RefCell::new(None),
            loaded: RefCell::new(None),
            sleepers: RefCell::new(List::new()),
            turn_ends: Cell::new(0),
            charged: Cell::new(0),
            tlb: TlbNudge::new(),
            napped: Cell::new(false),
        }
    }

    #[inline(always)]
    pub fn current(&self) -> Ref<'_, Shared<Thread>> {
        Ref::map(self.current.borrow(), |thread| thread.as_ref().expect("a thread entered the kernel"))
    }

    /// Whether the core is working for a process other than the first.
    pub fn runs_later_process(&self) -> bool {
        self.current.borrow().as_ref().is_some_and(|thread| thread.process.id != process::FIRST)
    }

    pub fn turn_is_over(&self) -> bool {
        clock::now() >= self.turn_ends.get()
    }

    /// Brings the processor time of the current thread, and of its process, up to date.
    pub fn charge(&self, thread: &Thread) {
        let now = clock::now();
        let spent = now.saturating_sub(self.charged.replace(now));
        thread.cpu_time.fetch_add(spent, Relaxed);
        thread.process.cpu_time.fetch_add(spent, Relaxed);
    }

    /// Halts for a moment in the middle of kernel code, and sees to it that an interrupt follows.
    pub fn nap(&self) {
        clock::interrupt_after(NAP_NANOSECONDS);
        cpu::await_interrupt();
        clock::interrupt_after(NAP_NANOSECONDS);
        self.napped.set(true);
    }

    fn set_timer(&self) {
        let contended = self.current.borrow().is_some() && !local().core.queue.is_empty();
        let slice = contended.then(|| self.turn_ends.get());
        let deadline = self.sleepers.borrow().iter().next().map(|thread| thread.scheduling.deadline());
        let again = self.napped.get().then_some(0);
        let nudge = self.current.borrow().as_ref().and(self.tlb.due());
        match [slice, deadline, again, nudge].into_iter().flatten().min() {
            Some(time) => clock::interrupt_after(time.saturating_sub(clock::now())),
            None => apic::set_timer(0),
        }
    }

    /// Does what interrupts ask for, whether or not they were seen.
    fn catch_up(&self) {
        self.napped.set(false);
        cores::serve();
        loop {
            let first = self.sleepers.borrow().iter().next();
            let Some(due) = first.filter(|thread| thread.scheduling.deadline() <= clock::now()) else {
                break;
            };
            self.sleepers.borrow_mut().remove(&due);
            wake(&due, Blocked::Otherwise);
        }
    }

    /// Moves the core to a process's tables, or to the kernel's own, where no shootdown disturbs it.
    fn load(&self, process: Option<&Shared<Process>>) {
        if self.loaded.borrow().as_ref().map(|loaded| loaded.id) == process.map(|process| process.id) {
            return;
        }
        match process {
            // SAFETY: `loaded` keeps the process alive until the core has left it again.
            Some(process) => unsafe { process.memory.enter() },
            None => tables::use_kernel_root(),
        }
        self.loaded.replace(process.cloned()).inspect(|before| before.memory.leave());
    }

    fn retire(&self, thread: Shared<Thread>, status: i32) {
        self.load(None);
        dismiss(&thread);
        life::bury(thread, status);
    }

    /// Makes a thread the current one and returns its registers, unless it has to end or to move.
    fn dispatch(&self, thread: Shared<Thread>) -> Option<Registers> {
        self.sleepers.borrow_mut().remove(&thread);
        futex::finish_wait(&thread);
        if thread.process.is_ending() {
            self.retire(thread, 0);
            return None;
        }
        if !thread.scheduling.may_stay() {
            queue::relocate(thread);
            return None;
        }
        self.load(Some(&thread.process));
        let context = thread.context.lock();
        context.vectors.restore();
        cpu::set_thread_bases(context.fs_base, context.gs_base);
        let registers = context.registers.clone();
        drop(context);
        self.current.replace(Some(thread));
        self.charged.set(clock::now());
        self.turn_ends.set(self.charged.get() + SLICE_NANOSECONDS);
        self.tlb.restart(self.charged.get());
        self.set_timer();
        Some(registers)
    }
}

/// A core's life, from the top of its stack.
pub extern "sysv64" fn run() -> ! {
    let (scheduler, queue) = (&local().scheduler, &local().core.queue);
    loop {
        scheduler.catch_up();
        if let Some(thread) = queue.pop() {
            scheduler.dispatch(thread).inspect(|registers| registers.resume());
            continue;
        }
        scheduler.load(None);
        jobs::take_up();
        shutdown::if_requested();
        scheduler.set_timer();
        cpu::await_interrupt();
    }
}

/// Takes the current thread off the core. The caller's stack must hold nothing that needs dropping.
pub fn leave(registers: &Registers, why: Leave) -> ! {
    let scheduler = &local().scheduler;
    let thread = scheduler.current.take().expect("a thread entered the kernel");
    scheduler.charge(&thread);
    if !matches!(why, Leave::Exit(_)) {
        let mut context = thread.context.lock();
        context.registers = registers.clone();
        context.vectors.save();
    }
    match why {
        Leave::Exit(status) => scheduler.retire(thread, status),
        Leave::Yield => local().core.queue.push(thread),
        Leave::Block(deadline) => {
            // The end may have come before the thread counted as blocked.
            if thread.process.is_ending() {
                interrupt(&thread);
            }
            if let Some(deadline) = deadline {
                thread.scheduling.set_deadline(deadline);
                scheduler
                    .sleepers
                    .borrow_mut()
                    .insert(thread, |other| other.scheduling.deadline() <= deadline);
            } else {
                drop(thread);
            }
        }
    }
    entry::restart(run)
}

/// Returns if the interrupted program may go on.
pub fn after_interrupt(registers: &Registers) {
    let scheduler = &local().scheduler;
    scheduler.catch_up();
    scheduler.tlb.tick();
    let why = Task::with(|task| {
        if !registers.can_resume() {
            task.kill(SIGSEGV, format_args!("jump to {:#x}", registers.rip));
        }
        let preempted = !task.core.queue.is_empty() && scheduler.turn_is_over();
        let yields = (preempted || !task.thread.scheduling.may_stay()).then_some(Leave::Yield);
        task.process.is_ending().then_some(Leave::KILLED).or(yields)
    });
    match why {
        Some(why) => leave(registers, why),
        None => scheduler.set_timer(),
    }
}
