//! What a thread that has been interrupted does on its way back to its program.

use crate::current::Current;
use crate::exit::exit_thread;
use crate::thread::UserThread;
use crate::{send, stop};
use core::fmt;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use linux_raw_sys::general::{SA_RESTART, SI_TKILL, SIGCONT, SIGRTMIN, SIGSEGV};
use tutti_arch::signal_context::Exception;
use tutti_arch::{Registers, UserAddr};
use tutti_sched::{self as sched, Switch};
use tutti_signal::{Action, Disposition, SignalInfo, SignalSet};

/// Stops the thread, or sets up the handlers of its signals. Returns why it has to leave the core, if it does.
pub fn attend(registers: &mut Registers) -> Option<Switch> {
    let current = Current::get();
    let user = current.user();
    if user.id_word.load(Relaxed) != 0 {
        // As on Linux, a bad address here does not stop the thread.
        _ = current.write(UserAddr::new(user.id_word.swap(0, Relaxed)), &current.thread.id);
    }
    if user.settings.lock().fault.is_some() {
        current.act_on_fault(registers);
    }
    loop {
        if current.thread.is_killed() {
            return Some(exit_thread(&current.thread, 0));
        }
        if user.process.is_stopping.load(SeqCst) && stop::obey(user) || user.is_in_vfork.load(SeqCst) {
            return Some(current.park());
        }
        let Some((signal, pending)) = user.next_signal(!user.blocked.get()) else { break };
        if SignalSet::STOPS.contains(signal) && user.actions.get(signal).handler == Action::DEFAULT {
            stop::begin(user, signal);
        } else if let Some(info) = pending.with(|queue| queue.take(signal)) {
            current.act(user, registers, &info);
        }
    }
    // No handler has ended the call that set a mask. It is made again, and sets it again.
    if user.settings.lock().saved_mask.is_some() {
        current.restore_signal_mask();
    }
    None
}

impl Current {
    /// Blocks until the thread is next interrupted.
    fn park(&self) -> Switch {
        self.thread.block();
        if self.thread.needs_attention() {
            sched::wake(&self.thread);
        }
        Switch::Block(None)
    }

    #[cold]
    fn act_on_fault(&self, registers: &mut Registers) {
        let user = self.user();
        let Some(info) = user.settings.lock().fault.take() else { return };
        let action = user.actions.for_delivery(info.signal);
        match action.disposition(info.signal) {
            Disposition::Handle => self.run_handler(user, registers, &info, &action),
            // Another thread has taken the handler away.
            _ => send::terminate(&user.process, &info),
        }
    }

    #[inline(always)]
    fn act(&self, user: &UserThread, registers: &mut Registers, info: &SignalInfo) {
        let action = user.actions.for_delivery(info.signal);
        match action.disposition(info.signal) {
            Disposition::Handle => self.run_handler(user, registers, info, &action),
            Disposition::Terminate => send::terminate(self.process(), info),
            // Another thread has just changed the action to the default.
            Disposition::Stop => _ = send::send_to_thread(&self.thread, *info),
            Disposition::Ignore => {}
        }
    }

    #[inline(always)]
    fn run_handler(&self, user: &UserThread, registers: &mut Registers, info: &SignalInfo, action: &Action) {
        sched::end_interrupted_call(registers, action.has(SA_RESTART));
        self.start_handler(user, registers, info, action);
    }

    /// Whether a signal that it sends itself would be the next that it takes, and so needs no queue.
    #[inline]
    pub fn takes_at_once(&self, signal: u32) -> bool {
        let user = self.user();
        let wanted = !user.blocked.get();
        (1..SIGRTMIN).contains(&signal)
            && (wanted - SignalSet::STOPS - SignalSet::of(SIGCONT)).contains(signal)
            && (user.pending_signals() & wanted).is_empty()
    }

    /// Ends a `tgkill` of such a signal.
    #[inline(never)]
    pub fn take_at_once(&self, registers: &mut Registers, signal: u32) {
        let (user, info) = (self.user(), self.signal_info(signal, SI_TKILL));
        let action = user.actions.for_delivery(signal);
        registers.rax = 0;
        match action.disposition(signal) {
            Disposition::Handle => self.start_handler(user, registers, &info, &action),
            _ => _ = send::send_to_thread(&self.thread, info),
        }
    }

    #[inline(always)]
    fn start_handler(
        &self,
        user: &UserThread,
        registers: &mut Registers,
        info: &SignalInfo,
        action: &Action,
    ) {
        if self.push_frame(user, registers, info, action).is_ok() {
            return self.set_signal_mask(action.mask_in_handler(info.signal, user.blocked.get()));
        }
        let why =
            format_args!("no handler of signal {} can run on the stack at {:#x}", info.signal, registers.rsp);
        if info.signal == SIGSEGV {
            send::kill(self.process(), SIGSEGV, why);
        } else {
            self.fault(SignalInfo::kernel(SIGSEGV), None, why);
        }
    }

    /// Raises the signal for something that the thread cannot go on from. Unless it has a handler that may run, its
    /// process ends, with a line that says why.
    #[cold]
    pub fn fault(&self, info: SignalInfo, exception: Option<Exception>, why: fmt::Arguments) {
        let disposition = self.signal_action(info.signal).disposition(info.signal);
        if disposition != Disposition::Handle || self.signal_mask().contains(info.signal) {
            return send::kill(self.process(), info.signal, why);
        }
        let mut settings = self.settings().lock();
        (settings.fault, settings.exception) = (Some(info), exception.unwrap_or(settings.exception));
        drop(settings);
        sched::interrupt(&self.thread);
    }
}
