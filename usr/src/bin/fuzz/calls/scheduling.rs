//! Calls on clocks, timers, priorities and futexes.

use super::Subject;
use crate::arguments::{BUFFERS, Source};
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;
use tutti_usr::memory::poke;

/// A `sigevent`, or none.
pub const NOTICE: Kind = Either(&[
    NULL,
    Struct(&[Wild, Packed(&[Signal, OneOf(&[0, 0, 1, 2, 4])]), Id, NULL, NULL, NULL, NULL, NULL]),
]);
/// An interval, and the time until the first expiry. Short intervals would leave no time for calls.
const SETTING: Kind = Struct(&[OneOf(&[0, 0, 0, 1]), Exactly(0), OneOf(&[0, 0, 0, 1]), NANOSECONDS]);
const REPEATING: Kind = Struct(&[NULL, NANOSECONDS, NULL, NANOSECONDS]);
const POLICY: Kind = OneOf(&[0, 0, 1, 2, 3, 5, 6, SCHED_RESET_ON_FORK]);
const PRIORITY: Kind = OneOf(&[0, 0, 1, 50]);
const ATTRIBUTES: Kind = Struct(&[
    Packed(&[OneOf(&[0, 48, 56]), POLICY]),
    Below(2),
    Packed(&[Below(20), PRIORITY]),
    NULL,
    NULL,
    NULL,
    NULL,
]);
const FUTEX: Kind = Either(&[With(futex), With(futex), With(futex), Pointer]);
const WAITING: Kind = OneOf(&[0, 6, 9, 11, 13, 128, 134, 137, 139, 141, 393]);
const WAKING: Kind = OneOf(&[1, 3, 4, 5, 7, 8, 10, 12, 129, 131, 132, 133, 135, 136, 138, 140]);
const WAITERS: Kind = Array(&[Either(&[NULL, NULL, Id]), FUTEX, OneOf(&[2, 130])]);
/// The start of a `timex`, as far as its step.
const ADJUSTMENT: Kind = Struct(&[
    Flags(0, &[1, 2, 4, 8, 16, 0x100, 0x100, 0x2000]),
    FEW,
    FEW,
    Wild,
    Wild,
    FEW,
    FEW,
    FEW,
    FEW,
    Wild,
    NANOSECONDS,
]);
const ROBUST: Kind =
    Struct(&[Either(&[Struct(&[Pointer, Id]), Pointer]), OneOf(&[0, 8]), Either(&[FUTEX, NULL])]);

/// One of two, which now and then becomes free or names some thread as its owner.
fn futex(source: &mut Source) -> usize {
    let address = BUFFERS + 64 * source.random.usize(1..3);
    if source.random.u8(..4) == 0 {
        poke(address, source.value(Either(&[Id, NULL])) as u64);
    }
    address
}

pub const CALLS: Subject = &[
    (6, &[SYS_clock_gettime, SYS_clock_getres], &[CLOCK, Pointer]),
    (6, &[SYS_gettimeofday, SYS_time, SYS_getcpu, SYS_times], &[OPTIONAL, OPTIONAL]),
    (1, &[SYS_clock_settime], &[CLOCK, Struct(&[Wild, NANOSECONDS])]),
    (1, &[SYS_settimeofday], &[Struct(&[Wild, NANOSECONDS]), Either(&[NULL, Struct(&[FEW])])]),
    (2, &[SYS_adjtimex], &[ADJUSTMENT]),
    (2, &[SYS_clock_adjtime], &[CLOCK, ADJUSTMENT]),
    (4, &[SYS_ioprio_get, SYS_ioprio_set], &[Between(1, 3), Id, OneOf(&[0, 0x2004, 0x4007, 0x6000])]),
    (8, &[SYS_futex_waitv], &[WAITERS, Size, NULL, Either(&[TIME, TIME, TIME, NULL]), Below(2)]),
    (3, &[SYS_nanosleep], &[TIME, OPTIONAL]),
    (3, &[SYS_clock_nanosleep], &[CLOCK, Below(2), TIME, OPTIONAL]),
    (2, &[SYS_getitimer], &[Below(3), Pointer]),
    (6, &[SYS_setitimer], &[Below(3), SETTING, OPTIONAL]),
    (2, &[SYS_alarm], &[FEW]),
    (6, &[SYS_timer_create], &[CLOCK, NOTICE, Fills(Timer)]),
    (12, &[SYS_timer_settime], &[Made(Timer), Below(2), SETTING, OPTIONAL]),
    (8, &[SYS_timer_gettime, SYS_timer_getoverrun, SYS_timer_delete], &[Made(Timer), Pointer]),
    (2, &[SYS_timerfd_create], &[CLOCK, Flags(TFD_NONBLOCK, &[TFD_CLOEXEC]), Gives(TimerFile)]),
    (6, &[SYS_timerfd_settime], &[Made(TimerFile), FEW, Either(&[SETTING, REPEATING]), OPTIONAL]),
    (8, &[SYS_timerfd_gettime, SYS_read, SYS_close], &[Made(TimerFile), Pointer, Bytes]),
    (6, &[SYS_getpriority, SYS_setpriority], &[Below(2), Id, OneOf(&[-20, -1, 0, 0, 5, 19])]),
    (6, &[SYS_sched_setscheduler], &[Id, POLICY, Struct(&[PRIORITY])]),
    (3, &[SYS_sched_setparam], &[Id, Struct(&[PRIORITY])]),
    (4, &[SYS_sched_setattr], &[Id, ATTRIBUTES, NULL]),
    (2, &[SYS_sched_getattr], &[Id, Pointer, Between(40, 70), NULL]),
    (4, &[SYS_sched_getparam, SYS_sched_getscheduler, SYS_sched_rr_get_interval], &[Id, Pointer]),
    (2, &[SYS_sched_get_priority_max, SYS_sched_get_priority_min], &[POLICY]),
    (2, &[SYS_sched_getaffinity], &[Id, Bytes, Pointer]),
    (6, &[SYS_sched_setaffinity], &[Id, OneOf(&[1, 8, 16]), MASK]),
    (2, &[SYS_sched_yield], &[]),
    (3, &[SYS_membarrier], &[OneOf(&[0, 1, 2, 4, 8, 16, 32, 64, 512]), NULL]),
    (
        24,
        &[SYS_futex],
        &[FUTEX, WAITING, Either(&[NULL, Id]), Either(&[TIME, TIME, TIME, NULL]), FUTEX, OneOf(&[-1, 1])],
    ),
    (32, &[SYS_futex], &[FUTEX, WAKING, Below(3), FEW, FUTEX, Either(&[NULL, Id, Wild])]),
    (2, &[SYS_set_robust_list], &[ROBUST, OneOf(&[24])]),
    (2, &[SYS_get_robust_list], &[Id, Pointer, Pointer]),
];
