//! Calls on sockets. A batch prefers one family and one type, and few addresses, which all batches share. The guest has
//! no network card, so none leads out of it.

use super::Subject;
use crate::arguments::Source;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;
use tutti_usr::call;

const SOCKET: Kind = Made(Socket);
const FAMILY: Kind = Taste(&[
    OneOf(&[AF_UNIX]),
    OneOf(&[AF_UNIX]),
    OneOf(&[AF_INET]),
    OneOf(&[AF_INET]),
    OneOf(&[AF_INET6]),
    OneOf(&[AF_INET6]),
    OneOf(&[AF_UNIX, AF_NETLINK]),
]);
const TYPE: Kind = Taste(&[
    Flags(SOCK_STREAM | SOCK_NONBLOCK, &[SOCK_CLOEXEC]),
    Flags(SOCK_DGRAM | SOCK_NONBLOCK, &[SOCK_CLOEXEC]),
    OneOf(&[SOCK_STREAM, SOCK_STREAM | SOCK_NONBLOCK, SOCK_SEQPACKET | SOCK_NONBLOCK, SOCK_DGRAM]),
]);
const PORT: Kind = OneOf(&[0, 9, 9, 10, 11]);
const ABSTRACT: Kind = Struct(&[Packed(&[OneOf(&[AF_UNIX]), OneOf(&[0x6100, 0x6200, 0x6300]), NULL, NULL])]);
const IN_FOLDER: Kind = Struct(&[Packed(&[OneOf(&[AF_UNIX]), OneOf(&[0x61, 0x62, 0x73, 0x74]), NULL, NULL])]);
const INET: Kind = Struct(&[Packed(&[OneOf(&[AF_INET]), PORT, OneOf(&[127]), OneOf(&[0x100])]), NULL]);
const ANY_INET: Kind = Struct(&[Packed(&[OneOf(&[AF_INET, AF_INET, AF_UNSPEC]), PORT, NULL, NULL]), NULL]);
/// The second half of ::, of ::1, or of 127.0.0.1 as IPv6 writes it.
const HOST: Kind = Either(&[NULL, Exactly(1 << 56), Exactly(0x0100_007f_ffff_0000)]);
const INET6: Kind = Struct(&[Packed(&[OneOf(&[AF_INET6]), PORT, NULL, NULL]), NULL, HOST, NULL]);
const NETLINK: Kind = Struct(&[OneOf(&[AF_NETLINK]), NULL]);
const NAME: Kind = Taste(&[
    ABSTRACT,
    IN_FOLDER,
    INET,
    Either(&[INET, ANY_INET]),
    INET6,
    INET6,
    Either(&[ABSTRACT, NETLINK]),
]);
const ROOM: Kind = Struct(&[OneOf(&[0, 2, 4, 16, 128, 128])]);
const FLAGS: Kind = Flags(
    MSG_DONTWAIT,
    &[
        MSG_OOB,
        MSG_PEEK,
        MSG_TRUNC,
        MSG_WAITALL,
        MSG_MORE,
        MSG_EOR,
        MSG_CMSG_CLOEXEC,
        MSG_WAITFORONE,
        MSG_ERRQUEUE,
    ],
);
const WAITING: Kind = Either(&[FLAGS, FLAGS, FLAGS, Flags(0, &[MSG_WAITALL, MSG_PEEK])]);
const LEVEL: Kind =
    OneOf(&[SOL_SOCKET, SOL_SOCKET, SOL_SOCKET, IPPROTO_IP, IPPROTO_TCP, IPPROTO_IPV6, IPPROTO_UDP]);
const OPTION: Kind = Either(&[Below(22), Below(80)]);
const PASSED: Kind = Either(&[SOCKET, SOCKET, STREAM, Descriptor]);
/// Descriptors, credentials, or what goes with a packet.
const CONTROL: Kind = Either(&[
    Struct(&[
        OneOf(&[20, 24]),
        Packed(&[OneOf(&[SOL_SOCKET]), OneOf(&[SCM_RIGHTS])]),
        Packed(&[PASSED, PASSED]),
    ]),
    Struct(&[
        OneOf(&[28]),
        Packed(&[OneOf(&[SOL_SOCKET]), OneOf(&[SCM_CREDENTIALS])]),
        Packed(&[Id, NULL]),
        NULL,
    ]),
    Struct(&[OneOf(&[20, 28, 36]), Packed(&[LEVEL, OneOf(&[1, 2, 8, 50, 52, 67])]), FEW, NULL, NULL]),
]);
const PLAIN: &[Kind] = &[NULL, NULL, VECTORS, Size, NULL, NULL, NULL, NULL];
const WITH_CONTROL: &[Kind] = &[NULL, NULL, VECTORS, Size, CONTROL, Size, NULL, NULL];
const WITH_NAME: &[Kind] =
    &[NAME, Size, VECTORS, Size, Either(&[CONTROL, NULL]), OneOf(&[0, 0, 24]), NULL, NULL];
const RECEIVED: &[Kind] =
    &[OPTIONAL, Bytes, VECTORS, Size, Pointer, OneOf(&[0, 18, 20, 24, 200, 200]), NULL, NULL];
/// A request for the interfaces or their addresses.
const ROUTING: Kind = Struct(&[
    Packed(&[OneOf(&[20, 32]), NULL, OneOf(&[18, 22, 26]), OneOf(&[1, 5, 0x301])]),
    Wild,
    Below(11),
    NULL,
]);
/// A request for reports on all processes, or for the counters of one.
const LISTENING: Kind = Struct(&[
    Packed(&[OneOf(&[40]), NULL, OneOf(&[3]), NULL]),
    NULL,
    Exactly(1 << 32 | 1),
    NULL,
    Packed(&[OneOf(&[4]), Between(1, 2)]),
]);
const COUNTERS: Kind = Struct(&[
    Packed(&[OneOf(&[28, 32]), NULL, Between(16, 32), OneOf(&[1, 5])]),
    NULL,
    Packed(&[OneOf(&[1, 3]), NULL, OneOf(&[8]), FEW]),
    Id,
]);
const INTERFACE: Kind = Struct(&[OneOf(&[0x6f6c, 0x6f6c, 200]), Pointer, FEW, NULL, NULL]);

/// A new listener, for which a new socket is waiting. Chance alone seldom gets so far.
fn awaited_listener(source: &mut Source) -> usize {
    let (family, kind) = (source.value(FAMILY), source.pick(&[SOCK_STREAM, SOCK_STREAM, SOCK_SEQPACKET]));
    let kind = if family == AF_UNIX as usize { kind } else { SOCK_STREAM } | SOCK_NONBLOCK;
    let [listener, client] = [(); 2].map(|()| call!(SYS_socket, family, kind, 0).unwrap_or(0));
    let (mut name, mut length) = ([family, 0, 0, 0], 32u32);
    _ = call!(SYS_bind, listener, &name, if family == AF_UNIX as usize { 2 } else { 28 });
    _ = call!(SYS_listen, listener, 2);
    _ = call!(SYS_getsockname, listener, &mut name, &mut length);
    _ = call!(SYS_connect, client, &name, length);
    source.keep(Socket, client);
    listener
}

pub const CALLS: Subject = &[
    (
        4,
        &[SYS_accept, SYS_accept4],
        &[With(awaited_listener), OPTIONAL, ROOM, OneOf(&[SOCK_NONBLOCK]), Gives(Socket)],
    ),
    (4, &[SYS_socket], &[FAMILY, TYPE, NULL, Gives(Socket)]),
    (1, &[SYS_socket], &[FAMILY, Below(6), OneOf(&[0, 1, 6, 17, 136]), Gives(Socket)]),
    (
        1,
        &[SYS_socket],
        &[OneOf(&[AF_NETLINK]), OneOf(&[SOCK_DGRAM | SOCK_NONBLOCK]), OneOf(&[0, 11, 16]), Gives(Socket)],
    ),
    (2, &[SYS_socketpair], &[OneOf(&[AF_UNIX]), TYPE, NULL, Fills(Socket)]),
    (12, &[SYS_bind], &[SOCKET, NAME, Size]),
    (8, &[SYS_listen], &[SOCKET, FEW]),
    (24, &[SYS_connect], &[SOCKET, NAME, Size]),
    (
        12,
        &[SYS_accept, SYS_accept4, SYS_accept4],
        &[SOCKET, OPTIONAL, ROOM, OneOf(&[SOCK_NONBLOCK]), Gives(Socket)],
    ),
    (2, &[SYS_shutdown], &[SOCKET, Below(3)]),
    (4, &[SYS_getsockname, SYS_getpeername], &[SOCKET, Pointer, ROOM]),
    (8, &[SYS_getsockopt], &[SOCKET, LEVEL, OPTION, Pointer, ROOM]),
    (
        16,
        &[SYS_setsockopt],
        &[SOCKET, LEVEL, OPTION, Struct(&[Either(&[Below(2), Bytes]), FEW]), OneOf(&[1, 4, 4, 16])],
    ),
    (16, &[SYS_sendto], &[SOCKET, Pointer, Bytes, WAITING, NULL, NULL]),
    (8, &[SYS_sendto], &[SOCKET, Pointer, Bytes, FLAGS, NAME, Size]),
    (6, &[SYS_sendto], &[SOCKET, Either(&[ROUTING, LISTENING, COUNTERS]), Size, FLAGS, NULL, NULL]),
    (
        24,
        &[SYS_sendmsg],
        &[SOCKET, Either(&[Struct(PLAIN), Struct(WITH_CONTROL), Struct(WITH_NAME)]), WAITING],
    ),
    (
        4,
        &[SYS_sendmmsg],
        &[SOCKET, Either(&[Array(PLAIN), Array(WITH_CONTROL), Array(WITH_NAME)]), Size, FLAGS],
    ),
    (12, &[SYS_recvfrom], &[SOCKET, Pointer, Bytes, WAITING, OPTIONAL, ROOM]),
    (16, &[SYS_recvmsg], &[SOCKET, Struct(RECEIVED), WAITING]),
    (4, &[SYS_recvmmsg], &[SOCKET, Array(RECEIVED), Size, WAITING, Either(&[NULL, TIME])]),
    (8, &[SYS_read, SYS_write], &[SOCKET, Pointer, Bytes]),
    (
        4,
        &[SYS_ioctl],
        &[SOCKET, Either(&[OneOf(&[0x541b, 0x5411, 0x8905]), Between(0x8910, 0x8942)]), INTERFACE],
    ),
    (10, &[SYS_close], &[Either(&[SOCKET, Descriptor])]),
];
