//! System V objects and POSIX message queues. Each case removes what it makes, and uses no key or name of another's.

use super::common::*;
use libc::*;
use std::ffi::CString;
use tutti_usr::cases::Case;
use tutti_usr::memory::{PAGE, peek, poke, protect};
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![
    segments,
    a_removed_segment_lasts_while_attached,
    semaphores,
    a_waiter_sees_a_value_that_does_not_last,
    an_undo_list_can_be_shared,
    messages,
    queues,
    a_queue_sends_a_cookie_back
];

fn segment_status(id: usize) -> Result<shmid_ds, i32> {
    // SAFETY: it is all numbers.
    let mut status: shmid_ds = unsafe { std::mem::zeroed() };
    call!(SYS_shmctl, id, IPC_STAT, &mut status).map(|_| status)
}

fn attachments(id: usize) -> Result<u64, i32> {
    segment_status(id).map(|status| status.shm_nattch)
}

fn segments() {
    let key = 0x7500_0000 | tid();
    expect!(call!(SYS_shmget, key, PAGE, 0), Err(ENOENT));
    expect!(call!(SYS_shmget, IPC_PRIVATE, 0, 0o600), Err(EINVAL));
    let Ok(id) = call!(SYS_shmget, key, PAGE + 1, IPC_CREAT | IPC_EXCL | 0o600) else { return check!(false) };
    expect!(call!(SYS_shmget, key, 1, 0), Ok(id));
    expect!(call!(SYS_shmget, key, 2 * PAGE, 0), Err(EINVAL));
    expect!(call!(SYS_shmget, key, 1, IPC_CREAT | IPC_EXCL), Err(EEXIST));
    let [first, second] = [0, SHM_RDONLY].map(|flags| call!(SYS_shmat, id, 0, flags).unwrap());
    in_child(|| {
        expect!(attachments(id), Ok(4));
        poke(first + PAGE, 42);
    });
    expect!((peek(second + PAGE), attachments(id)), (42, Ok(2)));
    expect!(protect(second, PAGE, PROT_READ | PROT_WRITE), Err(EACCES));
    expect!([first, first + 1].map(|address| call!(SYS_shmat, id, address, 0)), [Err(EINVAL); 2]);
    expect!(call!(SYS_shmat, id, first + 1, SHM_RND | SHM_REMAP), Ok(first));
    expect!(
        [first + PAGE, first, first, second].map(|at| call!(SYS_shmdt, at)),
        [Err(EINVAL), Ok(0), Err(EINVAL), Ok(0)]
    );
    expect!(segment_status(id).map(|status| (status.shm_segsz, status.shm_nattch)), Ok((PAGE + 1, 0)));
    expect!((call!(SYS_shmctl, id, IPC_RMID, 0), attachments(id)), (Ok(0), Err(EINVAL)));
}

fn a_removed_segment_lasts_while_attached() {
    let id = call!(SYS_shmget, IPC_PRIVATE, PAGE, 0o600).unwrap();
    let start = call!(SYS_shmat, id, 0, 0).unwrap();
    expect!(call!(SYS_shmctl, id, IPC_RMID, 0), Ok(0));
    expect!(segment_status(id).map(|status| status.shm_perm.mode), Ok(0o1600));
    let sleeper = start_child(|| {
        expect!(call!(SYS_futex, call!(SYS_shmat, id, 0, 0).unwrap(), FUTEX_WAIT, 0, 0), Ok(0))
    });
    sleep_until(|| call!(SYS_futex, start, FUTEX_WAKE, 1) == Ok(1));
    finish_child(sleeper);
    expect!((call!(SYS_shmdt, start), attachments(id)), (Ok(0), Err(EINVAL)));
}

fn semaphores() {
    let id = call!(SYS_semget, IPC_PRIVATE, 2, 0o600).unwrap();
    let operate = |operations: &[[i16; 3]]| call!(SYS_semop, id, operations, operations.len());
    let ask = |index: i32, what: i32| call!(SYS_semctl, id, index, what, 0);
    let (no_wait, undo) = (IPC_NOWAIT as i16, SEM_UNDO as i16);
    expect!(call!(SYS_semctl, id, 0, SETALL, &[1u16, 0]), Ok(0));
    expect!((operate(&[[0, -1, 0], [1, -1, no_wait]]), ask(0, GETVAL)), (Err(EAGAIN), Ok(1)));
    expect!([operate(&[[2, 1, 0]]), operate(&[[0, i16::MAX, 0]])], [Err(EFBIG), Err(ERANGE)]);
    expect!(call!(SYS_semtimedop, id, &[0i16; 3], 1, &span(MILLISECOND)), Err(EAGAIN));
    let taker = start_child(|| expect!(operate(&[[1, -2, undo]]), Ok(0)));
    sleep_until(|| ask(1, GETNCNT) == Ok(1));
    expect!(operate(&[[1, 3, 0]]), Ok(0));
    finish_child(taker);
    expect!([GETVAL, GETNCNT, GETPID].map(|what| ask(1, what)), [Ok(3), Ok(0), Ok(taker as usize)]);
    let waiter = start_child(|| expect!(operate(&[[0, 0, 0]]), Err(EIDRM)));
    sleep_until(|| ask(0, GETZCNT) == Ok(1));
    expect!([IPC_RMID, GETVAL].map(|what| ask(0, what)), [Ok(0), Err(EINVAL)]);
    finish_child(waiter);
}

fn a_waiter_sees_a_value_that_does_not_last() {
    let id = call!(SYS_semget, IPC_PRIVATE, 1, 0o600).unwrap();
    let change = |by: i16| expect!(call!(SYS_semop, id, &[0, by, 0], 1), Ok(0));
    change(1);
    let waiter = start_child(|| change(0));
    sleep_until(|| call!(SYS_semctl, id, 0, GETZCNT, 0) == Ok(1));
    change(-1);
    change(1);
    expect!([GETZCNT, IPC_RMID].map(|what| call!(SYS_semctl, id, 0, what, 0)), [Ok(0); 2]);
    finish_child(waiter);
}

fn an_undo_list_can_be_shared() {
    let id = call!(SYS_semget, IPC_PRIVATE, 1, 0o600).unwrap();
    let value = || call!(SYS_semctl, id, 0, GETVAL, 0);
    in_child(|| {
        let child = call!(SYS_clone, CLONE_SYSVSEM | SIGCHLD, 0, 0, 0, 0).unwrap();
        if child == 0 {
            _ = call!(SYS_semop, id, &[0, 5, SEM_UNDO as i16], 1);
            tutti_usr::sys::exit(0);
        }
        finish_child(child as i32);
        expect!(value(), Ok(5));
    });
    expect!((value(), call!(SYS_semctl, id, 0, IPC_RMID, 0)), (Ok(0), Ok(0)));
}

fn messages() {
    let id = call!(SYS_msgget, IPC_PRIVATE, 0o600).unwrap();
    let send = |kind: i64, value: i64| call!(SYS_msgsnd, id, &[kind, value], 8, 0);
    let receive = |kind: i64, room: i32, flags: i32| {
        let mut message = [0i64; 2];
        call!(SYS_msgrcv, id, &mut message, room, kind, flags).map(|_| message)
    };
    expect!([send(5, 50), send(3, 30), send(9, 0x190), send(0, 0)], [Ok(0), Ok(0), Ok(0), Err(EINVAL)]);
    expect!([receive(-5, 8, 0), receive(4, 8, IPC_NOWAIT)], [Ok([3, 30]), Err(ENOMSG)]);
    expect!(
        [receive(9, 1, 0), receive(9, 1, MSG_NOERROR), receive(0, 8, 0)],
        [Err(E2BIG), Ok([9, 0x90]), Ok([5, 50])]
    );
    // It sends more than the queue holds.
    let sender =
        start_child(|| (0..8).for_each(|_| expect!(call!(SYS_msgsnd, id, &[1i64; 513], 4096, 0), Ok(0))));
    (0..8).for_each(|_| expect!(receive(1, 8, MSG_NOERROR), Ok([1, 1])));
    finish_child(sender);
    expect!((call!(SYS_msgctl, id, IPC_RMID, 0), send(1, 1)), (Ok(0), Err(EINVAL)));
}

fn queues() {
    let name = CString::new(format!("tutti-conform-{}", tid())).unwrap();
    let open = |flags: i32| call!(SYS_mq_open, name.as_c_str(), flags, 0o600, &[0i64, 2, 8, 0, 0, 0, 0, 0]);
    expect!(open(O_RDWR), Err(ENOENT));
    let (queue, reader) = (open(O_RDWR | O_CREAT | O_EXCL).unwrap(), open(O_RDONLY | O_NONBLOCK).unwrap());
    expect!([(); 2].map(|()| call!(SYS_mq_unlink, name.as_c_str())), [Ok(0), Err(ENOENT)]);
    let send = |queue: usize, value: u64, priority: u32| {
        call!(SYS_mq_timedsend, queue, &value, 8, priority, &span(1))
    };
    let receive = |queue: usize| {
        let (mut value, mut priority) = (0u64, 0u32);
        call!(SYS_mq_timedreceive, queue, &mut value, 8, &mut priority, 0).map(|_| (value, priority))
    };
    expect!((receive(reader), send(reader, 1, 1)), (Err(EAGAIN), Err(EBADF)));
    expect!([1, 2, 3].map(|number| send(queue, number.into(), number)), [Ok(0), Ok(0), Err(ETIMEDOUT)]);
    expect!([receive(queue), receive(reader)], [Ok((2, 2)), Ok((1, 1))]);
    let listener = start_child(|| {
        block(SIGUSR1);
        let mut event = [0; 16];
        event[..4].copy_from_slice(&[7, 0, SIGUSR1, SIGEV_SIGNAL]);
        expect!([(); 2].map(|()| call!(SYS_mq_notify, queue, &event)), [Ok(0), Err(EBUSY)]);
        expect!(send(queue, 4, 0), Ok(0));
        expect!(take_signal(SIGUSR1, HOUR).map(|info| [info[2], info[6]]), Ok([SI_MESGQ, 7]));
    });
    finish_child(listener);
    let receiver = start_child(|| expect!([(); 2].map(|()| receive(queue)), [Ok((4, 0)), Ok((5, 0))]));
    expect!(send(queue, 5, 0), Ok(0));
    finish_child(receiver);
    expect!([queue, reader].map(|file| call!(SYS_close, file)), [Ok(0); 2]);
}

/// This is how the C library does `SIGEV_THREAD`.
fn a_queue_sends_a_cookie_back() {
    let name = CString::new(format!("tutti-conform-{}", tid())).unwrap();
    let queue = call!(SYS_mq_open, name.as_c_str(), O_RDWR | O_CREAT, 0o600, 0).unwrap();
    expect!(call!(SYS_mq_unlink, name.as_c_str()), Ok(0));
    let (socket, cookie) = (call!(SYS_socket, AF_NETLINK, SOCK_RAW, 0).unwrap(), [7u8; 32]);
    let event = [cookie.as_ptr().addr(), socket | (SIGEV_THREAD as usize) << 32, 0, 0, 0, 0, 0, 0];
    let read = |file: usize| {
        let mut bytes = [0u8; 80];
        call!(SYS_read, file, &mut bytes, 80).map(|length| bytes[..length].to_vec())
    };
    let news = || read(socket).map(|bytes| (bytes.len(), bytes[0], bytes[31]));
    expect!([call!(SYS_mq_notify, queue, &event), call!(SYS_mq_notify, queue, 0)], [Ok(0); 2]);
    expect!(news(), Ok((32, 7, 2)));
    expect!(
        [call!(SYS_mq_notify, queue, &event), call!(SYS_mq_timedsend, queue, &0u64, 8, 0, 0)],
        [Ok(0); 2]
    );
    expect!(news(), Ok((32, 7, 1)));
    check!(read(queue).is_ok_and(|line| line.starts_with(b"QSIZE:8 ")));
    expect!([queue, socket].map(|file| call!(SYS_close, file)), [Ok(0); 2]);
}
