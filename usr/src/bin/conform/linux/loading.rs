//! What a program finds when it starts.

use libc::*;
use std::cell::Cell;
use std::ffi::CStr;
use std::hint::black_box;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::sys::Word;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] =
    cases![arguments, environment, auxiliary_vector, segments, thread_locals, segment_bases, deep_stack];

fn arguments() {
    for word in std::env::args_os().skip_while(|word| word != "--echo") {
        println!("  argument \"{}\"", word.as_bytes().escape_ascii());
    }
}

/// Prints the variables that start with `CONFORM_`, since the others depend on the machine.
fn environment() {
    let mut ours: Vec<_> = std::env::vars_os().collect();
    ours.retain(|(key, _)| key.as_bytes().starts_with(b"CONFORM_"));
    ours.sort();
    for (key, value) in ours {
        println!("  variable {} is \"{}\"", key.display(), value.as_bytes().escape_ascii());
    }
}

fn auxiliary(key: u64) -> usize {
    // SAFETY: any key may be asked for.
    unsafe { getauxval(key) as usize }
}

fn auxiliary_text(key: u64) -> Option<&'static CStr> {
    // SAFETY: the keys that come here hold a string on the first stack, or nothing.
    (auxiliary(key) != 0).then(|| unsafe { CStr::from_ptr(auxiliary(key) as *const c_char) })
}

fn auxiliary_vector() {
    unsafe extern "C" {
        safe static __ehdr_start: Elf64_Ehdr;
        fn _start();
    }
    expect!(auxiliary(AT_PAGESZ), PAGE);
    expect!(auxiliary(AT_ENTRY), _start as *const () as usize);
    expect!(auxiliary(AT_PHDR), (&__ehdr_start).word() + __ehdr_start.e_phoff as usize);
    expect!(auxiliary(AT_PHNUM), __ehdr_start.e_phnum as usize);
    expect!(auxiliary(AT_PHENT), size_of::<Elf64_Phdr>());
    expect!(auxiliary(AT_SECURE), 0);
    expect!(auxiliary(AT_CLKTCK), 100);
    expect!(Ok(auxiliary(AT_UID)), call!(SYS_getuid));
    expect!(Ok(auxiliary(AT_EGID)), call!(SYS_getegid));
    expect!(auxiliary_text(AT_PLATFORM), Some(c"x86_64"));
    check!(auxiliary_text(AT_EXECFN).is_some_and(|name| !name.is_empty()));
    // SAFETY: the C library has already read these 16 bytes, for its stack protector.
    let random = unsafe { *(auxiliary(AT_RANDOM) as *const [u8; 16]) };
    check!(random.iter().any(|byte| *byte != random[0]));
}

fn segments() {
    static DATA: AtomicU64 = AtomicU64::new(0x1234_5678);
    static ZEROED: [AtomicU64; 100_000] = [const { AtomicU64::new(0) }; 100_000];
    static CONSTANT: [u8; 3] = *b"abc";
    let around = |address: usize| rights(address & !(PAGE - 1), 1);
    expect!(black_box(&DATA).swap(1, SeqCst), 0x1234_5678);
    check!(black_box(&ZEROED).iter().all(|word| word.swap(1, SeqCst) == 0));
    expect!(around((&DATA).word()), "w");
    expect!(around((&CONSTANT).word()), "r");
    expect!(around(segments as *const () as usize), "r");
}

fn thread_locals() {
    #[repr(align(256))]
    struct Aligned(Cell<usize>);
    thread_local! {
        static SET: Aligned = const { Aligned(Cell::new(77)) };
        static ZEROED: Cell<usize> = const { Cell::new(0) };
    }
    SET.with(|set| expect!(set.0.replace(1), 77));
    // Sharing a core makes the kernel switch between them.
    cores::on_each(&[cores::allowed()[0]; 4], |index| {
        SET.with(|set| expect!((black_box(set.word()) % 256, set.0.replace(index)), (0, 77)));
        expect!(ZEROED.replace(index + 1), 0);
        for _ in 0..20 {
            std::thread::yield_now();
            expect!((SET.with(|set| set.0.get()), ZEROED.get()), (index, index + 1));
        }
    });
    SET.with(|set| expect!(set.0.get(), 1));
}

fn segment_bases() {
    const SET_GS: i32 = 0x1001;
    const SET_FS: i32 = 0x1002;
    const GET_FS: i32 = 0x1003;
    const GET_GS: i32 = 0x1004;
    let mut base = 0usize;
    expect!(call!(SYS_arch_prctl, GET_FS, &mut base), Ok(0));
    // The ABI has the thread's control block point to itself.
    expect!(peek(base), base as u64);
    expect!(call!(SYS_arch_prctl, SET_FS, KERNEL), Err(EPERM));
    expect!(call!(SYS_arch_prctl, SET_GS, NON_CANONICAL), Err(EPERM));
    expect!(call!(SYS_arch_prctl, 0x7777, 0), Err(EINVAL));
    cores::on_each(&[cores::allowed()[0]; 2], |index| {
        let (own, mut base) = (index + 100, 0usize);
        expect!(call!(SYS_arch_prctl, SET_GS, &own), Ok(0));
        for _ in 0..20 {
            std::thread::yield_now();
            let seen: usize;
            // SAFETY: GS points at `own`.
            unsafe { std::arch::asm!("mov {}, gs:[0]", out(reg) seen) };
            expect!(seen, own);
        }
        expect!(call!(SYS_arch_prctl, GET_GS, &mut base), Ok(0));
        expect!(base, (&own).word());
    });
}

/// Uses 6 of the first thread's 8 MiB.
fn deep_stack() {
    fn descend(depth: usize) -> usize {
        let mut frame = [depth; PAGE / 8];
        black_box(&mut frame);
        if depth == 0 { 0 } else { descend(depth - 1) + black_box(&frame)[7] }
    }
    expect!(descend(1500), 1500 * 1501 / 2);
}
