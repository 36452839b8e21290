//! Files of the host, of /dev and of /proc, tables of descriptors, and locks that wait.

use super::*;
use crate::io::tools::*;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::sys::Word;
use tutti_usr::{attempt, cases};

pub const CASES: &[Case] = cases![
    of_the_host,
    devices,
    refused_programs,
    of_proc,
    descriptors,
    contents,
    attributes,
    waiting_for_locks,
    watching,
    being_signalled,
    mounting
];

/// The host has many equal folders, since each is read only once.
fn of_the_host() {
    let Ok(folders) = std::env::var("CONFORM_MANY_FOLDERS") else {
        return cases::skip("no CONFORM_MANY_FOLDERS");
    };
    play(|it| {
        let path = |name: &str| c_string(&format!("{folders}/{}/{name}", it.number));
        let (mut text, mut names) = ([0u8; 4], [0u8; 200]);
        expect!((attempt!(it, SYS_readlink, &*path("link"), &mut text, 4), &text), (Ok(4), b"file"));
        let file = Fd::from(attempt!(it, SYS_open, &*path("file"), O_RDWR)).expect("open");
        expect!((attempt!(it, SYS_read, file.0, &mut text, 4), &text), (Ok(4), b"text"));
        expect!(attempt!(it, SYS_pwrite64, file.0, b"n", 1, 0), Ok(1));
        let folder = open_path(path("").to_str().unwrap(), O_DIRECTORY).expect("open");
        expect!(attempt!(it, SYS_getdents64, folder.0, &mut names, 200), Ok(5 * 24));
        expect!(std::fs::read(path("link").to_str().unwrap()).unwrap(), b"next");
    });
}

fn devices() {
    play(|it| {
        let (scratch, mut byte) = (Scratch::new(), 1u8);
        let [zero, socket] = ["zero", "socket"].map(|name| c_string(&scratch.path(name)));
        expect!(attempt!(it, SYS_mknod, &*zero, S_IFCHR | 0o600, makedev(1, 5)), Ok(0));
        expect!(attempt!(it, SYS_mknod, &*socket, S_IFSOCK | 0o600, 0), Ok(0));
        let zero = Fd::from(attempt!(it, SYS_open, &*zero, O_RDWR)).expect("open");
        expect!((attempt!(it, SYS_read, zero.0, &mut byte, 1), byte), (Ok(1), 0));
        for path in [c"/dev/stdin", c"/dev/stdout", c"/dev/console"] {
            check!(Fd::from(attempt!(it, SYS_open, path, O_NONBLOCK)).is_ok());
        }
    });
}

fn of_proc() {
    play(|it| {
        let mut text = [0u8; 600];
        let status = Fd::from(attempt!(it, SYS_open, c"/proc/self/status", O_RDONLY)).expect("open");
        check!(
            attempt!(it, SYS_read, status.0, &mut text, 12) == Ok(12) && text.starts_with(b"Name:\tconfor")
        );
        for (path, last) in [("/proc/self/task", std::process::id()), ("/proc/self/fd", 2)] {
            let (folder, mut names) = (open_path(path, O_DIRECTORY).expect("open"), Vec::<u8>::new());
            while let Ok(bytes @ 1..) = attempt!(it, SYS_getdents64, folder.0, &mut text, 600) {
                names.extend(&text[..bytes]);
            }
            let has = |name: String| names.windows(name.len()).any(|part| part == name.as_bytes());
            check!(has("\x04.\0".into()) && has("\x04..\0".into()) && has(format!("{last}\0")));
        }
        let mounts = open_path("/proc/self/mounts", O_RDONLY).expect("open");
        check!(attempt!(it, SYS_read, mounts.0, &mut text, 600).is_ok_and(|bytes| bytes > 0));
    });
}

fn descriptors() {
    play(|it| {
        expect!(attempt!(it, SYS_dup2, 1, 300), Ok(300));
        expect!(attempt!(it, SYS_fcntl, 1, F_DUPFD, 900), Ok(900));
        expect!(attempt!(it, SYS_close_range, 300, 900, 0), Ok(0));
        expect!(call!(SYS_fcntl, 900, F_GETFD), Err(EBADF));
    });
}

fn contents() {
    play(|it| {
        let [file, copy] = [(); 2].map(|()| Fd::from(call!(SYS_memfd_create, c"", 0)).expect("memfd_create"));
        expect!(attempt!(it, SYS_writev, file.0, &[[b"ab".word(), 2]; 40], 40), Ok(80));
        expect!(attempt!(it, SYS_sendfile, copy.0, file.0, &mut 0u64, 80), Ok(80));
        expect!(attempt!(it, SYS_ftruncate, copy.0, 3 * PAGE), Ok(0));
        // The kernel takes the faults: on a hole, and on a private copy.
        for (sharing, offset) in [(MAP_SHARED, PAGE), (MAP_PRIVATE, 0)] {
            let page = attempt!(it, SYS_mmap, 0, PAGE, READ_WRITE, sharing, copy.0, offset).expect("mmap");
            expect!(
                (attempt!(it, SYS_pread64, file.0, page, 8, 1), peek(page).to_le_bytes()),
                (Ok(8), *b"babababa")
            );
        }
        expect!(
            attempt!(it, SYS_fallocate, copy.0, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, PAGE, PAGE),
            Ok(0)
        );
        let mut text = [0u8; 2];
        expect!((call!(SYS_pread64, copy.0, &mut text, 2, 0), &text), (Ok(2), b"ab"));
    });
}

fn attributes() {
    play(|it| {
        let (scratch, mut text) = (Scratch::new(), [0u8; 14]);
        let path = c_string(&scratch.0);
        for name in [c"user.a", c"user.b", c"user.a"] {
            expect!(attempt!(it, SYS_setxattr, &*path, name, b"red", 3, 0), Ok(0));
        }
        expect!(attempt!(it, SYS_listxattr, &*path, &mut text, 14), Ok(14));
        expect!(
            (attempt!(it, SYS_getxattr, &*path, c"user.b", &mut text, 14), &text[..3]),
            (Ok(3), &b"red"[..])
        );
        expect!(attempt!(it, SYS_setgroups, 2, &[5u32, 6]), Ok(0));
        expect!(attempt!(it, SYS_setresgid, 5, 0, 0), Ok(0));
        expect!(attempt!(it, SYS_access, &*path, R_OK), Ok(0));
    });
}

fn waiting_for_locks() {
    play(|it| {
        let scratch = Scratch::new();
        let [holder, waiter] =
            [(); 2].map(|()| open_path(&scratch.path("a"), O_RDWR | O_CREAT).expect("open"));
        let range = |kind: i32, start: u64, bytes: u64| [kind as u64, start, bytes, 0];
        expect!(attempt!(it, SYS_fcntl, holder.0, F_OFD_SETLK, &range(F_WRLCK, 0, 9)), Ok(0));
        expect!(attempt!(it, SYS_fcntl, holder.0, F_OFD_SETLK, &range(F_UNLCK, 4, 1)), Ok(0));
        expect!(attempt!(it, SYS_fcntl, waiter.0, F_SETLK, &range(F_WRLCK, 4, 1)), Ok(0));
        expect!(attempt!(it, SYS_flock, holder.0, LOCK_EX), Ok(0));
        become_impatient();
        expect!(attempt!(it, SYS_fcntl, waiter.0, F_SETLKW, &range(F_WRLCK, 8, 1)), Err(EINTR));
        expect!(attempt!(it, SYS_flock, waiter.0, LOCK_SH), Err(EINTR));
    });
}

fn watching() {
    play(|it| {
        let (scratch, mut events) = (Scratch::new(), [0u32; 64]);
        let (path, file) = (c_string(&scratch.0), open_path(&scratch.path("a"), O_CREAT).expect("open"));
        let inotify = Fd::from(attempt!(it, SYS_inotify_init1, O_NONBLOCK)).expect("inotify_init1");
        expect!(attempt!(it, SYS_inotify_add_watch, inotify.0, &*path, IN_ATTRIB), Ok(1));
        let fanotify =
            Fd::from(attempt!(it, SYS_fanotify_init, FAN_NONBLOCK | FAN_REPORT_DFID_NAME, O_RDONLY))
                .expect("fanotify_init");
        expect!(attempt!(it, SYS_fanotify_mark, fanotify.0, FAN_MARK_ADD, FAN_OPEN, file.0, 0), Ok(0));
        expect!(attempt!(it, SYS_fcntl, file.0, F_SETLEASE, F_RDLCK), Ok(0));
        expect!(attempt!(it, SYS_fcntl, file.0, F_SETOWN, std::process::id()), Ok(0));
        // An event for which there is no memory becomes one that says so.
        expect!(attempt!(it, SYS_chmod, &*c_string(&scratch.path("a")), 0o600), Ok(0));
        check!(attempt!(it, SYS_read, inotify.0, &mut events, 256).is_ok());
        check!([IN_ATTRIB, IN_Q_OVERFLOW].contains(&events[1]));
        check!(Fd::from(attempt!(it, SYS_open, &*c_string(&scratch.path("a")), O_RDONLY)).is_ok());
        expect!(
            attempt!(it, SYS_poll, &mut pollfd { fd: fanotify.0, events: POLLIN, revents: 0 }, 1, 0),
            Ok(1)
        );
    });
}

fn mounting() {
    play(|it| {
        let scratch = Scratch::new();
        let (place, path, mut handle) = (c_string(&scratch.0), c_string(&scratch.path("a")), [128u32; 34]);
        expect!(attempt!(it, SYS_mount, 0, &*place, c"tmpfs", 0, c"size=8k"), Ok(0));
        let file = Fd::from(attempt!(it, SYS_open, &*path, O_RDWR | O_CREAT | O_EXCL, 0o600)).expect("open");
        expect!(attempt!(it, SYS_write, file.0, b"x", 1), Ok(1));
        expect!(attempt!(it, SYS_name_to_handle_at, AT_FDCWD, &*path, &mut handle, &mut 0, 0), Ok(0));
        expect!(
            Fd::from(attempt!(it, SYS_open_by_handle_at, file.0, &handle, O_RDONLY)).expect("open").text(),
            "x"
        );
        expect!(attempt!(it, SYS_umount2, &*place, MNT_DETACH), Ok(0));
    });
}

fn being_signalled() {
    play(|it| {
        let (scratch, [reader, writer]) = (Scratch::new(), new_pipe(0));
        let (path, folder) = (c_string(&scratch.path("a")), open_path(&scratch.0, O_RDONLY).expect("open"));
        block_signals(&[SIGIO]);
        expect!(call!(SYS_fcntl, reader.0, F_SETOWN, std::process::id()), Ok(0));
        expect!(attempt!(it, SYS_fcntl, reader.0, F_SETFL, O_ASYNC), Ok(0));
        expect!((writer.write("x"), await_signal(&[SIGIO])), (Ok(1), SIGIO));
        const DN_CREATE: usize = 4;
        expect!(attempt!(it, SYS_fcntl, folder.0, F_NOTIFY, DN_CREATE), Ok(0));
        let file = Fd::from(call!(SYS_open, &*path, O_CREAT, 0o600)).expect("open");
        expect!((await_signal(&[SIGIO]), file.fcntl(F_SETLEASE, F_RDLCK)), (SIGIO, Ok(0)));
        become_impatient();
        expect!(attempt!(it, SYS_open, &*path, O_WRONLY), Err(EINTR));
        expect!(await_signal(&[SIGIO]), SIGIO);
    });
}

/// One lacks its interpreter. The other has program headers far from its start, and no segment in them.
fn refused_programs() {
    let mut far = vec![0; 2 * PAGE];
    far[..64].copy_from_slice(&std::fs::read("/proc/self/exe").expect("this program")[..64]);
    far[32..40].copy_from_slice(&PAGE.to_le_bytes());
    for (contents, errno) in [(&b"#!/absent"[..], ENOENT), (&far, ENOEXEC)] {
        play(|it| {
            let file = Fd::from(call!(SYS_memfd_create, c"", 0)).expect("memfd_create");
            file.send(contents);
            expect!(attempt!(it, SYS_execveat, file.0, c"", 0, 0, AT_EMPTY_PATH), Err(errno));
        });
    }
}
