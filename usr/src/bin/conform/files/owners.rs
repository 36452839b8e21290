//! The signals that open files send: for readiness, urgent data, changes in a folder, and leases.

use super::scratch::*;
use crate::io::tools::{Fd, block_signals, in_child, new_eventfd, new_pipe, open_path, signal_set};
use libc::*;
use std::net::{TcpListener, TcpStream};
use std::os::fd::IntoRawFd;
use tutti_usr::cases::Case;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![
    owners_are_kept,
    a_pipe_signals_its_reader,
    urgent_data_is_signalled,
    a_folder_signals_changes,
    leases_need_the_file_to_themselves,
    an_opener_waits_for_the_lease,
];

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
const F_SETOWN_EX: i32 = 15;
const F_GETOWN_EX: i32 = 16;
const CHOSEN: i32 = 40;
/// `POLL_IN` and `POLL_MSG`.
const INPUT: i32 = 1;
const MESSAGE: i32 = 3;

fn with_signals_blocked(work: impl FnOnce()) {
    in_child(|| {
        block_signals(&[SIGIO, SIGURG, CHOSEN]);
        work();
    });
}

/// The number, the code and the descriptor of the next signal, if it comes within so many seconds.
fn signal_within(seconds: i64) -> Option<[i32; 3]> {
    let mut info = [0i32; 32];
    call!(SYS_rt_sigtimedwait, &signal_set(&[SIGIO, SIGURG, CHOSEN]), &mut info, &[seconds, 0], 8).ok()?;
    Some([info[0], info[2], info[6]])
}

/// What the calls so far have sent.
pub fn signals() -> Vec<[i32; 3]> {
    std::iter::from_fn(|| signal_within(0)).collect()
}

fn owners_are_kept() {
    let ([file, _], own, group) =
        (new_pipe(0), std::process::id() as i32, call!(SYS_getpgrp).unwrap() as i32);
    let owner = || {
        let mut owner = [9; 2];
        file.fcntl(F_GETOWN_EX, &mut owner).map(|_| owner)
    };
    expect!((file.fcntl(F_GETOWN, 0), file.fcntl(F_SETOWN, own), owner()), (Ok(0), Ok(0), Ok([1, own])));
    expect!((file.fcntl(F_SETOWN_EX, &[0, own]), file.fcntl(F_GETOWN, 0)), (Ok(0), Ok(own as usize)));
    expect!((file.fcntl(F_SETOWN, -group), owner().map(|it| it[1])), (Ok(0), Ok(group)));
    expect!([file.fcntl(F_SETOWN, i32::MAX), file.fcntl(F_SETOWN_EX, &[3, own])], [Err(ESRCH), Err(EINVAL)]);
    expect!([65, 9].map(|signal| file.fcntl(F_SETSIG, signal)), [Err(EINVAL), Ok(0)]);
    expect!([file.fcntl(F_GETSIG, 0), new_eventfd(0, 0).tell(FIOASYNC, 1)], [Ok(9), Err(ENOTTY)]);
}

fn a_pipe_signals_its_reader() {
    with_signals_blocked(|| {
        let [reader, writer] = new_pipe(0);
        expect!(reader.fcntl(F_SETOWN, std::process::id()), Ok(0));
        writer.send("unheard");
        expect!((reader.fcntl(F_SETFL, O_ASYNC), signals()), (Ok(0), vec![]));
        writer.send("plain");
        expect!((signals(), reader.fcntl(F_SETSIG, CHOSEN)), (vec![[SIGIO, SI_KERNEL, 0]], Ok(0)));
        ["one", "two"].iter().for_each(|text| writer.send(text));
        expect!((signals(), reader.tell(FIOASYNC, 0)), (vec![[CHOSEN, INPUT, reader.0]; 2], Ok(0)));
        writer.send("unheard");
        expect!((signals(), reader.tell(FIOASYNC, 1)), (vec![], Ok(0)));
        drop(writer);
        expect!(signals(), [[CHOSEN, INPUT, reader.0]]);
    });
}

fn urgent_data_is_signalled() {
    with_signals_blocked(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Fd(TcpStream::connect(listener.local_addr().unwrap()).unwrap().into_raw_fd());
        let server = Fd(listener.accept().unwrap().0.into_raw_fd());
        expect!(server.fcntl(F_SETOWN, std::process::id()), Ok(0));
        expect!(call!(SYS_sendto, client.0, b"!", 1, MSG_OOB, 0, 0), Ok(1));
        expect!((signal_within(60), server.fcntl(F_SETFL, O_ASYNC)), (Some([SIGURG, SI_KERNEL, 0]), Ok(0)));
        client.send("ordinary");
        expect!(signal_within(60), Some([SIGIO, SI_KERNEL, 0]));
    });
}

fn a_folder_signals_changes() {
    const CREATE: u32 = 4;
    const RENAME: u32 = 0x10;
    const MULTISHOT: u32 = 1 << 31;
    let _scratch = Scratch::new();
    with_signals_blocked(|| {
        let folder = open_path(".", O_RDONLY).unwrap();
        let once = [CHOSEN, MESSAGE, folder.0];
        expect!([folder.fcntl(F_SETSIG, CHOSEN), folder.fcntl(F_NOTIFY, CREATE)], [Ok(0); 2]);
        expect!(([on(SYS_mkdir, "a"), on(SYS_mkdir, "b")], signals()), ([Ok(0); 2], vec![once]));
        expect!(folder.fcntl(F_NOTIFY, RENAME | MULTISHOT), Ok(0));
        expect!([["a", "c"], ["c", "d"], ["d", "b/d"]].map(|[old, new]| move_name(old, new, 0)), [Ok(0); 3]);
        expect!((signals(), folder.fcntl(F_NOTIFY, 0)), (vec![once; 2], Ok(0)));
        expect!((move_name("b", "e", 0), signals()), (Ok(0), vec![]));
        expect!(new_pipe(0)[0].fcntl(F_NOTIFY, CREATE), Err(ENOTDIR));
    });
}

fn leases_need_the_file_to_themselves() {
    let (_scratch, writer) = (Scratch::new(), Open::with("file", b""));
    let [first, second] = [0; 2].map(|_| open_path("file", O_RDONLY).unwrap());
    let take = |file: &Fd| [F_WRLCK, F_RDLCK].map(|kind| file.fcntl(F_SETLEASE, kind));
    expect!((take(&first), first.fcntl(F_SETLEASE, F_UNLCK)), ([Err(EAGAIN); 2], Err(EAGAIN)));
    drop(writer);
    expect!([&first, &second].map(take), [[Err(EAGAIN), Ok(0)]; 2]);
    drop(second);
    expect!([first.fcntl(F_SETLEASE, F_WRLCK), first.fcntl(F_GETLEASE, 0)], [Ok(0), Ok(F_WRLCK as usize)]);
    drop(first);
    expect!(refusal("file", O_RDWR | O_NONBLOCK), None);
}

fn an_opener_waits_for_the_lease() {
    let _scratch = Scratch::new();
    Open::with("file", b"contents");
    with_signals_blocked(|| {
        let holder = open_path("file", O_RDONLY).unwrap();
        expect!(holder.fcntl(F_SETLEASE, F_WRLCK), Ok(0));
        expect!((refusal("file", O_NONBLOCK), signals()), (Some(EAGAIN), vec![[SIGIO, SI_KERNEL, 0]]));
        expect!(
            [holder.fcntl(F_GETLEASE, 0), holder.fcntl(F_SETLEASE, F_RDLCK)],
            [Ok(F_RDLCK as usize), Ok(0)]
        );
        expect!(refusal("file", O_NONBLOCK), None);
        let writer = std::thread::spawn(|| refusal("file", O_WRONLY | O_TRUNC));
        check!(signal_within(60).is_some() && !writer.is_finished() && holder.status().st_size == 8);
        expect!(
            [holder.fcntl(F_GETLEASE, 0), holder.fcntl(F_SETLEASE, F_RDLCK)],
            [Ok(F_UNLCK as usize), Err(EAGAIN)]
        );
        expect!((holder.fcntl(F_SETLEASE, F_UNLCK), writer.join().unwrap()), (Ok(0), None));
        expect!(holder.status().st_size, 0);
    });
}
