//! Calls on files. They use few names, so that all batches meet on the same ones.

use super::Subject;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;

const NEAR: Kind = Text(&[c"a", c"b", c"c", c"e", c"f"]);
const DEEP: Kind =
    Text(&[c"a/a", c"a/b", c"b/a", c"a/a/a", c"m/a", c"m/b", c"m/m/a", c"a/", c"b/.", c"a/../b", c".", c""]);
const THROUGH_PROC: Kind = Text(&[c"/proc/self/fd/4", c"/proc/self/fd/5/a", c"/proc/self/cwd/b"]);
pub const PATH: Kind = Either(&[NEAR, NEAR, NEAR, NEAR, NEAR, NEAR, NEAR, DEEP, DEEP, THROUGH_PROC]);
/// These are only opened and looked at, so they stay.
const SPECIAL: Kind = Either(&[
    Text(&[c"/dev/null", c"/dev/zero", c"/dev/full", c"/dev/urandom", c"/dev/stdin"]),
    With(|source| source.ledger.path(&mut source.random)),
    With(|source| source.ledger.path(&mut source.random)),
]);
pub const AT: Kind = Either(&[OneOf(&[AT_FDCWD]), OneOf(&[AT_FDCWD]), OneOf(&[AT_FDCWD]), Made(Folder)]);
const FILE: Kind = Made(File);
const ANY: Kind = Either(&[FILE, FILE, Made(Folder), Descriptor]);
const OPENING: Kind =
    Flags(O_RDWR | O_CREAT, &[O_EXCL, O_TRUNC, O_APPEND, O_NOFOLLOW, O_CLOEXEC, O_NONBLOCK]);
const ODD_OPENING: Kind =
    Flags(O_NONBLOCK, &[O_WRONLY, O_RDWR, O_PATH, O_NOFOLLOW, O_DIRECTORY, O_NOATIME, O_DIRECT, O_ASYNC]);
const MODE: Kind = OneOf(&[0o777, 0o777, 0o755, 0o644, 0o6777, 0o1777, 0]);
const NODE: Kind = OneOf(&[0o644, 0o10666, 0o10666, 0o140644, 0o20666]);
const DEVICE: Kind = OneOf(&[0, 0x103, 0x105, 0x502]);
const AT_FLAGS: Kind = Flags(0, &[AT_SYMLINK_NOFOLLOW, AT_EMPTY_PATH]);
const OWNER: Kind = OneOf(&[-1, 0, 1, 2]);
const TIMES: Kind =
    Either(&[NULL, Struct(&[Wild, NANOSECONDS, FEW, OneOf(&[0, (1 << 30) - 1, (1 << 30) - 2])])]);
const ATTRIBUTE: Kind = Text(&[
    c"user.a",
    c"user.a",
    c"user.a",
    c"user.a",
    c"user.b",
    c"trusted.a",
    c"security.a",
    c"system.a",
    c"",
]);
const OFFSET: Kind = OneOf(&[0, 0, 0, 1, 4095, 4096, 10_000, 300_000, i32::MAX]);
pub const POSITION: Kind = Either(&[NULL, Struct(&[OFFSET])]);
const LOCK: Kind =
    Struct(&[Packed(&[Below(3), Below(3), NULL, NULL]), OFFSET, Either(&[Bytes, OneOf(&[-1])]), NULL]);
const LOCKING: Kind = OneOf(&[F_GETLK, F_SETLK, F_SETLK, F_SETLKW, F_OFD_GETLK, F_OFD_SETLK, F_OFD_SETLKW]);
const SHARING: Kind = Either(&[
    Flags(MAP_SHARED, &[MAP_FIXED, MAP_POPULATE, MAP_LOCKED]),
    Flags(MAP_PRIVATE, &[MAP_FIXED, MAP_POPULATE]),
]);

pub const NAMES: Subject = &[
    (24, &[SYS_openat], &[AT, PATH, Either(&[OPENING, OPENING, ODD_OPENING]), MODE, Gives(File)]),
    (8, &[SYS_open], &[PATH, Either(&[OPENING, ODD_OPENING]), MODE, Gives(File)]),
    (4, &[SYS_open], &[Text(&[c".", c".", c"a", c"b"]), Flags(O_DIRECTORY, &[O_PATH]), NULL, Gives(Folder)]),
    (2, &[SYS_creat], &[PATH, MODE, Gives(File)]),
    (
        6,
        &[SYS_openat2],
        &[AT, PATH, Struct(&[ODD_OPENING, NULL, Flags(0, &[1, 2, 4, 8, 16, 32])]), Size, Gives(File)],
    ),
    (8, &[SYS_mkdir], &[PATH, MODE]),
    (8, &[SYS_mkdirat], &[AT, PATH, MODE]),
    (2, &[SYS_mknod], &[PATH, NODE, DEVICE]),
    (2, &[SYS_mknodat], &[AT, PATH, NODE, DEVICE]),
    (12, &[SYS_symlink, SYS_link, SYS_rename], &[PATH, PATH]),
    (3, &[SYS_symlinkat], &[PATH, AT, PATH]),
    (6, &[SYS_linkat], &[AT, PATH, AT, PATH, Flags(0, &[AT_SYMLINK_FOLLOW])]),
    (2, &[SYS_linkat], &[FILE, Text(&[c""]), AT, PATH, OneOf(&[AT_EMPTY_PATH])]),
    (24, &[SYS_renameat, SYS_renameat2, SYS_renameat2], &[AT, PATH, AT, PATH, OneOf(&[0, 0, 1, 2, 2, 4])]),
    (16, &[SYS_unlink, SYS_rmdir], &[PATH]),
    (16, &[SYS_unlinkat], &[AT, PATH, OneOf(&[0, AT_REMOVEDIR])]),
    (8, &[SYS_stat, SYS_lstat, SYS_statfs], &[Either(&[PATH, SPECIAL]), Pointer]),
    (4, &[SYS_fstat, SYS_fstatfs], &[ANY, Pointer]),
    (4, &[SYS_newfstatat], &[AT, PATH, Pointer, AT_FLAGS]),
    (4, &[SYS_statx], &[AT, PATH, AT_FLAGS, Below(0x4000), Pointer]),
    (2, &[SYS_access], &[PATH, Below(8)]),
    (
        4,
        &[SYS_faccessat, SYS_faccessat2],
        &[AT, PATH, Below(8), Flags(0, &[AT_EACCESS, AT_SYMLINK_NOFOLLOW])],
    ),
    (8, &[SYS_readlink, SYS_listxattr, SYS_llistxattr], &[PATH, Pointer, Bytes]),
    (3, &[SYS_readlinkat], &[AT, PATH, Pointer, Bytes]),
    (12, &[SYS_getdents, SYS_getdents64], &[ANY, Pointer, Bytes]),
    (3, &[SYS_getcwd], &[Pointer, Bytes]),
    (1, &[SYS_umask], &[OneOf(&[0, 0o22])]),
    (2, &[SYS_chmod], &[PATH, MODE]),
    (2, &[SYS_fchmod], &[ANY, MODE]),
    (3, &[SYS_fchmodat, SYS_fchmodat2], &[AT, PATH, MODE, AT_FLAGS]),
    (3, &[SYS_chown, SYS_lchown], &[PATH, OWNER, OWNER]),
    (2, &[SYS_fchown], &[ANY, OWNER, OWNER]),
    (2, &[SYS_fchownat], &[AT, PATH, OWNER, OWNER, AT_FLAGS]),
    (3, &[SYS_utime, SYS_utimes], &[PATH, TIMES]),
    (4, &[SYS_utimensat, SYS_futimesat], &[AT, Either(&[PATH, PATH, NULL]), TIMES, AT_FLAGS]),
    (3, &[SYS_truncate], &[PATH, OFFSET]),
    (
        12,
        &[SYS_setxattr, SYS_lsetxattr, SYS_getxattr, SYS_lgetxattr],
        &[PATH, ATTRIBUTE, Pointer, Bytes, Below(3)],
    ),
    (3, &[SYS_removexattr, SYS_lremovexattr], &[PATH, ATTRIBUTE]),
    (8, &[SYS_fsetxattr, SYS_fgetxattr, SYS_fremovexattr], &[ANY, ATTRIBUTE, Pointer, Bytes, Below(3)]),
    (2, &[SYS_flistxattr], &[ANY, Pointer, Bytes]),
    (24, &[SYS_close], &[Either(&[FILE, FILE, Descriptor])]),
    (1, &[SYS_fork], &[]),
];

pub const CONTENTS: Subject = &[
    (4, &[SYS_open], &[Text(&[c"c", c"d"]), OPENING, MODE, Gives(File)]),
    (1, &[SYS_open], &[Text(&[c"."]), OneOf(&[O_TMPFILE | O_RDWR]), MODE, Gives(File)]),
    (6, &[SYS_open], &[SPECIAL, OneOf(&[O_RDONLY, O_RDONLY, O_RDWR]), NULL, Gives(File)]),
    (2, &[SYS_memfd_create], &[PATH, OneOf(&[0, 1, 2, 2, 3, 8, 16]), Gives(File)]),
    (32, &[SYS_read, SYS_write, SYS_pread64, SYS_pwrite64], &[FILE, Pointer, Bytes, OFFSET]),
    (2, &[SYS_pread64, SYS_pwrite64], &[FILE, Pointer, Bytes, Address]),
    (12, &[SYS_readv, SYS_writev, SYS_preadv, SYS_pwritev], &[FILE, VECTORS, Size, OFFSET, NULL]),
    (
        8,
        &[SYS_preadv2, SYS_pwritev2],
        &[FILE, VECTORS, Size, Either(&[OFFSET, OneOf(&[-1])]), NULL, Below(32)],
    ),
    (8, &[SYS_lseek], &[ANY, OFFSET, Below(5)]),
    (4, &[SYS_ftruncate], &[FILE, OFFSET]),
    (8, &[SYS_fallocate], &[FILE, OneOf(&[0, 0, 1, 3, 3, 8, 16, 32]), OFFSET, Either(&[Bytes, Length])]),
    (6, &[SYS_sendfile], &[Either(&[FILE, STREAM]), FILE, POSITION, Bytes]),
    (6, &[SYS_copy_file_range], &[FILE, POSITION, FILE, POSITION, Bytes, NULL]),
    (
        16,
        &[SYS_mmap],
        &[Address, Length, OneOf(&[1, 3, 3, 5]), SHARING, FILE, OneOf(&[0, 0, 4096]), Gives(Mapping)],
    ),
    (8, &[SYS_madvise], &[Address, Length, OneOf(&[MADV_DONTNEED, MADV_REMOVE, MADV_PAGEOUT, 22, 23, 23])]),
    (4, &[SYS_munmap, SYS_msync], &[Address, Length, OneOf(&[MS_SYNC])]),
    (16, &[SYS_fcntl], &[FILE, LOCKING, LOCK]),
    (2, &[SYS_fcntl], &[FILE, OneOf(&[F_ADD_SEALS, F_GET_SEALS]), Flags(0, &[1, 2, 4, 8, 16, 32])]),
    (6, &[SYS_flock], &[FILE, OneOf(&[LOCK_SH, LOCK_EX | LOCK_NB, LOCK_EX, LOCK_UN, LOCK_UN])]),
    (3, &[SYS_fsync, SYS_fdatasync, SYS_syncfs, SYS_sync], &[ANY]),
    (3, &[SYS_sync_file_range, SYS_fadvise64, SYS_readahead], &[FILE, OFFSET, Bytes, Below(8)]),
    (10, &[SYS_close], &[ANY]),
];
