//! Calls on the objects that processes share by key or by name.

use super::Subject;
use super::scheduling::NOTICE;
use crate::kinds::{Kind::*, Pool::*, *};
use crate::litter::QUEUES;
use libc::*;

const CREATE: Kind = Flags(IPC_CREAT | 0o600, &[IPC_EXCL, 0o66]);
/// Removing is rare.
const COMMAND: Kind = Either(&[FEW, Between(1, 3), Between(11, 20), Between(11, 20)]);
/// A key, owners and a mode, and the rest of what `IPC_SET` takes or `IPC_STAT` gives.
const STATUS: Kind = Either(&[
    Pointer,
    Struct(&[
        Packed(&[NULL, Below(2)]),
        NULL,
        Packed(&[NULL, Below(512)]),
        FEW,
        FEW,
        FEW,
        FEW,
        FEW,
        FEW,
        FEW,
        FEW,
        Bytes,
    ]),
]);
/// An operation has three halves of a word, so this is four of them.
const OPERATIONS: Kind = Struct(&[
    Packed(&[WHICH, CHANGE, HOW, WHICH]),
    Packed(&[CHANGE, HOW, WHICH, CHANGE]),
    Packed(&[HOW, WHICH, CHANGE, HOW]),
]);
const WHICH: Kind = Below(2);
const CHANGE: Kind = OneOf(&[-1, 0, 1, 1, 2, 32767]);
const HOW: Kind = OneOf(&[0, IPC_NOWAIT, IPC_NOWAIT, IPC_NOWAIT | 0x1000, 0x1000]);
const RECEIVING: Kind = Flags(IPC_NOWAIT, &[MSG_NOERROR, MSG_NOERROR, MSG_EXCEPT, MSG_COPY]);
const QUEUE: Kind = Made(Queue);
const SIZES: Kind =
    Either(&[NULL, Struct(&[OneOf(&[0, O_NONBLOCK]), Between(1, 10), Bytes, NULL, NULL, NULL, NULL, NULL])]);

pub const CALLS: Subject = &[
    (2, &[SYS_shmget], &[FEW, Length, CREATE, Gives(Segment)]),
    (
        4,
        &[SYS_shmat],
        &[
            Made(Segment),
            Either(&[Address, NULL]),
            Flags(0, &[SHM_RDONLY, SHM_RND, SHM_REMAP]),
            Gives(Mapping),
        ],
    ),
    (3, &[SYS_shmdt], &[Address]),
    (1, &[SYS_shmctl], &[Made(Segment), COMMAND, STATUS]),
    (4, &[SYS_semget], &[FEW, Between(1, 4), CREATE, Gives(Semaphores)]),
    (24, &[SYS_semop, SYS_semtimedop, SYS_semtimedop], &[Made(Semaphores), OPERATIONS, Between(1, 4), TIME]),
    (12, &[SYS_semctl], &[Made(Semaphores), WHICH, COMMAND, Either(&[STATUS, FEW])]),
    (4, &[SYS_msgget], &[FEW, CREATE, Gives(Messages)]),
    (
        16,
        &[SYS_msgsnd],
        &[Made(Messages), Struct(&[Between(1, 3)]), Bytes, OneOf(&[0, IPC_NOWAIT, IPC_NOWAIT])],
    ),
    (
        16,
        &[SYS_msgrcv],
        &[Made(Messages), Pointer, Bytes, OneOf(&[-2, 0, 0, 1, 2]), Either(&[RECEIVING, RECEIVING, NULL])],
    ),
    (8, &[SYS_msgctl], &[Made(Messages), COMMAND, STATUS]),
    (
        4,
        &[SYS_mq_open],
        &[Text(QUEUES), Flags(O_RDWR | O_CREAT, &[O_EXCL, O_NONBLOCK]), Below(512), SIZES, Gives(Queue)],
    ),
    (2, &[SYS_mq_unlink], &[Text(QUEUES)]),
    (16, &[SYS_mq_timedsend], &[QUEUE, Pointer, Bytes, FEW, TIME]),
    (16, &[SYS_mq_timedreceive], &[QUEUE, Pointer, OneOf(&[8192]), OPTIONAL, TIME]),
    (6, &[SYS_mq_notify], &[QUEUE, NOTICE]),
    (4, &[SYS_mq_getsetattr], &[QUEUE, SIZES, OPTIONAL]),
    (4, &[SYS_close], &[QUEUE]),
];
