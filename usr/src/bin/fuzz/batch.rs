//! One child's calls. Once they begin, nothing here relies on the C library, which they may have wrecked.

use crate::arguments::{Source, WAKE};
use crate::calls::{self, Call, Subject};
use crate::kinds::Pool;
use crate::ledger::Ledger;
use crate::litter;
use libc::*;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tutti_usr::call;
use tutti_usr::sys::{self, Answer};

/// Those of all its threads together.
const CALLS: usize = 2400;
/// Those of a process that it forks.
const CALLS_OF_FORK: usize = 24;
const GENERATIONS: u8 = 2;
const WAKE_NANOSECONDS: u64 = 30_000_000;
/// Where a traced batch has its standard output.
const TRACE: usize = 900;

/// Up to four threads share a batch, and race on the same addresses and descriptors.
pub fn run(seed: u64, is_traced: bool) -> ! {
    static UNFINISHED: AtomicUsize = AtomicUsize::new(0);
    let mut random = fastrand::Rng::with_seed(!seed);
    let threads = [1, 1, 2, 2, 3, 4][random.usize(..6)];
    let subjects = [(); 2].map(|()| calls::SUBJECTS[random.usize(..calls::SUBJECTS.len())]);
    // It may be refused the memory for this.
    let Ok(ledger) = prepare(threads, is_traced) else { sys::exit(1) };
    if random.u8(..8) == 0 {
        _ = call!(SYS_setresuid, 1, 1, 0);
    }
    let work = move |thread| {
        let mut caller =
            Caller { source: Source::new(seed, thread, ledger), subjects, generation: 0, is_traced };
        caller.make_calls(CALLS / threads);
        // The first thread may end before the others, and the last ends what their calls have started.
        _ = call!(if UNFINISHED.fetch_sub(1, Relaxed) == 1 { SYS_exit_group } else { SYS_exit }, 0);
    };
    UNFINISHED.store(threads, Relaxed);
    for thread in 1..threads {
        if std::thread::Builder::new().stack_size(64 << 10).spawn(move || work(thread)).is_err() {
            UNFINISHED.fetch_sub(1, Relaxed);
        }
    }
    work(0);
    unreachable!("the thread has exited")
}

/// Leaves the supervisor's session and its output, and handles every signal but those of faults.
fn prepare(threads: usize, is_traced: bool) -> Result<&'static Ledger, i32> {
    _ = call!(SYS_setsid);
    if is_traced {
        call!(SYS_dup2, 1, TRACE)?;
    }
    call!(SYS_close_range, 1, 2, 0)?;
    _ = call!(SYS_umask, 0);
    _ = std::fs::create_dir_all(litter::FOLDER);
    std::env::set_current_dir(litter::FOLDER).or(Err(ENOMEM))?;
    for signal in (1..=64).filter(|signal| ![SIGSEGV, SIGBUS, SIGILL, SIGFPE].contains(signal)) {
        _ = call!(SYS_rt_sigaction, signal, &calls::signals::harmless_action(), 0, 8);
    }
    Source::prepare(threads)?;
    Ledger::open()
}

struct Caller {
    source: Source,
    subjects: [Subject; 2],
    /// How many forks lie between the batch and this process.
    generation: u8,
    is_traced: bool,
}

impl Caller {
    fn make_calls(&mut self, count: usize) {
        let thread = call!(SYS_gettid).unwrap_or(0);
        self.source.keep(Pool::Process, thread);
        let (mut event, mut timer) = ([0; 16], 0);
        event[2..5].copy_from_slice(&[WAKE, SIGEV_THREAD_ID, thread as i32]);
        if call!(SYS_timer_create, CLOCK_MONOTONIC, &event, &mut timer).is_ok() {
            _ = call!(SYS_timer_settime, timer, 0, &[[0, WAKE_NANOSECONDS]; 2], 0);
        }
        for _ in 0..count {
            let subject = match self.source.random.u8(..32) {
                0..=7 if self.generation > 0 => calls::lives::RECKLESS,
                8..=10 => self.source.pick(calls::SUBJECTS),
                _ => self.source.pick(&{ self.subjects }),
            };
            let call = calls::choose(subject, &mut self.source);
            self.make(call, true);
        }
        // No table has these numbers.
        let number = self.source.wild() as i64;
        if !calls::is_known(i64::from(number as i32)) {
            _ = sys::call(number as usize, &self.source.arguments(&[]));
        }
    }

    fn make(&mut self, (_, numbers, kinds): Call, may_put_off: bool) {
        let (number, arguments) = (self.source.pick(numbers), self.source.arguments(kinds));
        if let Some(pool) = self.source.lacking.filter(|_| may_put_off) {
            let maker = calls::maker_for(pool, &mut self.source);
            return self.make(maker, false);
        }
        let counts = self.source.ledger.counts(number);
        counts.made.fetch_add(1, Relaxed);
        self.trace(format_args!("{number} {arguments:x?}"));
        let answer = match number {
            SYS_fork => self.fork(number, &arguments),
            SYS_clone if arguments[0] & CLONE_VM as usize == 0 && arguments[1] == 0 => {
                self.fork(number, &arguments)
            }
            SYS_clone | SYS_clone3 | SYS_vfork => clone_and_exit(number, &arguments),
            _ => sys::call(number as usize, &arguments),
        };
        self.trace(format_args!(" = {answer:x?}\n"));
        counts.successes.fetch_add(answer.is_ok().into(), Relaxed);
        self.source.learn(answer);
        if number == SYS_close {
            Source::forget(arguments[0]);
        }
    }

    /// The child makes a few calls of its own.
    fn fork(&mut self, number: i64, arguments: &[usize; 6]) -> Answer {
        let random = self.source.random.fork();
        let answer = sys::call(number as usize, arguments);
        if answer == Ok(0) {
            (self.source.random, self.generation) = (random, self.generation + 1);
            if self.generation <= GENERATIONS {
                self.make_calls(CALLS_OF_FORK);
            }
            sys::exit(0);
        }
        answer
    }

    fn trace(&self, text: std::fmt::Arguments) {
        if self.is_traced {
            let mut line = std::io::Cursor::new([0; 160]);
            _ = line.write_fmt(text);
            _ = call!(SYS_write, TRACE, line.get_ref(), line.position());
        }
    }
}

/// The new thread or process exits at once, since it may have nothing but a random number for a stack.
fn clone_and_exit(number: i64, arguments: &[usize; 6]) -> Answer {
    let result: isize;
    // SAFETY: the new thread never leaves this block, and touches no memory.
    unsafe {
        std::arch::asm!(
            "syscall",
            "test rax, rax",
            "jnz 2f",
            "mov eax, {exit}",
            "xor edi, edi",
            "syscall",
            "2:",
            exit = const SYS_exit,
            inlateout("rax") number as isize => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2], in("r10") arguments[3],
            in("r8") arguments[4],
            out("rcx") _, out("r11") _,
        );
    }
    usize::try_from(result).map_err(|_| -result as i32)
}
