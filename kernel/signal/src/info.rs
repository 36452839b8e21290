//! What comes with a signal.

use linux_raw_sys::general::*;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

/// The start of Linux's `siginfo_t`. The rest of it is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SignalInfo {
    /// The signal.
    pub signal: u32,
    errno: i32,
    /// Where it came from: an `SI_*` value, or one of the signal's own.
    pub code: i32,
    padding: u32,
    /// The union, whose meaning follows from the signal and the code.
    details: [u64; 4],
}

/// What follows from a signal's code about the union.
#[derive(PartialEq)]
enum Layout {
    Sender,
    SenderAndValue,
    Timer,
    Child,
    Fault,
    Poll,
}

const fn pair(low: u32, high: u32) -> u64 {
    low as u64 | (high as u64) << 32
}

impl SignalInfo {
    #[inline]
    const fn new(signal: u32, code: i32, details: [u64; 4]) -> Self {
        Self { signal, errno: 0, code, padding: 0, details }
    }

    /// One that the kernel itself sends.
    pub const fn kernel(signal: u32) -> Self {
        Self::new(signal, SI_KERNEL as i32, [0; 4])
    }

    /// One that a process sends, with its real user.
    #[inline]
    pub const fn sent(signal: u32, code: i32, process: u32, user: u32) -> Self {
        Self::new(signal, code, [pair(process, user), 0, 0, 0])
    }

    /// One that an instruction caused.
    pub const fn fault(signal: u32, code: u32, address: u64) -> Self {
        Self::new(signal, code as i32, [address, 0, 0, 0])
    }

    /// That of a POSIX timer, which has expired `overrun` more times than this says.
    pub const fn timer(signal: u32, id: u32, overrun: u32, value: u64) -> Self {
        Self::new(signal, SI_TIMER, [pair(id, overrun), value, 0, 0])
    }

    /// That of a message which a process has sent to a POSIX queue.
    pub const fn message(signal: u32, [process, user]: [u32; 2], value: u64) -> Self {
        Self::new(signal, SI_MESGQ, [pair(process, user), value, 0, 0])
    }

    /// That of a descriptor which has `poll`'s `events`.
    pub const fn poll(signal: u32, code: i32, events: u32, descriptor: u32) -> Self {
        Self::new(signal, code, [events as u64, descriptor as u64, 0, 0])
    }

    /// News of a child. `status` is as `wait4` gives it, and the user and system times are in clock ticks.
    pub fn child(signal: u32, [process, user]: [u32; 2], status: i32, ticks: [u64; 2]) -> Self {
        let (code, detail) = match (status & 0xff, status >> 8) {
            (0, code) => (CLD_EXITED, code),
            (0xff, _) => (CLD_CONTINUED, SIGCONT as i32),
            (0x7f, signal) => (CLD_STOPPED, signal),
            (signal, _) => (CLD_KILLED, signal),
        };
        Self::new(signal, code as i32, [pair(process, user), detail as u64, ticks[0], ticks[1]])
    }

    /// The id of the process that sent it, if one did.
    pub fn sender(&self) -> Option<u32> {
        let names_one = matches!(self.layout(), Layout::Sender | Layout::SenderAndValue);
        Some(self.details[0] as u32).filter(|&id| names_one && id != 0)
    }

    /// The id and the overrun of the timer that sent it, if one did.
    #[inline]
    pub fn timer_and_overrun(&self) -> Option<(u32, u32)> {
        (self.code == SI_TIMER).then_some((self.details[0] as u32, (self.details[0] >> 32) as u32))
    }

    pub(crate) fn add_overrun(&mut self, more: u32) {
        if let Some((id, overrun)) = self.timer_and_overrun() {
            self.details[0] = pair(id, overrun.saturating_add(more).min(i32::MAX as u32));
        }
    }

    fn layout(&self) -> Layout {
        match (self.code, self.signal) {
            (SI_TIMER, _) => Layout::Timer,
            (SI_SIGIO, _) => Layout::Poll,
            (..0, _) => Layout::SenderAndValue,
            (0 | 0x80.., _) => Layout::Sender,
            (_, SIGCHLD) => Layout::Child,
            (_, SIGILL | SIGTRAP | SIGBUS | SIGFPE | SIGSEGV) => Layout::Fault,
            _ => Layout::Poll,
        }
    }

    /// As a whole `siginfo_t`.
    pub fn padded(&self) -> [u8; 128] {
        let mut whole = [0; 128];
        whole[..size_of::<Self>()].copy_from_slice(self.as_bytes());
        whole
    }

    /// As a signalfd gives it.
    pub fn record(&self) -> impl IntoBytes + Immutable + use<> {
        let [first, second, third, fourth] = self.details;
        let halves = [first as u32, (first >> 32) as u32];
        let (signal, errno, code, layout) = (self.signal, self.errno, self.code, self.layout());
        let mut record = Record { signal, errno, code, ..Record::new_zeroed() };
        match layout {
            Layout::Sender | Layout::SenderAndValue | Layout::Child => [record.process, record.user] = halves,
            Layout::Timer => [record.timer, record.overrun] = halves,
            Layout::Fault => record.address = first,
            Layout::Poll => (record.band, record.descriptor) = (first as u32, second as u32),
        }
        match layout {
            Layout::SenderAndValue | Layout::Timer => {
                (record.integer, record.pointer) = (second as u32, second)
            }
            Layout::Child => (record.status, record.ticks) = (second as u32, [third, fourth]),
            _ => {}
        }
        record
    }
}

/// Linux's `struct signalfd_siginfo`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    signal: u32,
    errno: i32,
    code: i32,
    process: u32,
    user: u32,
    descriptor: u32,
    timer: u32,
    band: u32,
    overrun: u32,
    trap: u32,
    status: u32,
    integer: u32,
    pointer: u64,
    ticks: [u64; 2],
    address: u64,
    unused: [u64; 6],
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_childs_status_gives_the_code() {
        let news = |status| {
            let info = SignalInfo::child(SIGCHLD, [7, 0], status, [0; 2]);
            (info.code as u32, info.details[1] as u32)
        };
        assert_eq!(news(3 << 8), (CLD_EXITED, 3));
        assert_eq!(news(0xff << 8), (CLD_EXITED, 255));
        assert_eq!(news(SIGKILL as i32), (CLD_KILLED, SIGKILL));
        assert_eq!(news((SIGTSTP as i32) << 8 | 0x7f), (CLD_STOPPED, SIGTSTP));
        assert_eq!(news(0xffff), (CLD_CONTINUED, SIGCONT));
    }

    #[test]
    fn a_record_has_the_fields_of_its_kind() {
        let words = |info: SignalInfo| <[u32; 32]>::read_from_bytes(info.record().as_bytes()).unwrap();
        assert_eq!(words(SignalInfo::sent(SIGCHLD, 0, 7, 8))[..6], [SIGCHLD, 0, 0, 7, 8, 0]);
        assert_eq!(words(SignalInfo::timer(40, 2, 5, 99))[3..13], [0, 0, 0, 2, 0, 5, 0, 0, 99, 99]);
        assert_eq!(words(SignalInfo::child(SIGCHLD, [7, 8], 3 << 8, [1, 2]))[10..17], [3, 0, 0, 0, 1, 0, 2]);
        assert_eq!(words(SignalInfo::fault(SIGSEGV, SEGV_MAPERR, 0x1234))[18], 0x1234);
    }
}
