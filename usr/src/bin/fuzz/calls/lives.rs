//! Calls on processes, their users and limits, and the system.

use super::Subject;
use super::files::{AT, PATH};
use super::signals::{RECKLESS_ACTION, STACK};
use crate::arguments::Source;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;
use std::io::Write;
use tutti_usr::call;
use tutti_usr::sys::Word;

const THREAD: Kind = Flags(
    CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD,
    &[CLONE_SETTLS, CLONE_PARENT_SETTID, CLONE_CHILD_SETTID, CLONE_CHILD_CLEARTID, CLONE_SYSVSEM],
);
const SHARED: &[i32] =
    &[CLONE_VM, CLONE_FS, CLONE_FILES, CLONE_SIGHAND, CLONE_VFORK, CLONE_PARENT, CLONE_PIDFD, CLONE_SYSVSEM];
const CLONE_ARGUMENTS: Kind = Struct(&[
    Either(&[THREAD, Flags(0, SHARED)]),
    Pointer,
    Pointer,
    Pointer,
    OneOf(&[0, SIGCHLD]),
    NULL,
    NULL,
    Pointer,
]);
const CHILD: Kind = Either(&[Id, OneOf(&[-1])]);
const WAITING: &[i32] = &[WSTOPPED, WCONTINUED, __WALL, __WALL, __WCLONE, __WNOTHREAD];
const USER: Kind = OneOf(&[-1, 0, 0, 1, 2]);
const CAPABILITIES: Kind = Struct(&[Packed(&[OneOf(&[0x2008_0522, 0x1998_0330]), Id])]);
const ARGUMENTS: Kind =
    Struct(&[Text(&[c"fuzz"]), With(|_| c"--exit".word()), Either(&[NULL, Pointer]), NULL]);
const ENVIRONMENT: Kind = Either(&[NULL, Struct(&[Pointer, PATH, NULL])]);
const LIMITS: Kind = Struct(&[Either(&[FEW, Length]), OneOf(&[-1])]);
const NEAR_AND_FAR: &[Kind] = &[Id, VECTORS, Size, VECTORS, Size, NULL];

/// The path of the folder in /proc of one of the batch's processes, or of a file there.
fn path_in_proc(source: &mut Source) -> usize {
    let id = source.value(Id) as u32;
    let name = source.pick(&[
        "",
        "stat",
        "status",
        "maps",
        "smaps",
        "numa_maps",
        "cmdline",
        "fd",
        "task",
        "pagemap",
    ]);
    let mut path = [0u8; 48];
    _ = write!(&mut path[..], "/proc/{id}/{name}");
    source.place(&path)
}

/// The descriptor of a tiny program or a script, of which a few words may be damaged.
fn damaged_program(source: &mut Source) -> usize {
    const BASE: usize = 0x40_0000;
    let mut words = [0; 23];
    // The file's header, two segments, and code that exits.
    words[..4].copy_from_slice(&[
        0x01_0102_464c_457f,
        0,
        0x1_003e_0002 + source.random.usize(..2),
        BASE + 176,
    ]);
    words[4..8].copy_from_slice(&[64, 0, 0x38_0040 << 32, 2]);
    words[8..15].copy_from_slice(&[5 << 32 | 1, 0, BASE, 0, 184, 184, 4096]);
    words[15..22].copy_from_slice(&[6 << 32 | source.pick(&[1, 1, 3]), 8, BASE + 0x2008, 0, 100, 9000, 4096]);
    words[22] = 0x05_0f00_0000_3cb8;
    if source.random.u8(..4) == 0 {
        words[..2].copy_from_slice(
            &[*b"#!/proc/", source.pick(&[*b"self/exe", *b"self/cwd"])].map(usize::from_le_bytes),
        );
        words[2] = usize::from_le_bytes(*b" --exit\n");
    }
    for _ in 0..source.random.u8(..3) {
        words[source.random.usize(2..22)] = source.value(Either(&[Wild, Address, Bytes]));
    }
    let file = call!(SYS_memfd_create, c"program", 0).unwrap_or(0);
    _ = call!(SYS_write, file, &words, size_of_val(&words));
    file
}

pub const CALLS: Subject = &[
    (2, &[SYS_fork, SYS_fork, SYS_vfork], &[Gives(Process)]),
    (1, &[SYS_clone], &[Flags(SIGCHLD, SHARED), NULL, Pointer, Pointer, Pointer, Gives(Process)]),
    (4, &[SYS_clone], &[THREAD, Pointer, Pointer, Pointer, Pointer]),
    (2, &[SYS_clone3], &[CLONE_ARGUMENTS, Size]),
    (1, &[tutti_abi::number::SPAWN as i64], &[With(|_| "fuzz\0--exit\0".word()), OneOf(&[0, 1, 4, 11, 12])]),
    (16, &[SYS_wait4], &[CHILD, OPTIONAL, Flags(WNOHANG, WAITING), OPTIONAL]),
    (1, &[SYS_wait4], &[CHILD, OPTIONAL, Flags(0, WAITING), OPTIONAL]),
    (
        12,
        &[SYS_waitid],
        &[Below(3), Id, OPTIONAL, Flags(WEXITED | WNOHANG, &[WSTOPPED, WCONTINUED, WNOWAIT]), OPTIONAL],
    ),
    (
        4,
        &[SYS_waitid],
        &[OneOf(&[3]), Made(ProcessFile), OPTIONAL, Flags(WEXITED | WNOHANG, WAITING), OPTIONAL],
    ),
    (4, &[SYS_pidfd_open], &[Id, OneOf(&[0, O_NONBLOCK]), Gives(ProcessFile)]),
    (4, &[SYS_pidfd_getfd], &[Made(ProcessFile), Descriptor, NULL]),
    (6, &[SYS_open], &[With(path_in_proc), NULL, NULL, Gives(File)]),
    (12, &[SYS_pread64, SYS_getdents64], &[Made(File), Pointer, Bytes, FEW]),
    (12, &[SYS_close], &[Either(&[Descriptor, Made(File), Made(ProcessFile)])]),
    (8, &[SYS_process_vm_readv, SYS_process_vm_writev], NEAR_AND_FAR),
    (4, &[SYS_kcmp], &[Id, Id, Below(8), Descriptor, Descriptor]),
    (8, &[SYS_setpgid], &[Id, Id]),
    (6, &[SYS_getpgid, SYS_getsid, SYS_setsid, SYS_getpgrp], &[Id]),
    (6, &[SYS_getpid, SYS_getppid, SYS_gettid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid], &[]),
    (3, &[SYS_getresuid, SYS_getresgid], &[Pointer, Pointer, Pointer]),
    (6, &[SYS_setgid, SYS_setregid, SYS_setresgid, SYS_setfsgid], &[USER, USER, USER]),
    (4, &[SYS_getgroups, SYS_setgroups], &[Below(5), Struct(&[Packed(&[FEW, FEW]); 2])]),
    (2, &[SYS_capget], &[CAPABILITIES, OPTIONAL]),
    (4, &[SYS_getrlimit, SYS_getrusage], &[Either(&[OneOf(&[-1, 0, 1]), Below(17)]), Pointer]),
    (3, &[SYS_prlimit64], &[Id, Below(17), Exactly(0), Pointer]),
    (
        12,
        &[SYS_prctl],
        &[Below(70), Either(&[Pointer, Below(5)]), Either(&[NULL, NULL, Below(41)]), NULL, NULL],
    ),
    (3, &[SYS_arch_prctl], &[OneOf(&[0x1001, 0x1003, 0x1004, 0x1011, 0x1021]), Pointer]),
    (2, &[SYS_set_tid_address], &[Pointer]),
    (1, &[SYS_rseq], &[Pointer, OneOf(&[32]), Below(2), Wild]),
    (3, &[SYS_unshare], &[Flags(0, &[CLONE_FS, CLONE_FILES, CLONE_SYSVSEM, CLONE_VM])]),
    (2, &[SYS_personality], &[OneOf(&[-1, 0, 8, 0x2_0000, 0x4_0000, 0x40_0000])]),
    (4, &[SYS_uname, SYS_sysinfo], &[Pointer]),
    (2, &[SYS_sethostname, SYS_setdomainname], &[Pointer, Below(70)]),
    (3, &[SYS_getrandom], &[Pointer, Bytes, Below(8)]),
];

/// These tend to end or to cripple a process, so only the batch's short-lived children make them.
pub const RECKLESS: Subject = &[
    (4, &[SYS_exit, SYS_exit_group], &[Below(256)]),
    (2, &[SYS_execve], &[Either(&[Text(&[c"/proc/self/exe"]), PATH]), ARGUMENTS, ENVIRONMENT]),
    (
        2,
        &[SYS_execveat],
        &[AT, PATH, ARGUMENTS, ENVIRONMENT, Flags(0, &[AT_SYMLINK_NOFOLLOW, AT_EMPTY_PATH])],
    ),
    (
        8,
        &[SYS_execveat],
        &[With(damaged_program), Text(&[c""]), ARGUMENTS, ENVIRONMENT, OneOf(&[AT_EMPTY_PATH])],
    ),
    (2, &[SYS_fork], &[Gives(Process)]),
    (16, &[SYS_rt_sigaction], &[Signal, RECKLESS_ACTION, OPTIONAL, SET_BYTES]),
    (6, &[SYS_sigaltstack], &[STACK, OPTIONAL]),
    (16, &[SYS_kill], &[With(own_id), Signal]),
    (6, &[SYS_kill], &[With(own_id), OneOf(&[SIGKILL, SIGSTOP, SIGSTOP, SIGSEGV])]),
    (2, &[SYS_rt_sigreturn], &[]),
    (6, &[SYS_setitimer], &[Below(3), Struct(&[NULL, FEW, NULL, FEW]), OPTIONAL]),
    (16, &[SYS_setuid, SYS_setreuid, SYS_setresuid, SYS_setfsuid], &[USER, USER, USER]),
    (3, &[SYS_capset], &[CAPABILITIES, Either(&[Struct(&[NULL; 3]), Struct(&[OneOf(&[-1]); 3])])]),
    (12, &[SYS_setrlimit], &[Below(17), LIMITS]),
    (4, &[SYS_prlimit64], &[With(own_id), Below(17), LIMITS, OPTIONAL]),
    (8, &[SYS_chroot, SYS_chdir], &[PATH]),
    (4, &[SYS_fchdir], &[Made(Folder)]),
    (3, &[SYS_arch_prctl], &[OneOf(&[0x1002]), Pointer]),
    (
        3,
        &[SYS_brk],
        &[With(|source| call!(SYS_brk, 0).unwrap_or(0).wrapping_add(source.value(Length)) - 8192)],
    ),
    (3, &[SYS_close_range], &[FEW, Wild, Below(8)]),
];

fn own_id(_: &mut Source) -> usize {
    call!(SYS_getpid).unwrap_or(0)
}
