//! Calls that watch files, mount folders and name files by handle, among enough others to cause events.

use super::Subject;
use super::files::{AT, PATH};
use crate::arguments::{BUFFERS, Source};
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;

const WATCHER: Kind = Made(Watcher);
const WATCHED: Kind = Either(&[PATH, Text(&[c".", c"m"])]);
const EVENTS: Kind = Flags(0xfff, &[1 << 24, 1 << 25, 1 << 26, 1 << 28, 1 << 29, i32::MIN]);
const MARKED: Kind =
    Flags(0x3b, &[0x4, 0x3c0, 0xc00, 0x1000, 0x1_0000, 0x2_0000, 0x800_0000, 0x1000_0000, 0x4000_0000]);
const PLACE: Kind = Text(&[c"m", c"m", c"m/m", c"m/a"]);
const MOUNTING: Kind = Either(&[NULL, Flags(0, &[1, 2, 4, 8, 32, 32, 1024]), OneOf(&[MS_PRIVATE as i32])]);
const OPTIONS: Kind = Either(&[NULL, Text(&[c"size=16k", c"size=1%,mode=777", c"uid=1,gid=x", c"size=0"])]);
const HANDLE: Kind = Exactly((BUFFERS + 256) as i64);
const FILE: Kind = Made(File);

pub const CALLS: Subject = &[
    (1, &[SYS_inotify_init], &[Gives(Watcher)]),
    (2, &[SYS_inotify_init1], &[Flags(O_NONBLOCK, &[O_CLOEXEC]), Gives(Watcher)]),
    (16, &[SYS_inotify_add_watch], &[WATCHER, WATCHED, EVENTS]),
    (4, &[SYS_inotify_rm_watch], &[WATCHER, FEW]),
    (
        3,
        &[SYS_fanotify_init],
        &[Flags(2, &[1, 4, 0x80, 0x100, 0x200, 0x400, 0xc00]), Below(3), Gives(Watcher)],
    ),
    (16, &[SYS_fanotify_mark], &[WATCHER, OneOf(&[1, 1, 1, 1, 2, 0x11, 0x21, 0x80]), MARKED, AT, WATCHED]),
    (16, &[SYS_read], &[WATCHER, Pointer, Bytes]),
    (2, &[SYS_write], &[WATCHER, Struct(&[Packed(&[Descriptor, Between(1, 2)])]), Size]),
    (2, &[SYS_ioctl], &[WATCHER, OneOf(&[FIONREAD as i32]), Pointer]),
    (8, &[SYS_fcntl], &[FILE, OneOf(&[F_SETLEASE, F_SETLEASE, F_GETLEASE]), Below(3)]),
    (4, &[SYS_fcntl], &[Made(Folder), OneOf(&[F_NOTIFY]), Either(&[NULL, Flags(63, &[i32::MIN])])]),
    // A file's flags, such as that it can only be appended to.
    (
        2,
        &[SYS_ioctl],
        &[FILE, OneOf(&[0x4008_6602, 0x8008_6601u32 as i32]), Struct(&[OneOf(&[0, 0, 0, 16, 32, 64])])],
    ),
    (3, &[SYS_mkdir], &[PLACE, OneOf(&[0o777])]),
    (3, &[SYS_mount], &[NULL, PLACE, Text(&[c"tmpfs"]), MOUNTING, OPTIONS]),
    (4, &[SYS_umount2], &[PLACE, OneOf(&[0, MNT_DETACH, MNT_DETACH, MNT_FORCE])]),
    (
        4,
        &[SYS_name_to_handle_at],
        &[AT, PATH, With(room_for_handle), Pointer, Flags(0, &[AT_SYMLINK_FOLLOW, 0x200])],
    ),
    (4, &[SYS_open_by_handle_at], &[AT, HANDLE, Flags(O_NONBLOCK, &[O_RDWR, O_PATH]), Gives(File)]),
    (
        16,
        &[SYS_open],
        &[PATH, Flags(O_CREAT | O_NONBLOCK, &[O_RDWR, O_RDWR, O_TRUNC]), OneOf(&[0o666]), Gives(File)],
    ),
    (12, &[SYS_read, SYS_write], &[FILE, Pointer, Bytes]),
    (12, &[SYS_rename, SYS_link, SYS_unlink, SYS_rmdir], &[PATH, PATH]),
    (24, &[SYS_close], &[Either(&[FILE, FILE, FILE, WATCHER, Descriptor])]),
];

fn room_for_handle(source: &mut Source) -> usize {
    let address = source.value(HANDLE);
    tutti_usr::memory::poke(address, source.value(OneOf(&[0, 128, 128])) as u64);
    address
}
