//! Time: the TSC, whose rate is found at boot, and the APIC timer for interrupts.
//!
//! The TSC is taken to run at a constant rate and in step on all cores.

use super::{apic, cpu};
use crate::memory::window;
use core::time::Duration;
use spin::Once;
use tutti_paging::Flags;
use tutti_topology::{Devices, PmTimer, Register};

pub const SECOND: u64 = 1_000_000_000;
const MEASURING_MS: u64 = 25;
/// A counter that has not moved far enough after this many TSC ticks is broken.
const PATIENCE: u64 = 20 * SECOND;

pub struct Clock {
    /// How the rate was found.
    pub source: &'static str,
    pub hertz: u64,
    start: u64,
    /// Nanoseconds for each TSC tick, and APIC timer ticks for each nanosecond, times 2^32.
    nanoseconds_per_tick: u64,
    timer_ticks_per_nanosecond: u64,
    /// Nanoseconds from 1970 to `start`.
    pub epoch: u64,
}

static CLOCK: Once<Clock> = Once::new();

pub fn clock() -> &'static Clock {
    CLOCK.get().expect("the clock is calibrated early in boot")
}

/// The TSC, once earlier instructions have finished.
#[inline]
pub fn ticks() -> u64 {
    // SAFETY: neither instruction has an effect on memory.
    unsafe {
        core::arch::asm!("lfence", options(nostack, preserves_flags));
        x86::time::rdtsc()
    }
}

#[inline]
fn scale(value: u64, factor: u64) -> u64 {
    ((u128::from(value) * u128::from(factor)) >> 32).try_into().unwrap_or(u64::MAX)
}

/// Nanoseconds since the kernel started; 0 until the clock is calibrated.
#[inline]
pub fn now() -> u64 {
    CLOCK.get().map_or(0, |clock| scale(ticks().saturating_sub(clock.start), clock.nanoseconds_per_tick))
}

/// Interrupts the running core after `nanoseconds`, or sooner if the timer cannot count that far.
pub fn interrupt_after(nanoseconds: u64) {
    apic::set_timer(scale(nanoseconds, clock().timer_ticks_per_nanosecond).clamp(1, u32::MAX.into()) as u32);
}

/// Spins until `done` says so or the time is up, and returns its last answer.
pub fn spin_until(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let end = now() + limit.as_nanos() as u64;
    while now() < end && !done() {
        core::hint::spin_loop();
    }
    done()
}

/// Finds the rates of the TSC and of the APIC timer, which must be enabled.
pub fn calibrate(devices: &Devices) {
    let start = ticks();
    let (hertz, source) = (from_cpuid().map(|hertz| (hertz, "TSC, rate from CPUID")))
        .or_else(|| Some((against_pm_timer(devices.pm_timer?)?, "TSC, measured against the PM timer")))
        .or_else(|| Some((against_hpet(devices.hpet?)?, "TSC, measured against the HPET")))
        .unwrap_or_else(|| {
            log::warn!("there is no timer to measure the TSC against, so all times are guesses");
            (2 * SECOND, "TSC, rate guessed")
        });

    apic::set_timer(u32::MAX);
    let (first, began) = sample(|| apic::timer().into());
    while ticks() - began < hertz / 200 {
        core::hint::spin_loop();
    }
    let (last, ended) = sample(|| apic::timer().into());
    apic::set_timer(0);
    let timer_hertz = u128::from(first - last) * u128::from(hertz) / u128::from(ended - began);

    let (nanoseconds_per_tick, epoch) = ((SECOND << 32) / hertz, super::rtc::unix_seconds() * SECOND);
    let timer_ticks_per_nanosecond = ((timer_hertz << 32) / u128::from(SECOND)) as u64;
    CLOCK.call_once(|| Clock {
        source,
        hertz,
        start,
        nanoseconds_per_tick,
        timer_ticks_per_nanosecond,
        epoch,
    });
}

fn from_cpuid() -> Option<u64> {
    let ratio = cpu::leaf(0x15)?;
    (u64::from(ratio.ecx) * u64::from(ratio.ebx)).checked_div(ratio.eax.into()).filter(|&hertz| hertz != 0)
}

pub fn against_pm_timer(timer: PmTimer) -> Option<u64> {
    let mask = u64::from(timer.mask);
    match timer.register {
        // SAFETY: the firmware says that the timer is at this port, and reading it has no effect.
        Register::Port(port) => measure(PmTimer::HERTZ, mask, || unsafe { x86::io::inl(port) }.into()),
        Register::Memory(address) => {
            let counter = window::map(address, 4, Flags::UNCACHED).ok()?;
            // SAFETY: as above, and it is mapped.
            measure(PmTimer::HERTZ, mask, || unsafe { counter.pointer::<u32>(0).read_volatile() }.into())
        }
    }
}

pub fn against_hpet(address: u64) -> Option<u64> {
    const PERIOD: usize = 0x04;
    const CONFIGURATION: usize = 0x10;
    const COUNTER: usize = 0xf0;
    let registers = window::map(address, 0x100, Flags::UNCACHED).ok()?;
    // SAFETY: the firmware says that an HPET is here. Bit 0 starts its counter, and no comparator is set up.
    let read = |offset| u64::from(unsafe { registers.pointer::<u32>(offset).read_volatile() });
    // SAFETY: as above.
    unsafe { registers.pointer::<u32>(CONFIGURATION).write_volatile(read(CONFIGURATION) as u32 | 1) };
    let femtoseconds = read(PERIOD);
    measure((1_000_000 * SECOND).checked_div(femtoseconds)?, u32::MAX.into(), || read(COUNTER))
}

/// The TSC's rate, by a counter of known rate that wraps beyond `mask`.
fn measure(hertz: u64, mask: u64, read: impl Fn() -> u64) -> Option<u64> {
    let (first, began) = sample(&read);
    while read().wrapping_sub(first) & mask < hertz * MEASURING_MS / 1000 {
        if ticks() - began > PATIENCE {
            return None;
        }
    }
    let (last, ended) = sample(&read);
    let rate = (u128::from(ended - began) * u128::from(hertz))
        .checked_div((last.wrapping_sub(first) & mask).into())?;
    u64::try_from(rate).ok().filter(|&rate| rate != 0)
}

/// A counter and the TSC at one instant: the quickest of several tries, since firmware or a host may
/// interrupt any one of them.
fn sample(read: impl Fn() -> u64) -> (u64, u64) {
    let tries = [(); 8].map(|()| (ticks(), read(), ticks()));
    let (before, value, after) =
        tries.into_iter().min_by_key(|(before, _, after)| after - before).unwrap_or(tries[0]);
    (value, before.midpoint(after))
}
