//! The failure sweep: a system call is made with each of its allocations failing in turn. It needs `--poison`.

use crate::sys::Answer;

/// The kernel's call for this, which only its test build has.
const FAIL_ALLOCATION: usize = 0x70ff;

/// Makes the calls of one attempt, of which one allocation fails.
pub struct Attempt {
    skip: usize,
    struck: bool,
}

/// Makes a system call in an [`Attempt`]: `attempt!(attempt, SYS_mkdir, c"name", 0o700)`.
#[macro_export]
macro_rules! attempt {
    ($attempt:expr, $number:expr $(, $argument:expr)* $(,)?) => {
        $attempt.call($number as usize, &[$($crate::sys::Word::word($argument)),*])
    };
}

impl Attempt {
    /// One in which so many allocations succeed first.
    pub fn after(skip: usize) -> Self {
        Self { skip, struck: false }
    }

    /// Whether its call had so many allocations that one failed.
    pub fn has_struck(&self) -> bool {
        self.struck
    }

    /// What [`attempt!`] expands to. The memory that the call uses must have its frames, since a failed fault kills.
    /// What `clone` starts in the same memory exits at once.
    pub fn call(&mut self, number: usize, arguments: &[usize]) -> Answer {
        let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
        let shares_stack = number == libc::SYS_clone as usize && argument(0) & libc::CLONE_VM as usize != 0;
        let (result, struck): (isize, usize);
        // SAFETY: as for `sys::call`. Nothing between the three calls touches memory, or crosses into another page.
        unsafe {
            std::arch::asm!(
                ".balign 64",
                "mov eax, {fail}", "syscall",
                "mov rax, r12", "mov rdi, r13", "syscall",
                "test rax, r14", "jnz 2f", "test r14, r14", "jz 2f",
                "mov eax, {exit}", "syscall",
                "2:",
                "mov r12, rax",
                "mov eax, {fail}", "mov rdi, -1", "syscall",
                fail = const FAIL_ALLOCATION, exit = const libc::SYS_exit, in("r14") if shares_stack { -1isize } else { 0 },
                inout("r12") number => result, in("r13") argument(0), inout("rdi") self.skip => _,
                in("rsi") argument(1), in("rdx") argument(2), in("r10") argument(3), in("r8") argument(4),
                in("r9") argument(5),
                out("rax") struck, out("rcx") _, out("r11") _,
                options(nostack),
            );
        }
        assert!(struck <= 1, "the kernel cannot fail allocations; run it with --poison");
        self.struck = struck == 1;
        if (-4095..0).contains(&result) { Err(-result as i32) } else { Ok(result as usize) }
    }
}

/// Runs `work`, which makes one call through its attempt, until that call has no allocation left to fail. Returns
/// how many it had.
pub fn sweep(mut work: impl FnMut(&mut Attempt)) -> usize {
    let mut attempt = Attempt::after(0);
    loop {
        work(&mut attempt);
        if !std::mem::take(&mut attempt.struck) {
            return attempt.skip;
        }
        attempt.skip += 1;
    }
}
