//! Advisory locks.

use super::scratch::*;
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::child::{self, End};
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, cores, expect};

pub const CASES: &[Case] = cases![
    whole_files,
    ranges,
    any_close_ends_a_process_s_locks,
    waiters_take_turns,
    a_deadlock_is_refused,
    proc_lists_them
];

fn request(kind: i32, start: i64, length: i64) -> flock {
    flock { l_type: kind as _, l_whence: SEEK_SET as _, l_start: start, l_len: length, l_pid: 0 }
}

fn set(file: &Open, command: i32, kind: i32, start: i64, length: i64) -> Answer {
    call!(SYS_fcntl, file.0, command, &request(kind, start, length))
}

/// The kind, start and length of what keeps another open file from writing at an offset.
fn holder(file: &Open, offset: i64) -> (i32, i64, i64) {
    let mut found = request(F_WRLCK, offset, 1);
    expect!(call!(SYS_fcntl, file.0, F_OFD_GETLK, &mut found), Ok(0));
    (found.l_type.into(), found.l_start, found.l_len)
}

fn whole_files() {
    let _scratch = Scratch::new();
    let [first, second] = [0; 2].map(|_| Open::with("file", b""));
    let lock = |file: &Open, kind: i32| call!(SYS_flock, file.0, kind | LOCK_NB);
    expect!(
        [lock(&first, LOCK_SH), lock(&second, LOCK_SH), lock(&second, LOCK_EX)],
        [Ok(0), Ok(0), Err(EAGAIN)]
    );
    let copy = Open(call!(SYS_dup, first.0).unwrap());
    drop(first);
    expect!(lock(&second, LOCK_EX), Err(EAGAIN));
    drop(copy);
    expect!(lock(&second, LOCK_EX), Ok(0));
}

fn ranges() {
    let _scratch = Scratch::new();
    let [own, other] = [0; 2].map(|_| Open::with("file", b""));
    expect!([set(&own, F_OFD_SETLK, F_WRLCK, 10, 0), set(&own, F_OFD_SETLK, F_RDLCK, 30, -10)], [Ok(0); 2]);
    expect!(
        [5, 15, 25, 99].map(|at| holder(&other, at)),
        [(F_UNLCK, 5, 1), (F_WRLCK, 10, 10), (F_RDLCK, 20, 10), (F_WRLCK, 30, 0)]
    );
    expect!([20, 21].map(|start| set(&other, F_SETLK, F_RDLCK, start, 10)), [Ok(0), Err(EAGAIN)]);
    expect!(
        [set(&own, F_SETLK, F_RDLCK, 5, -6), set(&own, F_SETLK, F_RDLCK, i64::MAX, 2)],
        [Err(EINVAL), Err(EOVERFLOW)]
    );
    expect!(set(&Open::new("file", O_RDONLY).unwrap(), F_SETLK, F_WRLCK, 0, 1), Err(EBADF));
}

fn any_close_ends_a_process_s_locks() {
    let _scratch = Scratch::new();
    let file = Open::with("file", b"");
    expect!((set(&file, F_SETLK, F_WRLCK, 0, 0), holder(&file, 0).0), (Ok(0), F_WRLCK));
    expect!((refusal("file", O_RDONLY), holder(&file, 0).0), (None, F_UNLCK));
}

fn waiters_take_turns() {
    const ROUNDS: u64 = 200;
    let (_scratch, all) = (Scratch::new(), cores::allowed());
    let counters = Open::with("file", &[0; 16]);
    cores::on_each(&all, |_| {
        let file = Open::new("file", O_RDWR).unwrap();
        let count = |offset| expect!(file.write(offset, &(file.word(offset) + 1).to_le_bytes()), Ok(8));
        for _ in 0..ROUNDS {
            expect!(call!(SYS_flock, file.0, LOCK_EX), Ok(0));
            count(0);
            expect!([call!(SYS_flock, file.0, LOCK_UN), set(&file, F_OFD_SETLKW, F_WRLCK, 8, 8)], [Ok(0); 2]);
            count(8);
            expect!(set(&file, F_OFD_SETLK, F_UNLCK, 0, 0), Ok(0));
        }
    });
    expect!([counters.word(0), counters.word(8)], [ROUNDS * all.len() as u64; 2]);
}

/// Whichever of the two comes to wait last is refused, and lets the other in.
fn a_deadlock_is_refused() {
    let _scratch = Scratch::new();
    let file = Open::with("file", b"");
    let cross = |wanted: i64| {
        let answer = set(&file, F_SETLKW, F_WRLCK, wanted, 1);
        _ = set(&file, F_SETLK, F_UNLCK, 0, 0);
        answer.err().unwrap_or(0)
    };
    expect!(set(&file, F_SETLK, F_WRLCK, 0, 1), Ok(0));
    let id = call!(SYS_fork).expect("fork");
    if id == 0 {
        _ = set(&file, F_SETLK, F_WRLCK, 1, 1);
        tutti_usr::sys::exit(cross(0));
    }
    cores::yield_until(|| holder(&file, 1).0 == F_WRLCK);
    let own = cross(1);
    expect!(child::wait(id as i32), End::Exited(EDEADLK - own));
}

fn proc_lists_them() {
    let (_scratch, file) = (Scratch::new(), Open::with("file", b""));
    expect!([set(&file, F_SETLK, F_WRLCK, 5, 3), call!(SYS_flock, file.0, LOCK_SH)], [Ok(0); 2]);
    let (all, status) = (std::fs::read_to_string("/proc/locks").unwrap(), file.status());
    let subject = format!("{} 00:{:02x}:{}", std::process::id(), minor(status.st_dev), status.st_ino);
    let lines = [
        format!(": POSIX  ADVISORY  WRITE {subject} 5 7\n"),
        format!(": FLOCK  ADVISORY  READ {subject} 0 EOF\n"),
    ];
    expect!(lines.map(|line| all.contains(&line)), [true; 2]);
}
