//! The signals that an open file sends its owner: for `O_ASYNC`, urgent data, leases and dnotify.
//!
//! The news comes with other locks held, so a timer that is due at once does the sending.

use crate::capabilities::Capabilities;
use crate::credentials::Ids;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;
use linux_raw_sys::general::*;
use tutti_arch::Lock;
use tutti_memory::{Errno, Shared};
use tutti_sched::{Timer, Watcher};

/// A reason beside the `POLL_` codes: urgent data, for which the signal is `SIGURG`.
pub const URGENT: u32 = 0;

/// What `fcntl` has set.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    /// `F_OWNER_TID`, `F_OWNER_PID` or `F_OWNER_PGRP`.
    pub kind: u32,
    /// The owner, or 0.
    pub id: u32,
    /// The user who named it, and on whose behalf the signals go.
    pub user: Ids,
    /// The capabilities that it had.
    pub capabilities: Capabilities,
    /// What `F_SETSIG` has chosen, or 0 for a plain `SIGIO`.
    pub signal: u32,
    /// The descriptor that a chosen signal names.
    pub descriptor: u32,
    /// Whether readiness is signalled.
    pub is_async: bool,
}

/// One open file's.
pub struct Signals {
    state: Shared<State>,
    timer: Timer,
}

struct State {
    settings: Lock<Settings>,
    /// A bit for each reason that has yet to be sent.
    due: AtomicU32,
}

impl Signals {
    /// `send` gets a reason, with no lock held.
    pub(crate) fn new(send: fn(&Settings, u32)) -> Result<Shared<Self>, Errno> {
        let state = Shared::new(State { settings: Lock::new(Settings::default()), due: 0.into() })?;
        let own = state.clone();
        let timer = Timer::new(move |_| {
            let (due, settings) = (own.due.swap(0, SeqCst), *own.settings.lock());
            for reason in (URGENT..=POLL_HUP).filter(|reason| due >> reason & 1 != 0 && settings.id != 0) {
                send(&settings, reason);
            }
            None
        })?;
        Shared::new(Self { state, timer })
    }

    /// Its settings.
    pub fn settings(&self) -> &Lock<Settings> {
        &self.state.settings
    }

    /// Has the owner signalled, before the running thread is back in its program.
    pub(crate) fn raise(&self, reason: u32) {
        self.state.due.fetch_or(1 << reason, SeqCst);
        self.timer.arm(0);
        tutti_sched::request_detour();
    }
}

/// Turns the events of a file's queue into signals.
pub(crate) struct Readiness {
    pub signals: Shared<Signals>,
    pub is_socket: bool,
}

impl Watcher for Readiness {
    fn notify(&self, events: u32) {
        if self.is_socket && events & POLLPRI != 0 {
            self.signals.raise(URGENT);
        }
        if self.signals.settings().lock().is_async {
            self.signals.raise(match events {
                _ if self.is_socket && events & POLLHUP != 0 => POLL_HUP,
                _ if events & POLLIN != 0 => POLL_IN,
                _ => POLL_OUT,
            });
        }
    }
}
