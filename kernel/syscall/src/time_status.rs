//! `adjtimex`: what is known of the real-time clock's quality. The clock can be stepped, but its rate is fixed.

use crate::arguments::{Calls, call};
use crate::error::{SyscallResult, ensure};
use crate::time::{self, MICROSECONDS};
use linux_raw_sys::errno::{EINVAL, EOPNOTSUPP, EPERM};
use linux_raw_sys::general::*;
use tutti_arch::clock::{self, SECOND};
use tutti_arch::{Lock, UserAddr};
use tutti_process::Current;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub const CALLS: Calls = &[
    (__NR_adjtimex, call!(|current: &Current, fields| adjust(current, CLOCK_REALTIME, fields))),
    (__NR_clock_adjtime, call!(adjust)),
];

/// What a call sets.
mod mode {
    pub const OFFSET: u32 = 1;
    pub const FREQUENCY: u32 = 2;
    pub const MOST_ERROR: u32 = 4;
    pub const LIKELY_ERROR: u32 = 8;
    pub const STATUS: u32 = 0x10;
    pub const CONSTANT: u32 = 0x20;
    pub const TAI: u32 = 0x80;
    pub const STEP: u32 = 0x100;
    pub const MICRO: u32 = 0x1000;
    pub const NANO: u32 = 0x2000;
    pub const TICK: u32 = 0x4000;
    /// The call is `adjtime`'s, and then `NANO` says that it only reads.
    pub const ADJTIME: u32 = 0x8000;
}

/// The bits of the status that a program sets, and those of them that would change the clock's rate or insert a second.
const WRITABLE: u32 = 0xff;
const ACTIVE: u32 = 0x3f;
const UNSYNCHRONISED: u32 = 0x40;
const IN_NANOSECONDS: u32 = 0x2000;
/// The result while the clock is not synchronised.
const TIME_ERROR: u64 = 5;
/// Microseconds.
const TICK: i64 = 10_000;
const GREATEST_ERROR: i64 = 16_000_000;

/// Linux's `struct timex`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Fields {
    modes: [u32; 2],
    offset: i64,
    frequency: i64,
    most_error: i64,
    likely_error: i64,
    status: [u32; 2],
    constant: i64,
    precision: i64,
    tolerance: i64,
    time: [u64; 2],
    tick: i64,
    _pulses: [u64; 14],
}

/// What programs have said of the clock.
#[derive(Clone, Copy)]
struct Quality {
    most_error: i64,
    likely_error: i64,
    status: u32,
    constant: i64,
}

static QUALITY: Lock<Quality> = Lock::new(Quality {
    most_error: GREATEST_ERROR,
    likely_error: GREATEST_ERROR,
    status: UNSYNCHRONISED,
    constant: 2,
});

fn adjust(current: &Current, clock: u32, address: UserAddr) -> SyscallResult {
    let wanted: Fields = current.read(address)?;
    time::clock(current, clock)?;
    ensure(clock == CLOCK_REALTIME, EOPNOTSUPP)?;
    let modes = match wanted.modes[0] {
        modes if modes & mode::ADJTIME == 0 => modes,
        modes => {
            ensure(modes & mode::OFFSET != 0, EINVAL)?;
            if modes & mode::NANO == 0 { mode::OFFSET } else { 0 }
        }
    };
    if modes != 0 {
        change(current, modes, &wanted)?;
    }
    let Quality { most_error, likely_error, status, constant } = *QUALITY.lock();
    let fields = Fields {
        modes: wanted.modes,
        most_error,
        likely_error,
        status: [status, 0],
        constant,
        precision: 1,
        tolerance: 500 << 16,
        time: time::seconds(
            clock::realtime(),
            if status & IN_NANOSECONDS != 0 { SECOND } else { MICROSECONDS },
        ),
        tick: TICK,
        ..Fields::new_zeroed()
    };
    current.write(address, &fields)?;
    Ok(if status & UNSYNCHRONISED != 0 { TIME_ERROR } else { 0 })
}

fn change(current: &Current, modes: u32, wanted: &Fields) -> SyscallResult<()> {
    let has = |mode: u32| modes & mode != 0;
    ensure(current.owner().has(CAP_SYS_TIME), EPERM)?;
    ensure(!has(mode::TICK) || (TICK * 9 / 10..=TICK * 11 / 10).contains(&wanted.tick), EINVAL)?;
    let steering = [
        (mode::OFFSET, wanted.offset),
        (mode::FREQUENCY, wanted.frequency),
        (mode::TICK, wanted.tick.wrapping_sub(TICK)),
        (mode::TAI, wanted.constant),
        (mode::STATUS, (wanted.status[0] & ACTIVE).into()),
    ];
    ensure(steering.iter().all(|&(mode, amount)| !has(mode) || amount == 0), EOPNOTSUPP)?;
    if has(mode::STEP) {
        let [seconds, fraction] = wanted.time;
        let fraction = time::nanoseconds([0, fraction], if has(mode::NANO) { SECOND } else { MICROSECONDS })?;
        let whole = (seconds as i64).saturating_mul(SECOND as i64);
        time::set_realtime(current, (clock::realtime() + fraction).checked_add_signed(whole).ok_or(EINVAL)?)?;
    }
    let mut quality = QUALITY.lock();
    if has(mode::STATUS) {
        quality.status = quality.status & !WRITABLE | wanted.status[0] & WRITABLE;
    }
    if has(mode::NANO | mode::MICRO) {
        quality.status = quality.status & !IN_NANOSECONDS | if has(mode::MICRO) { 0 } else { IN_NANOSECONDS };
    }
    if has(mode::MOST_ERROR) {
        quality.most_error = wanted.most_error.clamp(0, GREATEST_ERROR);
    }
    if has(mode::LIKELY_ERROR) {
        quality.likely_error = wanted.likely_error.clamp(0, GREATEST_ERROR);
    }
    if has(mode::CONSTANT) {
        quality.constant = wanted.constant.clamp(0, 10);
    }
    Ok(())
}
