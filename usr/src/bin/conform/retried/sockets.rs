//! Sockets that wait, and messages with more than data.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::socket::*;
use tutti_usr::sys::Word;
use tutti_usr::{attempt, cases};

pub const CASES: &[Case] = cases![full_backlogs, full_mailboxes, credentials, waiting_for_several];

fn full_backlogs() {
    for address in [unix(""), inet("127.0.0.1:0")] {
        play(|it| {
            let listener = Socket::listening(SOCK_STREAM, &address, 0).expect("listen");
            let name = listener.name().expect("getsockname");
            let [first, second] =
                [(); 2].map(|()| Socket::new(address[0].into(), SOCK_STREAM).expect("socket"));
            become_impatient();
            expect!(attempt!(it, SYS_accept, listener.0, 0, 0), Err(EINTR));
            expect!(first.connect(&name), Ok(0));
            expect!(attempt!(it, SYS_connect, second.0, &name[..], name.len()), Err(EINTR));
            let accepted = Socket(attempt!(it, SYS_accept, listener.0, 0, 0).expect("accept") as i32);
            expect!((first.send(b"x", 0), accepted.receive(1, 0)), (Ok(1), Ok(b"x".to_vec())));
        });
    }
}

fn full_mailboxes() {
    play(|it| {
        let [near, far] = Socket::pair(SOCK_DGRAM).expect("socketpair");
        expect!(far.set_option(SOL_SOCKET, SO_RCVBUF, &[1]), Ok(0));
        while near.send(&[7; 2000], MSG_DONTWAIT).is_ok() {}
        expect!(attempt!(it, SYS_poll, &mut pollfd { fd: near.0, events: POLLOUT, revents: 0 }, 1, 1), Ok(0));
        become_impatient();
        expect!(attempt!(it, SYS_write, near.0, &[7u8; 2000], 2000), Err(EINTR));
    });
}

fn credentials() {
    for kind in [SOCK_STREAM, SOCK_DGRAM] {
        play(|it| {
            let [near, far] = Socket::pair(kind).expect("socketpair");
            for socket in [&near, &far] {
                expect!(attempt!(it, SYS_setsockopt, socket.0, SOL_SOCKET, SO_PASSCRED, &1, 4), Ok(0));
            }
            expect!(attempt!(it, SYS_write, near.0, b"x", 1), Ok(1));
            let (mut byte, mut control) = (0u8, [0u32; 8]);
            let vector = [(&mut byte).word(), 1];
            for flags in [MSG_PEEK, 0] {
                let mut header = [0, 0, (&vector).word(), 1, (&mut control).word(), 32, 0];
                expect!(attempt!(it, SYS_recvmsg, far.0, &mut header, flags), Ok(1));
                expect!((byte, control[4]), (b'x', std::process::id()));
            }
        });
    }
}

fn waiting_for_several() {
    play(|it| {
        let socket = Socket::bound(SOCK_DGRAM, &inet("[::1]:0")).expect("bind");
        expect!(socket.connect(&socket.name().expect("getsockname")), Ok(0));
        let mut byte = 0u8;
        let vector = [(&mut byte).word(), 1];
        let mut headers = [[0, 0, (&vector).word(), 1, 0, 0, 0, 0]; 2];
        become_impatient();
        expect!(attempt!(it, SYS_recvmmsg, socket.0, &mut headers, 2, 0, &mut [9u64, 0]), Err(EINTR));
        expect!(socket.send(b"x", 0), Ok(1));
        expect!(attempt!(it, SYS_recvmmsg, socket.0, &mut headers, 2, MSG_WAITFORONE, 0), Ok(1));
        expect!(byte, b'x');
    });
}
