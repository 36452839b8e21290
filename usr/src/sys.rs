//! System calls with no C library in the way, which would check, retry or emulate some of them.

/// A call's result, or its `errno`.
pub type Answer = Result<usize, i32>;

/// Makes a system call: `call!(SYS_munmap, address, PAGE)`. Missing arguments are 0.
#[macro_export]
macro_rules! call {
    ($number:expr $(, $argument:expr)* $(,)?) => {
        $crate::sys::call($number as usize, &[$($crate::sys::Word::word($argument)),*])
    };
}

/// What [`call!`] expands to.
pub fn call(number: usize, arguments: &[usize]) -> Answer {
    let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
    let result: isize;
    // SAFETY: this is the kernel's calling convention. What the call does to memory is the test's business:
    // see the top of the crate.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    if (-4095..0).contains(&result) { Err(-result as i32) } else { Ok(result as usize) }
}

/// Something that is passed in a register.
pub trait Word {
    /// The register's value.
    fn word(self) -> usize;
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Word for $type {
            fn word(self) -> usize {
                self as usize
            }
        }
    )*};
}
integers!(i32, u32, i64, u64, usize);

impl<T: ?Sized> Word for &T {
    fn word(self) -> usize {
        std::ptr::from_ref(self).expose_provenance()
    }
}

impl<T: ?Sized> Word for &mut T {
    fn word(self) -> usize {
        std::ptr::from_mut(self).expose_provenance()
    }
}

/// Ends the process at once, needing neither memory nor a working C library.
pub fn exit(status: i32) -> ! {
    loop {
        let _ = call!(libc::SYS_exit_group, status);
    }
}
