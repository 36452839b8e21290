//! Calls on descriptors, pipes and terminals, and those that wait for them.

use super::Subject;
use super::files::POSITION;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;

const MILLISECONDS: Kind = OneOf(&[0, 0, 0, 1]);
const POLLED: Kind = Array(&[Packed(&[STREAM, Flags(0, &[1, 1, 2, 4, 0x2000])])]);
const SELECTED: Kind = Either(&[NULL, Struct(&[Flags(0, &[1, 2, 4, 8, 16, 32, 64, 128, 256]), NULL])]);
const EVENT: Kind = Struct(&[
    Flags(EPOLLIN, &[EPOLLOUT, EPOLLOUT, EPOLLRDHUP, EPOLLET, EPOLLET, EPOLLONESHOT, EPOLLEXCLUSIVE]),
    Wild,
]);
const PIPE: Kind = Made(Pipe);
const SPLICING: Kind = Flags(SPLICE_F_NONBLOCK as i32, &[1, 4, 8]);
/// The flags for input, output, control and the line, and the special characters.
const SETTINGS: Kind = Struct(&[Wild, Wild, Either(&[Wild, NULL]), Wild, Wild, Wild]);
/// From `TCGETS` to `TIOCGSID`, `FIONCLEX` and its neighbours, and those with a size in their number.
const REQUEST: Kind = Either(&[
    Between(0x5401, 0x5429),
    Between(0x5401, 0x5429),
    OneOf(&[0x5450, 0x5451, 0x5452, 0x5460, 0x8004_5430u32 as i32, 0x4004_5436, 0x402c_542b, 0x8901, 0x8903]),
]);
const IO_PGETEVENTS: i64 = 333;
/// An `iocb`.
const TRANSFER: Kind = Struct(&[
    Wild,
    NULL,
    Packed(&[OneOf(&[0, 0, 1, 1, 2, 5, 7, 8]), Either(&[STREAM, Made(File)])]),
    Either(&[Pointer, Pointer, VECTORS]),
    Either(&[Bytes, FEW]),
    FEW,
    NULL,
    Either(&[NULL, Packed(&[Below(2), Made(Events)])]),
]);

pub const CALLS: Subject = &[
    (1, &[SYS_pipe], &[Fills(Pipe)]),
    (3, &[SYS_pipe2], &[Fills(Pipe), Flags(O_NONBLOCK, &[O_CLOEXEC, O_DIRECT])]),
    (1, &[SYS_eventfd], &[FEW, Gives(Events)]),
    (2, &[SYS_eventfd2], &[FEW, Flags(EFD_NONBLOCK, &[EFD_SEMAPHORE]), Gives(Events)]),
    (
        1,
        &[SYS_open],
        &[Text(&[c"/dev/ptmx"]), Flags(O_RDWR | O_NONBLOCK, &[O_NOCTTY]), NULL, Gives(Terminal)],
    ),
    (
        1,
        &[SYS_open],
        &[Text(&[c"/dev/pts/0", c"/dev/pts/1", c"/dev/tty"]), OneOf(&[O_RDWR]), NULL, Gives(Terminal)],
    ),
    // These unlock a terminal's other end, and open it.
    (4, &[SYS_ioctl], &[Made(Terminal), OneOf(&[0x4004_5431]), Struct(&[NULL])]),
    (3, &[SYS_ioctl], &[Made(Terminal), OneOf(&[0x5441]), OneOf(&[O_RDWR | O_NONBLOCK]), Gives(Terminal)]),
    (4, &[SYS_ioctl], &[Made(Terminal), Between(0x5402, 0x5404), SETTINGS]),
    (16, &[SYS_ioctl], &[Either(&[Made(Terminal), STREAM]), REQUEST, Either(&[Pointer, FEW, Struct(&[Id])])]),
    (32, &[SYS_read, SYS_write], &[STREAM, Pointer, Bytes]),
    (8, &[SYS_read, SYS_write], &[Made(Terminal), Pointer, Bytes]),
    (12, &[SYS_readv, SYS_writev], &[STREAM, VECTORS, Size]),
    (8, &[SYS_splice], &[PIPE, NULL, STREAM, Either(&[NULL, POSITION]), Bytes, SPLICING]),
    (8, &[SYS_splice], &[STREAM, Either(&[NULL, POSITION]), PIPE, NULL, Bytes, SPLICING]),
    (6, &[SYS_tee], &[PIPE, PIPE, Bytes, SPLICING]),
    (8, &[SYS_vmsplice], &[PIPE, VECTORS, Size, SPLICING]),
    (3, &[SYS_fcntl], &[PIPE, OneOf(&[F_SETPIPE_SZ, F_GETPIPE_SZ]), Either(&[Bytes, Length])]),
    (6, &[SYS_poll], &[POLLED, Size, MILLISECONDS]),
    (4, &[SYS_ppoll], &[POLLED, Size, TIME, SIGNALS, SET_BYTES]),
    (
        8,
        &[SYS_select, SYS_pselect6],
        &[Below(70), SELECTED, SELECTED, SELECTED, TIME, Struct(&[SIGNALS, SET_BYTES])],
    ),
    (2, &[SYS_epoll_create, SYS_epoll_create1], &[OneOf(&[0, EPOLL_CLOEXEC]), Gives(Epoll)]),
    (
        24,
        &[SYS_epoll_ctl],
        &[Made(Epoll), OneOf(&[1, 1, 2, 3]), Either(&[STREAM, STREAM, Made(Epoll)]), EVENT],
    ),
    (8, &[SYS_epoll_wait, SYS_epoll_pwait], &[Made(Epoll), Pointer, FEW, MILLISECONDS, SIGNALS, SET_BYTES]),
    (3, &[SYS_epoll_pwait2], &[Made(Epoll), Pointer, FEW, TIME, SIGNALS, SET_BYTES]),
    (1, &[SYS_io_setup], &[Between(1, 9), Fills(Context)]),
    (1, &[SYS_io_destroy], &[Made(Context)]),
    (8, &[SYS_io_submit], &[Made(Context), Between(1, 2), Struct(&[TRANSFER, TRANSFER])]),
    (1, &[SYS_io_cancel], &[Made(Context), TRANSFER, Pointer]),
    (
        6,
        &[SYS_io_getevents, IO_PGETEVENTS],
        &[Made(Context), Below(2), FEW, Pointer, TIME, Struct(&[SIGNALS, SET_BYTES])],
    ),
    (2, &[SYS_dup], &[STREAM]),
    (3, &[SYS_dup2, SYS_dup3], &[STREAM, Descriptor, Flags(0, &[O_CLOEXEC])]),
    (4, &[SYS_fcntl], &[STREAM, OneOf(&[F_DUPFD, F_DUPFD_CLOEXEC, F_GETFD, F_SETFD, F_GETFL]), Below(300)]),
    (
        4,
        &[SYS_fcntl],
        &[STREAM, OneOf(&[F_SETFL]), Flags(O_NONBLOCK, &[O_APPEND, O_ASYNC, O_ASYNC, O_DIRECT])],
    ),
    // The owner that gets a file's signals, and which signal that is.
    (3, &[SYS_fcntl], &[STREAM, OneOf(&[F_SETOWN, F_GETOWN]), Id]),
    (2, &[SYS_fcntl], &[STREAM, OneOf(&[15, 16, 17]), Struct(&[Packed(&[Below(3), Id])])]),
    (2, &[SYS_fcntl], &[STREAM, OneOf(&[10, 11]), Signal]),
    (10, &[SYS_close], &[Either(&[STREAM, STREAM, Made(Epoll)])]),
    (1, &[SYS_close_range], &[Between(8, 40), Between(16, 300), OneOf(&[0, 2, 4, 6])]),
];
