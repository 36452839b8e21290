//! The rest that C libraries and language runtimes ask for as they start.

use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, child, cores, expect};

pub const CASES: &[Case] =
    cases![random_bytes, limits, machine_facts, thread_bookkeeping, missing_things, calls_that_do_not_exist];

fn random_bytes() {
    let (mut first, mut second) = ([0u8; 33], [0u8; 33]);
    for flags in [0, GRND_NONBLOCK, GRND_INSECURE] {
        expect!(call!(SYS_getrandom, &mut first, 32, flags), Ok(32));
        expect!(call!(SYS_getrandom, &mut second, 32, flags), Ok(32));
        check!(first != second && first[32] == 0);
    }
    let mut many = vec![0u8; 5 * PAGE];
    expect!(call!(SYS_getrandom, &mut many[..], 5 * PAGE, 0), Ok(5 * PAGE));
    check!((0..=255).all(|value| many[2 * PAGE..].contains(&value)));
    expect!(call!(SYS_getrandom, 0, 0, 0), Ok(0));
    expect!(call!(SYS_getrandom, &mut first, 1, 0x100), Err(EINVAL));
}

fn limits() {
    let get = |resource: u32| {
        let mut limit = [1u64, 0];
        call!(SYS_prlimit64, 0, resource, 0, &mut limit).map(|_| limit)
    };
    for resource in 0..16 {
        let mut limit = [1u64, 0];
        expect!(call!(SYS_getrlimit, resource, &mut limit), Ok(0));
        check!(limit[0] <= limit[1]);
        expect!(get(resource), Ok(limit));
    }
    let (before, mut old) = (get(RLIMIT_NOFILE).expect("prlimit"), [0u64; 2]);
    expect!(call!(SYS_prlimit64, 0, RLIMIT_NOFILE, &[100, before[1]], &mut old), Ok(0));
    expect!((old, get(RLIMIT_NOFILE)), (before, Ok([100, before[1]])));
    expect!(call!(SYS_setrlimit, RLIMIT_NOFILE, &before), Ok(0));
    expect!(call!(SYS_setrlimit, RLIMIT_NOFILE, &[9u64, 8]), Err(EINVAL));
    expect!(get(RLIMIT_NOFILE), Ok(before));
    expect!(get(99), Err(EINVAL));
    expect!(call!(SYS_prlimit64, i32::MAX, RLIMIT_STACK, 0, &mut old), Err(ESRCH));
}

fn machine_facts() {
    let mut names = [[0xffu8; 65]; 6];
    expect!(call!(SYS_uname, &mut names), Ok(0));
    check!(names.iter().all(|name| name.contains(&0)) && names[4].starts_with(b"x86_64\0"));
    // SAFETY: it takes no pointer.
    let ask = |name| unsafe { sysconf(name) } as usize;
    check!(ask(_SC_NPROCESSORS_ONLN) >= cores::allowed().len());
    check!((1..=ask(_SC_PHYS_PAGES)).contains(&ask(_SC_AVPHYS_PAGES)));
    check!(std::thread::available_parallelism().is_ok());
    expect!(call!(SYS_getrusage, RUSAGE_SELF, &mut [0u64; 18]), Ok(0));
    expect!(call!(SYS_getrusage, 99, &mut [0u64; 18]), Err(EINVAL));
    expect!((call!(SYS_geteuid), call!(SYS_getegid)), (call!(SYS_getuid), call!(SYS_getgid)));
    check!(call!(SYS_getppid).is_ok());
}

fn thread_bookkeeping() {
    expect!(call!(SYS_set_tid_address, 0), call!(SYS_gettid));
    expect!(call!(SYS_set_robust_list, 0, 1), Err(EINVAL));
    let named = std::thread::Builder::new().name("worker".into()).spawn(|| {
        let mut name = [0xffu8; 16];
        expect!(call!(SYS_prctl, PR_GET_NAME, &mut name), Ok(0));
        check!(name.starts_with(b"worker\0"));
    });
    named.expect("spawn").join().expect("join");
}

fn missing_things() {
    let (path, out) = (c"/no/such/file", Region::new(1));
    expect!(call!(SYS_open, path, O_RDONLY), Err(ENOENT));
    expect!(call!(SYS_openat, AT_FDCWD, path, O_RDONLY), Err(ENOENT));
    expect!(call!(SYS_access, path, R_OK), Err(ENOENT));
    expect!(call!(SYS_stat, path, out.start), Err(ENOENT));
    expect!(call!(SYS_newfstatat, AT_FDCWD, path, out.start, 0), Err(ENOENT));
    expect!(call!(SYS_readlink, path, out.start, PAGE), Err(ENOENT));
    expect!(child::reap(-1, 0), Err(ECHILD));
    expect!(child::reap(-1, WNOHANG), Err(ECHILD));
    expect!(child::reap(-1, 0x100), Err(EINVAL));
}

fn calls_that_do_not_exist() {
    for number in [SYS_tuxcall, 1000, 0x6fff, 0x7fff, 0x3fff_ffff, -1] {
        expect!((number, call!(number)), (number, Err(ENOSYS)));
    }
}
