//! What a process has asked to be done with each signal.

use crate::set::{AtomicSignalSet, LAST_SIGNAL, SignalSet};
use core::hint::spin_loop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, fence};
use linux_raw_sys::general::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Linux's `struct sigaction`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Action {
    /// A function, [`Self::DEFAULT`] or [`Self::IGNORE`].
    pub handler: u64,
    /// `SA_*` bits.
    pub flags: u64,
    /// Where the handler returns to.
    pub restorer: u64,
    /// What is blocked besides while it runs.
    pub mask: SignalSet,
}

/// What the arrival of a signal does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Disposition {
    Ignore,
    Handle,
    Stop,
    Terminate,
}

impl Action {
    /// `SIG_DFL`.
    pub const DEFAULT: u64 = 0;
    /// `SIG_IGN`.
    pub const IGNORE: u64 = 1;
    /// The others read back as clear, which is how a program learns that they are unknown.
    const KNOWN_FLAGS: u32 = SA_NOCLDSTOP
        | SA_NOCLDWAIT
        | SA_SIGINFO
        | SA_EXPOSE_TAGBITS
        | SA_RESTORER
        | SA_ONSTACK
        | SA_RESTART
        | SA_NODEFER
        | SA_RESETHAND;

    /// Whether it has this flag.
    #[inline]
    pub fn has(&self, flag: u32) -> bool {
        self.flags & u64::from(flag) != 0
    }

    /// What it means for `signal`.
    #[inline]
    pub fn disposition(&self, signal: u32) -> Disposition {
        match self.handler {
            Self::IGNORE => Disposition::Ignore,
            Self::DEFAULT if SignalSet::HARMLESS.contains(signal) => Disposition::Ignore,
            Self::DEFAULT if SignalSet::STOPS.contains(signal) => Disposition::Stop,
            Self::DEFAULT => Disposition::Terminate,
            _ => Disposition::Handle,
        }
    }

    /// What is blocked while it handles `signal`, given what was before.
    #[inline]
    pub fn mask_in_handler(&self, signal: u32, before: SignalSet) -> SignalSet {
        let own = if self.has(SA_NODEFER) { SignalSet::EMPTY } else { SignalSet::of(signal) };
        before | self.mask | own
    }
}

/// An action for each signal. It is a sequence lock, so threads that take signals write nothing here.
pub struct Actions {
    /// Odd while an action changes.
    version: AtomicU64,
    /// Those whose action is not all zeroes. Most processes have few, and a fork copies only them.
    changed: AtomicSignalSet,
    words: [[AtomicU64; 4]; LAST_SIGNAL as usize],
}

impl Default for Actions {
    #[inline]
    fn default() -> Self {
        let words = [const { [const { AtomicU64::new(0) }; 4] }; _];
        Self { version: AtomicU64::new(0), changed: AtomicSignalSet::default(), words }
    }
}

impl Actions {
    #[inline]
    fn load(&self, signal: u32) -> Action {
        let [handler, flags, restorer, mask] = &self.words[signal as usize - 1];
        Action {
            handler: handler.load(Relaxed),
            flags: flags.load(Relaxed),
            restorer: restorer.load(Relaxed),
            mask: SignalSet(mask.load(Relaxed)),
        }
    }

    /// A signal's action.
    #[inline]
    pub fn get(&self, signal: u32) -> Action {
        self.read(|| self.load(signal))
    }

    /// What a signal would do to a thread whose mask `blocked` reads, unless that blocks it. Both are as at one instant: a
    /// program often sets a handler and unblocks it at once.
    #[inline]
    pub fn disposition_unless_blocked(
        &self,
        signal: u32,
        blocked: impl Fn() -> SignalSet,
    ) -> Option<Disposition> {
        let (action, blocked) = self.read(|| (self.load(signal), blocked()));
        (!blocked.contains(signal)).then(|| action.disposition(signal))
    }

    /// What `look` finds while no action changes.
    #[inline]
    fn read<T>(&self, look: impl Fn() -> T) -> T {
        loop {
            let version = self.version.load(Acquire);
            let found = look();
            fence(Acquire);
            if version.is_multiple_of(2) && self.version.load(Relaxed) == version {
                return found;
            }
            spin_loop();
        }
    }

    /// Changes a signal's action in one step, and returns the old one.
    fn update(&self, signal: u32, change: impl FnOnce(Action) -> Action) -> Action {
        let begin = |version: u64| version.is_multiple_of(2).then_some(version + 1);
        while self.version.fetch_update(Acquire, Relaxed, begin).is_err() {
            spin_loop();
        }
        fence(Release);
        let old = self.load(signal);
        let Action { handler, flags, restorer, mask } = change(old);
        let new =
            [handler, flags & u64::from(Action::KNOWN_FLAGS), restorer, (mask - SignalSet::UNCATCHABLE).0];
        for (word, value) in self.words[signal as usize - 1].iter().zip(new) {
            word.store(value, Relaxed);
        }
        self.changed.set(self.changed.get() | SignalSet::of(signal));
        self.version.fetch_add(1, Release);
        old
    }

    /// Sets a signal's action, and returns the old one.
    pub fn replace(&self, signal: u32, new: Action) -> Action {
        self.update(signal, |_| new)
    }

    /// Gives a signal its default handler, and returns the action that it had.
    pub fn reset(&self, signal: u32) -> Action {
        self.update(signal, |old| Action { handler: Action::DEFAULT, ..old })
    }

    /// The action for a signal that has arrived. Of several threads, only one gets a handler with `SA_RESETHAND`.
    #[inline]
    pub fn for_delivery(&self, signal: u32) -> Action {
        let action = self.get(signal);
        if action.has(SA_RESETHAND) && action.handler > Action::IGNORE { self.reset(signal) } else { action }
    }

    /// Takes on all of a parent's actions, as after `fork`.
    pub fn inherit(&self, parent: &Self) {
        for signal in parent.changed.get().iter() {
            self.replace(signal, parent.get(signal));
        }
    }

    /// Ignores what `before` ignores, as after `execve`.
    pub fn inherit_ignored(&self, before: &Self) {
        for signal in before.ignored().iter() {
            self.replace(signal, Action { handler: Action::IGNORE, ..Action::default() });
        }
    }

    fn select(&self, wanted: impl Fn(u64) -> bool) -> SignalSet {
        let chosen = self.changed.get().iter().filter(|&signal| wanted(self.get(signal).handler));
        chosen.fold(SignalSet::EMPTY, |set, signal| set | SignalSet::of(signal))
    }

    /// The signals that have `SIG_IGN`.
    pub fn ignored(&self) -> SignalSet {
        self.select(|handler| handler == Action::IGNORE)
    }

    /// Those that have a handler.
    pub fn handled(&self) -> SignalSet {
        self.select(|handler| handler > Action::IGNORE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn action(handler: u64, flags: u32) -> Action {
        Action { handler, flags: flags.into(), restorer: 0x2000, mask: SignalSet::of(SIGINT) }
    }

    #[test]
    fn each_signal_has_its_default() {
        let with = |wanted| {
            Vec::from_iter(
                (1..=LAST_SIGNAL).filter(|&signal| Action::default().disposition(signal) == wanted),
            )
        };
        assert_eq!(with(Disposition::Ignore), [SIGCHLD, SIGCONT, SIGURG, SIGWINCH]);
        assert_eq!(with(Disposition::Stop), [SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU]);
        assert_eq!(with(Disposition::Terminate).len(), 56);
    }

    #[test]
    fn unknown_flags_and_uncatchable_signals_are_dropped() {
        let actions = Actions::default();
        actions
            .replace(64, Action { mask: SignalSet(u64::MAX), ..action(0x1000, SA_RESTART | SA_UNSUPPORTED) });
        assert_eq!(actions.get(64), Action { mask: !SignalSet::UNCATCHABLE, ..action(0x1000, SA_RESTART) });
    }

    #[test]
    fn a_handler_blocks_its_own_signal_unless_told_not_to() {
        let mask = |flags| action(0x1000, flags).mask_in_handler(SIGUSR1, SignalSet::of(SIGHUP));
        assert!(mask(0).iter().eq([SIGHUP, SIGINT, SIGUSR1]));
        assert!(mask(SA_NODEFER).iter().eq([SIGHUP, SIGINT]));
    }

    #[test]
    fn a_handler_that_resets_runs_once() {
        let actions = Actions::default();
        actions.replace(SIGUSR1, action(0x1000, SA_RESETHAND));
        assert_eq!([(); 2].map(|()| actions.for_delivery(SIGUSR1).handler), [0x1000, Action::DEFAULT]);
    }

    #[test]
    fn fork_keeps_all_and_exec_only_what_is_ignored() {
        let [parent, forked, replaced] = [(); 3].map(|()| Actions::default());
        parent.replace(SIGHUP, action(Action::IGNORE, SA_RESTART));
        parent.replace(SIGUSR1, action(0x1000, 0));
        forked.inherit(&parent);
        replaced.inherit_ignored(&parent);
        assert!((1..=LAST_SIGNAL).all(|signal| forked.get(signal) == parent.get(signal)));
        assert_eq!((replaced.ignored(), replaced.handled()), (SignalSet::of(SIGHUP), SignalSet::EMPTY));
        assert_eq!(replaced.get(SIGHUP).flags, 0);
    }

    #[test]
    fn a_handler_that_is_set_just_before_its_signal_is_unblocked_is_seen() {
        let (actions, is_set) = (Actions::default(), core::cell::Cell::new(false));
        let blocked = || {
            if !is_set.replace(true) {
                actions.replace(SIGHUP, action(0x1000, 0));
            }
            SignalSet::EMPTY
        };
        assert_eq!(actions.disposition_unless_blocked(SIGHUP, blocked), Some(Disposition::Handle));
    }

    #[test]
    fn a_reader_never_sees_half_an_action() {
        let actions = Actions::default();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for handler in 0..300_000 {
                    actions.replace(SIGHUP, Action { handler, restorer: handler, ..Action::default() });
                }
            });
            while !writer.is_finished() {
                let seen = actions.get(SIGHUP);
                assert_eq!(seen.handler, seen.restorer);
            }
        });
    }
}
