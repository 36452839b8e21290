//! System calls, with Linux's x86-64 numbers, registers and `errno` values. doc/syscalls.md lists them.
#![forbid(unsafe_code)]

mod futex;
mod memory;
mod native;
mod numa;
mod process;
mod signal;
mod streams;
mod system;
mod thread;
mod time;

use crate::arch::entry::Registers;
use crate::process::{BadAddress, Task};
use crate::sched::{self, Leave};
use linux_raw_sys::errno::{EFAULT, ENOSYS};
use linux_raw_sys::general as linux;
use tutti_abi::number;

type Arguments = [u64; 6];
type Reply = Result<u64, Stop>;

/// Any outcome but a plain result.
enum Stop {
    Errno(u32),
    /// The thread gives up the core. If it comes back, the call returns 0.
    Leave(Leave),
    /// The thread gives up the core, and makes the call again when it comes back.
    Repeat(Leave),
    /// `ENOSYS`, and a line in the log.
    Unsupported,
}

impl From<u32> for Stop {
    fn from(errno: u32) -> Self {
        Self::Errno(errno)
    }
}

impl From<BadAddress> for Stop {
    fn from(_: BadAddress) -> Self {
        Self::Errno(EFAULT)
    }
}

fn fail<T>(errno: u32) -> Result<T, Stop> {
    Err(Stop::Errno(errno))
}

/// Fails with `errno` unless the condition holds.
#[inline]
fn ensure(condition: bool, errno: u32) -> Result<(), Stop> {
    if condition { Ok(()) } else { fail(errno) }
}

/// Called by the entry code. It returns only if the same thread goes on.
pub extern "sysv64" fn handle(registers: &mut Registers) -> u64 {
    match Task::with(|task| dispatch(task, registers)) {
        Ok(result) => result,
        Err(Stop::Errno(errno)) => u64::from(errno).wrapping_neg(),
        Err(Stop::Unsupported) => unsupported(registers.rax as u32),
        Err(Stop::Leave(why)) => {
            registers.rax = 0;
            sched::leave(registers, why)
        }
        Err(Stop::Repeat(why)) => {
            registers.repeat_system_call();
            sched::leave(registers, why)
        }
    }
}

/// Going through a pointer keeps the handlers, and their stack frames, out of the path of the others.
#[inline(always)]
fn dispatch(task: &Task, registers: &Registers) -> Reply {
    let handler: fn(&Task, &Arguments) -> Reply = match registers.rax as u32 {
        linux::__NR_mmap => memory::mmap,
        linux::__NR_munmap => memory::munmap,
        linux::__NR_mprotect => memory::mprotect,
        linux::__NR_mremap => memory::mremap,
        linux::__NR_madvise => memory::madvise,
        linux::__NR_brk => memory::brk,
        linux::__NR_mlock => memory::mlock,
        linux::__NR_munlock => memory::munlock,
        linux::__NR_mincore => memory::mincore,

        linux::__NR_getcpu => numa::getcpu,
        linux::__NR_sched_getaffinity => numa::sched_getaffinity,
        linux::__NR_sched_setaffinity => numa::sched_setaffinity,
        linux::__NR_mbind => numa::mbind,
        linux::__NR_set_mempolicy => numa::set_mempolicy,
        linux::__NR_get_mempolicy => numa::get_mempolicy,

        linux::__NR_clone => return thread::clone(task, registers),
        linux::__NR_exit => thread::exit,
        linux::__NR_gettid => |task, _| Ok(task.thread.id.into()),
        linux::__NR_set_tid_address => thread::set_tid_address,
        linux::__NR_set_robust_list => thread::set_robust_list,
        linux::__NR_arch_prctl => thread::arch_prctl,
        linux::__NR_prctl => thread::prctl,
        linux::__NR_sched_yield => |_, _| Err(Stop::Leave(Leave::Yield)),
        linux::__NR_futex => futex::futex,
        // glibc tries these in every program and does without them, so they are not worth a line in the log.
        linux::__NR_clone3 | linux::__NR_rseq => |_, _| fail(ENOSYS),

        linux::__NR_exit_group => process::exit_group,
        linux::__NR_wait4 => process::wait4,
        linux::__NR_getpid => |task, _| Ok(task.process.id.into()),
        linux::__NR_getppid => process::getppid,
        linux::__NR_getuid | linux::__NR_geteuid | linux::__NR_getgid | linux::__NR_getegid => |_, _| Ok(0),
        linux::__NR_prlimit64 => process::prlimit,
        linux::__NR_getrlimit => {
            |task, &[resource, old, ..]| process::prlimit(task, &[0, resource, 0, old, 0, 0])
        }
        linux::__NR_setrlimit => {
            |task, &[resource, new, ..]| process::prlimit(task, &[0, resource, new, 0, 0, 0])
        }
        linux::__NR_getrusage => process::getrusage,

        linux::__NR_rt_sigaction => signal::sigaction,
        linux::__NR_rt_sigprocmask => signal::sigprocmask,
        linux::__NR_sigaltstack => signal::sigaltstack,
        linux::__NR_kill => signal::kill,
        linux::__NR_tgkill => signal::tgkill,
        linux::__NR_tkill => {
            |task, &[id, signal, ..]| signal::tgkill(task, &[task.process.id.into(), id, signal, 0, 0, 0])
        }

        linux::__NR_clock_gettime => time::clock_gettime,
        linux::__NR_clock_getres => time::clock_getres,
        linux::__NR_gettimeofday => time::gettimeofday,
        linux::__NR_time => time::time,
        linux::__NR_nanosleep => time::nanosleep,
        linux::__NR_clock_nanosleep => time::clock_nanosleep,
        linux::__NR_pause => |task, _| time::sleep_until(task, None),

        linux::__NR_write => streams::write,
        linux::__NR_writev => streams::writev,
        linux::__NR_read | linux::__NR_readv => streams::read,
        linux::__NR_close => streams::close,
        linux::__NR_poll => streams::poll,
        linux::__NR_ppoll => streams::ppoll,
        linux::__NR_fstat => streams::fstat,
        linux::__NR_newfstatat => streams::fstatat,
        linux::__NR_fcntl => streams::fcntl,
        linux::__NR_lseek => streams::lseek,
        linux::__NR_ioctl => streams::ioctl,
        linux::__NR_open
        | linux::__NR_creat
        | linux::__NR_stat
        | linux::__NR_lstat
        | linux::__NR_access
        | linux::__NR_readlink => |task, &[path, ..]| streams::no_such_file(task, path),
        linux::__NR_openat
        | linux::__NR_openat2
        | linux::__NR_faccessat
        | linux::__NR_faccessat2
        | linux::__NR_readlinkat => |task, &[_, path, ..]| streams::no_such_file(task, path),
        linux::__NR_statx => streams::statx,

        linux::__NR_uname => system::uname,
        linux::__NR_sysinfo => system::sysinfo,
        linux::__NR_getcwd => system::getcwd,
        linux::__NR_getrandom => system::getrandom,

        number::FRAME_ALLOCATE => native::frame_allocate,
        number::FRAME_RELEASE => native::frame_release,
        number::FRAME_MAP => native::frame_map,
        number::RESOLVE => native::resolve,
        number::TOPOLOGY => native::topology,
        number::COUNTERS => native::counters,
        number::DIGESTS => native::digests,
        number::SPAWN => native::spawn,
        _ => return Err(Stop::Unsupported),
    };
    handler(task, &registers.arguments)
}

/// Names each missing call once for each process, up to a limit, so that no program can flood the console.
#[cold]
fn unsupported(number: u32) -> u64 {
    Task::with(|task| {
        let reported = &mut task.process.settings.lock().reported;
        if !reported.contains(&number) && reported.try_push(number).is_ok() {
            let name = syscalls::x86_64::Sysno::new(number as usize).map_or("unknown", |call| call.name());
            log::warn!(
                "process {} ({}): system call {name} ({number}) is not supported",
                task.process.id,
                task.process.name
            );
        }
    });
    u64::from(ENOSYS).wrapping_neg()
}
