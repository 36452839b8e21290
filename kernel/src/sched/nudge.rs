//! Under QEMU's software emulation, lets a busy core's TLB grow. Elsewhere this does nothing.
//!
//! QEMU resizes a core's TLB only when all of it is flushed, and shrinks that of an idle core to 64 entries.
//! Tutti seldom flushes it all, so a thread that woke such a core would run at a third of the speed for good.
//! A few flushes, at doubling intervals from the start of its turn, give QEMU its chances.
#![forbid(unsafe_code)]

use crate::arch::{clock, cpu, mmu};
use core::cell::Cell;

const FIRST_NANOSECONDS: u64 = 2_000_000;

pub struct TlbNudge {
    began: Cell<u64>,
    due: Cell<Option<u64>>,
}

impl TlbNudge {
    pub const fn new() -> Self {
        Self { began: Cell::new(0), due: Cell::new(None) }
    }

    pub fn restart(&self, now: u64) {
        self.began.set(now);
        self.due.set(cpu::features().emulated.then_some(now + FIRST_NANOSECONDS));
    }

    /// When [`tick`](Self::tick) next has something to do.
    pub fn due(&self) -> Option<u64> {
        self.due.get()
    }

    pub fn tick(&self) {
        if let Some(now) = self.due.get().and_then(|due| Some(clock::now()).filter(|&now| now >= due)) {
            mmu::flush(tutti_vm::layout::USER);
            self.due.set(Some(now + (now - self.began.get())));
        }
    }
}
