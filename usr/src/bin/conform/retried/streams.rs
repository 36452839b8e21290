//! Pipes, terminals, and the calls that wait for them.

use super::*;
use crate::io::tools::*;
use tutti_usr::cases::Case;
use tutti_usr::sys::Word;
use tutti_usr::{attempt, cases};

pub const CASES: &[Case] = cases![pipes, named_pipes, terminals, polling, epolls, timer_files];

fn pipes() {
    play(|it| {
        let mut ends = [0; 2];
        expect!(attempt!(it, SYS_pipe2, &mut ends, 0), Ok(0));
        let ([reader, writer], [copy, to_copy]) = (ends.map(Fd), new_pipe(0));
        let file = Fd::from(call!(SYS_memfd_create, c"", 0)).expect("memfd_create");
        expect!(attempt!(it, SYS_fcntl, writer.0, F_SETPIPE_SZ, 1 << 17), Ok(1 << 17));
        expect!(attempt!(it, SYS_write, writer.0, b"ab", 2), Ok(2));
        expect!(attempt!(it, SYS_tee, reader.0, to_copy.0, 2, 0), Ok(2));
        expect!(attempt!(it, SYS_splice, reader.0, 0, file.0, 0, 2, 0), Ok(2));
        expect!(attempt!(it, SYS_splice, file.0, &mut 1u64, writer.0, 0, 1, 0), Ok(1));
        expect!(attempt!(it, SYS_splice, reader.0, 0, to_copy.0, 0, 1, 0), Ok(1));
        expect!(attempt!(it, SYS_vmsplice, to_copy.0, &[b"c".word(), 1], 1, 0), Ok(1));
        expect!(copy.text(), "abbc");
        let [last, to_last] = new_pipe(0);
        expect!(
            (to_copy.write("d"), attempt!(it, SYS_splice, copy.0, 0, to_last.0, 0, 1, 0)),
            (Ok(1), Ok(1))
        );
        expect!(last.text(), "d");
        become_impatient();
        expect!(attempt!(it, SYS_read, reader.0, &mut 0u8, 1), Err(EINTR));
        expect!(attempt!(it, SYS_splice, reader.0, 0, file.0, 0, 1, 0), Err(EINTR));
    });
}

fn named_pipes() {
    play(|it| {
        let scratch = Scratch::new();
        let path = c_string(&scratch.node("pipe", S_IFIFO, 0).expect("mknod"));
        become_impatient();
        expect!(attempt!(it, SYS_open, &*path, O_RDONLY), Err(EINTR));
        expect!(attempt!(it, SYS_open, &*path, O_WRONLY | O_NONBLOCK), Err(ENXIO));
        let both = Fd::from(attempt!(it, SYS_open, &*path, O_RDWR)).expect("open");
        expect!((both.write("x"), both.text()), (Ok(1), "x".to_owned()));
    });
}

fn terminals() {
    play(|it| {
        let master = Fd::from(attempt!(it, SYS_open, c"/dev/ptmx", O_RDWR)).expect("open");
        expect!(master.tell(TIOCSPTLCK, 0), Ok(0));
        let path = c_string(&format!("/dev/pts/{}", master.ask(TIOCGPTN).expect("its number")));
        let slave = Fd::from(attempt!(it, SYS_open, &*path, O_RDWR | O_NOCTTY)).expect("open");
        expect!(attempt!(it, SYS_write, master.0, b"a\n", 2), Ok(2));
        expect!((slave.text(), master.text()), ("a\n".to_owned(), "a\r\n".to_owned()));
        expect!(attempt!(it, SYS_write, slave.0, b"b", 1), Ok(1));
        expect!(master.text(), "b");
    });
}

fn polling() {
    play(|it| {
        let event = Fd::from(attempt!(it, SYS_eventfd2, 0, 0)).expect("eventfd2");
        let mut many = [pollfd { fd: event.0, events: POLLIN, revents: 0 }; 100];
        expect!(attempt!(it, SYS_poll, &mut many, 100, 1), Ok(0));
        (100..200).for_each(|number| expect!(call!(SYS_dup2, event.0, number), Ok(number)));
        let set = [0, 0, u64::MAX, 0];
        expect!(attempt!(it, SYS_select, 200, &mut { set }, 0, 0, &mut [0u64, 1000]), Ok(0));
        expect!(attempt!(it, SYS_select, 200, 0, &mut { set }, 0, 0), Ok(64));
    });
}

fn epolls() {
    play(|it| {
        let [outer, inner] = [(); 2].map(|()| Fd::from(attempt!(it, SYS_epoll_create1, 0)).expect("epoll"));
        let (event, mut found) = (new_eventfd(0, 0), [0; 6]);
        expect!(attempt!(it, SYS_epoll_ctl, inner.0, EPOLL_CTL_ADD, event.0, &[EPOLLIN, 7, 0]), Ok(0));
        expect!(attempt!(it, SYS_epoll_ctl, outer.0, EPOLL_CTL_ADD, inner.0, &[EPOLLIN, 8, 0]), Ok(0));
        let top = Fd::from(call!(SYS_epoll_create1, 0)).expect("epoll");
        expect!(attempt!(it, SYS_epoll_ctl, top.0, EPOLL_CTL_ADD, outer.0, &[EPOLLIN, 0, 0]), Ok(0));
        expect!(attempt!(it, SYS_epoll_ctl, inner.0, EPOLL_CTL_MOD, event.0, &[EPOLLIN, 9, 0]), Ok(0));
        expect!(attempt!(it, SYS_epoll_wait, outer.0, &mut found, 2, 1), Ok(0));
        expect!(attempt!(it, SYS_write, event.0, &1u64, 8), Ok(8));
        for (epoll, value) in [(&outer, 8), (&inner, 9)] {
            expect!((attempt!(it, SYS_epoll_wait, epoll.0, &mut found, 2, 0), found[1]), (Ok(1), value));
        }
    });
}

fn timer_files() {
    play(|it| {
        let (timer, mut count) =
            (Fd::from(attempt!(it, SYS_timerfd_create, CLOCK_REALTIME, 0)).expect("timer"), 0u64);
        expect!(attempt!(it, SYS_timerfd_settime, timer.0, 0, &[0u64, 0, 0, 1_000_000], 0), Ok(0));
        expect!((attempt!(it, SYS_read, timer.0, &mut count, 8), count), (Ok(8), 1));
    });
}
