//! What only root may do with files: mounts, protecting flags, handles and fanotify.

use super::owners::signals;
use super::scratch::*;
use super::watching::Watcher;
use crate::io::tools::{Fd, block_signals, in_child, lasts, new_pipe};
use crate::sched::in_guest;
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::{PAGE, READ_WRITE};
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, expect};

pub const CASES: &[Case] = cases![
    a_mount_covers_its_folder,
    a_mount_has_flags_and_a_size,
    flags_protect_a_file,
    a_handle_outlasts_a_name,
    a_user_s_write_clears_the_set_ids,
    a_rename_leaves_a_whiteout,
    a_memory_file_is_sealed_against_running,
    a_user_s_file_cannot_signal_root,
    inotify_instances_have_a_limit,
    a_lease_runs_out,
    a_user_s_pipes_have_a_limit,
    fanotify_opens_files,
    fanotify_gives_handles,
];

fn in_scratch(work: impl FnOnce()) {
    in_guest(|| {
        let _scratch = Scratch::new();
        work();
    });
}

fn mount(place: &str, flags: u64, options: &str) -> Answer {
    call!(SYS_mount, c"tmpfs", &*c(place), c"tmpfs", flags, &*c(options))
}

fn unmount(place: &str, flags: i32) -> Answer {
    call!(SYS_umount2, &*c(place), flags)
}

fn a_mount_covers_its_folder() {
    in_scratch(|| {
        expect!([on(SYS_mkdir, "m"), on(SYS_mkdir, "m/old"), unmount("m", 0)], [Ok(0), Ok(0), Err(EINVAL)]);
        expect!([mount("m", 0, "colour=red"), mount("m", 0, "mode=750")], [Err(EINVAL), Ok(0)]);
        let ([outer, inner], file) =
            ([".", "m"].map(|path| status(path).unwrap()), Open::with("m/new", b"x"));
        check!(inner.st_mode == S_IFDIR | 0o750 && inner.st_dev != outer.st_dev);
        check!(status("m/..").unwrap().st_ino == outer.st_ino && listing("m").unwrap() == ["new"]);
        check!(std::fs::read_to_string("/proc/mounts").unwrap().contains("/m tmpfs rw,relatime"));
        expect!([move_name("m/new", "new", 0), on_both(SYS_link, "m/new", "new")], [Err(EXDEV); 2]);
        expect!([on(SYS_rmdir, "m"), move_name("m", "n", 0), unmount("m", 0)], [Err(EBUSY); 3]);
        drop(file);
        expect!([on(SYS_chdir, "m"), unmount(".", 0), on(SYS_chdir, "..")], [Ok(0), Err(EBUSY), Ok(0)]);
        check!(std::fs::create_dir_all("m/a/b/c").is_ok() && mount("m/a", 0, "").is_ok());
        let watcher = Watcher::of(&["m/new"]);
        expect!([unmount("m", 0), unmount("m/a", 0), unmount("m", 0)], [Err(EBUSY), Ok(0), Ok(0)]);
        watcher.heard(&[(1, IN_UNMOUNT, ""), (1, IN_IGNORED, "")]);
        expect!((listing("m").unwrap(), mount("m", 0, "")), (vec!["old".to_string()], Ok(0)));
        let file = Open::with("m/new", b"kept");
        expect!((unmount("m", MNT_DETACH), file.read(0, 9)), (Ok(0), Ok(b"kept".to_vec())));
        expect!(file.resize(0), Ok(0));
    });
}

fn a_mount_has_flags_and_a_size() {
    in_scratch(|| {
        expect!([on(SYS_mkdir, "m"), mount("m", MS_NODEV | MS_NOEXEC, "size=8k")], [Ok(0); 2]);
        let file = Open::with("m/file", b"");
        expect!([0, 2].map(|page| file.write(page * PAGE, &[1; 3 * PAGE])), [Ok(2 * PAGE), Err(ENOSPC)]);
        expect!(
            [file.resize(PAGE), file.write(9 * PAGE, b"x"), on(SYS_chmod, "m/file")],
            [Ok(0), Ok(1), Ok(0)]
        );
        expect!(
            [call!(SYS_access, c"m/file", X_OK), file.map(1, PROT_EXEC, MAP_PRIVATE)],
            [Err(EACCES), Err(EPERM)]
        );
        expect!(call!(SYS_mknod, c"m/null", S_IFCHR | 0o666, makedev(1, 3)), Ok(0));
        expect!(
            (refusal("m/null", O_RDONLY), mount("m", MS_REMOUNT | MS_RDONLY, "")),
            (Some(EACCES), Err(EBUSY))
        );
        drop(file);
        expect!(mount("m", MS_REMOUNT | MS_RDONLY, ""), Ok(0));
        expect!([refusal("m/file", O_WRONLY), refusal("m/new", O_CREAT)], [Some(EROFS); 2]);
        expect!([SYS_chmod, SYS_unlink, SYS_truncate].map(|number| on(number, "m/file")), [Err(EROFS); 3]);
        expect!([on(SYS_mkdir, "m/new"), move_name("m/file", "m/new", 0)], [Err(EROFS); 2]);
        expect!((refusal("m/null", O_RDWR), unmount("m", 0)), (None, Ok(0)));
    });
}

fn flags_protect_a_file() {
    const IMMUTABLE: i32 = 0x10;
    const APPEND: i32 = 0x20;
    in_scratch(|| {
        let (file, mut flags) = (Open::with("file", b"x"), 0);
        let set = |flags: i32| call!(SYS_ioctl, file.0, FS_IOC_SETFLAGS, &flags);
        expect!(
            [set(1), set(APPEND), call!(SYS_ioctl, file.0, FS_IOC_GETFLAGS, &mut flags)],
            [Err(EOPNOTSUPP), Ok(0), Ok(0)]
        );
        expect!(
            (flags, refusal("file", O_WRONLY), refusal("file", O_WRONLY | O_APPEND)),
            (APPEND, Some(EPERM), None)
        );
        expect!([file.resize(0), file.map(1, READ_WRITE, MAP_SHARED)], [Err(EPERM), Err(EACCES)]);
        for flag in [APPEND, IMMUTABLE] {
            expect!(
                (set(flag), [SYS_chmod, SYS_unlink].map(|number| on(number, "file"))),
                (Ok(0), [Err(EPERM); 2])
            );
            expect!([SYS_link, SYS_rename].map(|number| on_both(number, "file", "new")), [Err(EPERM); 2]);
        }
        expect!((refusal("file", O_WRONLY | O_APPEND), set(0)), (Some(EPERM), Ok(0)));
    });
}

/// The `struct file_handle` of a file.
fn handle(path: &str) -> Vec<u8> {
    let mut handle = [0u8; 136];
    let mut ask = || call!(SYS_name_to_handle_at, AT_FDCWD, &*c(path), &mut handle, &mut 0, 0);
    expect!([ask(), ask()], [Err(EOVERFLOW), Ok(0)]);
    handle[..8 + usize::from(handle[0])].to_vec()
}

fn a_handle_outlasts_a_name() {
    in_scratch(|| {
        Open::with("file", b"contents");
        let handle = handle("file");
        let open = || call!(SYS_open_by_handle_at, AT_FDCWD, &handle[..], O_RDONLY).map(Open);
        expect!(
            (move_name("file", "new", 0), open().and_then(|it| it.read(0, 9))),
            (Ok(0), Ok(b"contents".to_vec()))
        );
        in_child(|| expect!((call!(SYS_setuid, 7), open().err()), (Ok(0), Some(EPERM))));
        expect!((on(SYS_unlink, "new"), open().err()), (Ok(0), Some(ESTALE)));
    });
}

fn a_user_s_write_clears_the_set_ids() {
    in_scratch(|| {
        let files = ["written", "cut", "opened"].map(|name| Open::with(name, b""));
        let modes = || files.each_ref().map(|file| file.status().st_mode & 0o7777);
        for file in &files {
            expect!([call!(SYS_fchmod, file.0, 0o6777), file.write(0, b"x")], [Ok(0), Ok(1)]);
        }
        in_child(|| {
            expect!(
                [call!(SYS_setuid, 7), files[0].write(0, b"y"), files[1].resize(0)],
                [Ok(0), Ok(1), Ok(0)]
            );
            expect!(refusal("opened", O_WRONLY), None);
        });
        expect!(modes(), [0o777, 0o777, 0o6777]);
    });
}

fn a_rename_leaves_a_whiteout() {
    in_scratch(|| {
        Open::with("old", b"x");
        expect!(
            [RENAME_EXCHANGE, 0].map(|flag| move_name("old", "new", RENAME_WHITEOUT | flag)),
            [Err(EINVAL), Ok(0)]
        );
        let [old, new] = ["old", "new"].map(|name| status(name).unwrap());
        expect!((old.st_mode, old.st_rdev, new.st_size), (S_IFCHR, 0, 1));
    });
}

/// It needs no privilege, but a newer Linux than some hosts have.
fn a_memory_file_is_sealed_against_running() {
    in_guest(|| {
        let file = Open(call!(SYS_memfd_create, c"name", MFD_NOEXEC_SEAL).unwrap());
        expect!(
            (file.status().st_mode, call!(SYS_fcntl, file.0, F_GET_SEALS)),
            (S_IFREG | 0o666, Ok(F_SEAL_EXEC as usize))
        );
        expect!([0o700, 0o600].map(|mode| call!(SYS_fchmod, file.0, mode)), [Err(EPERM), Ok(0)]);
    });
}

fn a_user_s_file_cannot_signal_root() {
    in_guest(|| {
        let target = std::process::id();
        block_signals(&[SIGIO]);
        for (user, expected) in [(7, 0), (0, 1)] {
            in_child(|| {
                let [reader, writer] = new_pipe(0);
                expect!(
                    [call!(SYS_setuid, user), reader.fcntl(F_SETOWN, target), reader.fcntl(F_SETFL, O_ASYNC)],
                    [Ok(0); 3]
                );
                writer.send("x");
            });
            expect!(signals().len(), expected);
        }
    });
}

fn inotify_instances_have_a_limit() {
    in_guest(|| {
        let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_user_instances").unwrap();
        let open: Vec<_> = std::iter::from_fn(|| Fd::from(call!(SYS_inotify_init)).ok()).collect();
        expect!((Ok(open.len()), call!(SYS_inotify_init)), (limit.trim().parse(), Err(EMFILE)));
    });
}

fn with_setting(name: &str, value: &str, work: impl FnOnce()) {
    let path = format!("/proc/sys/fs/{name}");
    let before = std::fs::read(&path).unwrap();
    std::fs::write(&path, value).unwrap();
    in_child(work);
    std::fs::write(&path, before).unwrap();
}

fn a_lease_runs_out() {
    in_scratch(|| {
        with_setting("lease-break-time", "1", || {
            let holder = Open::with("file", b"x");
            block_signals(&[SIGIO]);
            expect!(call!(SYS_fcntl, holder.0, F_SETLEASE, F_WRLCK), Ok(0));
            expect!(lasts(900, || call!(SYS_truncate, c"file", 0)), Ok(0));
            expect!(call!(SYS_fcntl, holder.0, F_GETLEASE), Ok(F_UNLCK as usize));
        })
    });
}

fn a_user_s_pipes_have_a_limit() {
    in_guest(|| {
        with_setting("pipe-max-size", "5000", || {
            let size = || new_pipe(0)[0].fcntl(F_GETPIPE_SZ, 0);
            expect!([size(), call!(SYS_setuid, 7), size()], [Ok(16 * PAGE), Ok(0), Ok(2 * PAGE)]);
            expect!(new_pipe(0)[0].fcntl(F_SETPIPE_SZ, 3 * PAGE), Err(EPERM));
        })
    });
}

fn new_group(flags: u32) -> Fd {
    Fd::from(call!(SYS_fanotify_init, flags | FAN_NONBLOCK, O_RDONLY)).expect("fanotify_init")
}

fn mark(group: &Fd, flags: u32, mask: u64, path: &str) -> Answer {
    call!(SYS_fanotify_mark, group.0, flags, mask, AT_FDCWD, &*c(path))
}

fn fanotify_opens_files() {
    in_scratch(|| {
        let (group, events) = (new_group(0), FAN_OPEN | FAN_MODIFY | FAN_ACCESS | FAN_CLOSE_WRITE);
        expect!([on(SYS_mkdir, "m"), mount("m", 0, ""), on(SYS_mkdir, "m/folder")], [Ok(0); 3]);
        let quiet = Open::with("m/quiet", b"");
        expect!(
            [FAN_CREATE, events].map(|mask| mark(&group, FAN_MARK_ADD | FAN_MARK_MOUNT, mask, "m")),
            [Err(EINVAL), Ok(0)]
        );
        expect!(
            mark(
                &group,
                FAN_MARK_ADD | FAN_MARK_IGNORED_MASK | FAN_MARK_IGNORED_SURV_MODIFY,
                events,
                "m/quiet"
            ),
            Ok(0)
        );
        check!(
            quiet.write(0, b"x").is_ok()
                && listing("m/folder").is_ok()
                && std::fs::write("outside", "x").is_ok()
        );
        check!(std::fs::write("m/file", "contents").is_ok() && on(SYS_unlink, "m/file").is_ok());
        let event = group.read(99).unwrap();
        let [bytes, _, mask, _, descriptor, process] = words(&event);
        expect!(
            (event.len(), bytes, u64::from(mask), process),
            (24, 24, events & !FAN_ACCESS, std::process::id())
        );
        expect!((Fd(descriptor as i32).text(), group.read(99)), ("contents".to_string(), Err(EAGAIN)));
        expect!(
            [0; 2].map(|_| mark(&group, FAN_MARK_REMOVE | FAN_MARK_MOUNT, events, "m")),
            [Ok(0), Err(ENOENT)]
        );
        drop(quiet);
        expect!((group.read(99), unmount("m", 0)), (Err(EAGAIN), Ok(0)));
    });
}

fn fanotify_gives_handles() {
    in_scratch(|| {
        let group = new_group(FAN_REPORT_DFID_NAME_TARGET);
        expect!([mark(&group, FAN_MARK_ADD, FAN_CREATE | FAN_ONDIR, "."), on(SYS_mkdir, "new")], [Ok(0); 2]);
        let event = group.read(999).unwrap();
        let [bytes, _, mask, _, descriptor, _, info] = words(&event);
        expect!(
            (bytes as usize, u64::from(mask), descriptor as i32),
            (event.len(), FAN_CREATE | FAN_ONDIR, FAN_NOFD)
        );
        let (folder, file) = event[24..].split_at(info as usize >> 16);
        expect!(
            (folder[0], &folder[12..]),
            (FAN_EVENT_INFO_TYPE_DFID_NAME, &[&handle(".")[..], b"new\0"].concat()[..])
        );
        expect!((file[0], &file[12..]), (FAN_EVENT_INFO_TYPE_FID, &handle("new")[..]));
    });
}
