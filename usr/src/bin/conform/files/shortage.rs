//! Files when memory runs out: a call succeeds, or fails with nothing half done.

use super::scratch::*;
use super::watching::Watcher;
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::failing::{Attempt, sweep};
use tutti_usr::machine::Baseline;
use tutti_usr::memory::*;
use tutti_usr::sys::Answer;
use tutti_usr::{attempt, call, cases, check, child, cores, expect};

pub const CASES: &[Case] = cases![
    each_allocation_fails,
    data_fills_memory,
    a_large_file_of_the_host_streams_through,
    a_large_file_of_the_host_can_be_mapped,
    names_that_the_host_removed
];

/// Everything that can be seen under a folder.
fn snapshot(path: &str) -> Vec<(String, u32, u64, i64, Vec<u8>)> {
    let mut all = Vec::new();
    for name in listing(path).unwrap().iter().map(|name| format!("{path}/{name}")) {
        let it = status(&name).unwrap();
        let contents =
            if it.st_mode & S_IFMT == S_IFREG { std::fs::read(&name).unwrap() } else { Vec::new() };
        all.push((name.clone(), it.st_mode, it.st_nlink, it.st_blocks, contents));
        if it.st_mode & S_IFMT == S_IFDIR {
            all.extend(snapshot(&name));
        }
    }
    all
}

fn closed(answer: Answer) -> Answer {
    answer.map(Open).map(|_| 0)
}

type Operation = fn(&mut Attempt, &Open) -> Answer;

const OPERATIONS: &[(&str, Operation)] = &[
    ("open", |it, _| closed(attempt!(it, SYS_open, c"file", O_RDWR))),
    ("creat", |it, _| closed(attempt!(it, SYS_creat, c"folder/new", 0o600))),
    ("unnamed", |it, _| closed(attempt!(it, SYS_open, c".", O_TMPFILE | O_RDWR, 0o600))),
    ("memfd", |it, _| closed(attempt!(it, SYS_memfd_create, c"name", 0))),
    ("mkdir", |it, _| attempt!(it, SYS_mkdir, c"folder/new", 0o700)),
    ("mknod", |it, _| attempt!(it, SYS_mknod, c"new", S_IFIFO | 0o600, 0)),
    ("symlink", |it, _| attempt!(it, SYS_symlink, c"file", c"new")),
    ("link", |it, _| attempt!(it, SYS_link, c"file", c"folder/new")),
    ("rename", |it, _| attempt!(it, SYS_rename, c"file", c"folder/new")),
    ("replace", |it, _| attempt!(it, SYS_rename, c"folder/1", c"file")),
    ("exchange", |it, _| {
        attempt!(it, SYS_renameat2, AT_FDCWD, c"empty", AT_FDCWD, c"folder/1", RENAME_EXCHANGE)
    }),
    ("write", |it, file| attempt!(it, SYS_pwrite64, file.0, &[1u8; 100], 100, 70 * PAGE)),
    ("fallocate", |it, file| attempt!(it, SYS_fallocate, file.0, 0, 62 * PAGE, 4 * PAGE)),
    ("fill holes", |it, file| attempt!(it, SYS_fallocate, file.0, 0, 0, 4 * PAGE)),
    ("sendfile", |it, file| {
        attempt!(it, SYS_copy_file_range, file.0, &mut 0u64, file.0, &mut (9 * PAGE), 8, 0)
    }),
    ("mmap", |it, file| {
        attempt!(it, SYS_mmap, 0, PAGE, READ_WRITE, MAP_SHARED, file.0, 0).and_then(|at| unmap(at, PAGE))
    }),
    ("flock", |it, file| attempt!(it, SYS_flock, file.0, LOCK_EX)),
    ("record lock", |it, file| attempt!(it, SYS_fcntl, file.0, F_SETLK, &[F_WRLCK as u64, 0, 1, 0])),
    ("readlink", |it, _| attempt!(it, SYS_readlink, c"/proc/self/cwd", &mut [1u8; 100], 100)),
    ("setxattr", |it, file| attempt!(it, SYS_fsetxattr, file.0, c"user.tint", b"red", 3, 0)),
    ("whiteout", |it, _| attempt!(it, SYS_renameat2, AT_FDCWD, c"file", AT_FDCWD, c"new", RENAME_WHITEOUT)),
    ("inotify", |it, _| closed(attempt!(it, SYS_inotify_init))),
    ("watch", |it, _| attempt!(it, SYS_inotify_add_watch, Watcher::new(0).0.0, c"file", IN_OPEN)),
    ("fanotify", |it, _| closed(attempt!(it, SYS_fanotify_init, 0, 0))),
    ("mark", |it, file| {
        let group = Open(call!(SYS_fanotify_init, 0, 0)?);
        attempt!(it, SYS_fanotify_mark, group.0, FAN_MARK_ADD, FAN_OPEN, file.0, 0)
    }),
    ("dnotify", |it, _| attempt!(it, SYS_fcntl, Open::new("empty", O_RDONLY)?.0, F_NOTIFY, 4)),
    ("lease", |it, file| {
        attempt!(it, SYS_fcntl, file.0, F_SETLEASE, F_WRLCK)
            .and_then(|_| call!(SYS_fcntl, file.0, F_SETLEASE, F_UNLCK))
    }),
    ("async", |it, _| attempt!(it, SYS_fcntl, Watcher::new(0).0.0, F_SETFL, O_ASYNC)),
    ("mount", |it, _| {
        attempt!(it, SYS_mount, 0, c"empty", c"tmpfs", 0, 0).and_then(|_| call!(SYS_umount2, c"empty", 0))
    }),
    ("umount", |it, _| {
        call!(SYS_mount, 0, c"empty", c"tmpfs", 0, 0)?;
        attempt!(it, SYS_umount2, c"empty", 0)
            .inspect_err(|_| expect!(call!(SYS_umount2, c"empty", 0), Ok(0)))
    }),
    ("watched unlink", |it, _| {
        let (watcher, removed) = (Watcher::of(&["folder"]), attempt!(it, SYS_unlink, c"folder/1"));
        let mask = watcher.0.read(99).map(|event| words::<2>(&event)[1]);
        check!(removed.is_ok() && matches!(mask, Ok(IN_DELETE | IN_Q_OVERFLOW)));
        removed
    }),
    ("io_setup", |it, _| {
        let mut context = 0usize;
        attempt!(it, SYS_io_setup, 1, &mut context).and_then(|_| call!(SYS_io_destroy, context))
    }),
    ("chdir", |it, _| attempt!(it, SYS_chdir, c".")),
    ("getcwd", |it, _| attempt!(it, SYS_getcwd, &mut [1u8; 100], 100)),
];

/// These free memory, so they must work without any.
const NEVER_ALLOCATING: &[(&str, Operation)] = &[
    ("unlink", |it, _| attempt!(it, SYS_unlink, c"folder/1")),
    ("rmdir", |it, _| attempt!(it, SYS_rmdir, c"empty")),
    ("truncate", |it, file| attempt!(it, SYS_ftruncate, file.0, 1)),
    ("punch", |it, file| {
        attempt!(it, SYS_fallocate, file.0, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE)
    }),
];

/// Returns the allocations that the operation makes.
fn sweep_operation(name: &str, operation: Operation) -> usize {
    let mut outcomes = Vec::new();
    let allocations = sweep(|attempt| {
        let _scratch = Scratch::new();
        let file = Open::with("file", &[7; PAGE]);
        expect!([file.resize(4 * PAGE), on(SYS_mkdir, "folder"), on(SYS_mkdir, "empty")], [Ok(0); 3]);
        // Enough names that a new one needs a new branch on every replica.
        (0..20).for_each(|index| drop(Open::with(&format!("folder/{index}"), b"")));
        let before = snapshot(".");
        match operation(attempt, &file) {
            Ok(_) => outcomes.push(snapshot(".")),
            Err(ENOMEM | ENOSPC | ENOLCK) => expect!((name, snapshot(".") == before), (name, true)),
            Err(errno) => expect!((name, errno), (name, ENOMEM)),
        }
    });
    expect!(
        (name, !outcomes.is_empty() && outcomes.iter().all(|outcome| *outcome == outcomes[0])),
        (name, true)
    );
    allocations
}

fn each_allocation_fails() {
    for &(name, operation) in OPERATIONS {
        expect!((name, sweep_operation(name, operation) > 0), (name, true));
    }
    for &(name, operation) in NEVER_ALLOCATING {
        expect!((name, sweep_operation(name, operation)), (name, 0));
    }
}

fn data_fills_memory() {
    let (_scratch, block) = (Scratch::new(), vec![9; MIB]);
    let file = Open::with("file", b"");
    child::prepare_for_exhaustion();
    let (baseline, mut size) = (Baseline::now(), 0);
    let refused = loop {
        match file.write(size, &block) {
            Ok(bytes) => size += bytes,
            Err(errno) => break errno,
        }
    };
    let (grown, found) = (call!(SYS_fallocate, file.0, 0, size, 8 * MIB), file.status().st_size as usize);
    expect!((file.resize(MIB), refused, grown, found), (Ok(0), ENOSPC, Err(ENOSPC), size));
    check!(size > 32 * MIB && file.read(0, MIB) == Ok(block));
    expect!(on(SYS_unlink, "file"), Ok(0));
    drop(file);
    baseline.check();
}

/// The file is larger than the machine's memory, and has its offset at the start of each MiB. All cores read it, so
/// they find memory full at the same time, and the file in use.
fn a_large_file_of_the_host_streams_through() {
    let Ok(path) = std::env::var("CONFORM_LARGE_FILE") else {
        return tutti_usr::cases::skip("no CONFORM_LARGE_FILE");
    };
    let (file, all) = (Open::new(&path, O_RDONLY).unwrap(), cores::allowed());
    let size = file.status().st_size as usize;
    cores::on_each(&all, |index| {
        let mut block = vec![1u64; MIB / 8];
        for offset in (index * MIB..size).step_by(all.len() * MIB).chain([0]) {
            expect!(
                (call!(SYS_pread64, file.0, block.as_mut_slice(), MIB, offset), block[0]),
                (Ok(MIB), offset as u64)
            );
        }
    });
    // The cache gives way to a program's own memory.
    check!(Region::with(size / 2, READ_WRITE, MAP_POPULATE).is_ok());
}

/// The same file, whose pages have to be taken from the mapping again.
fn a_large_file_of_the_host_can_be_mapped() {
    let Ok(path) = std::env::var("CONFORM_LARGE_FILE") else {
        return tutti_usr::cases::skip("no CONFORM_LARGE_FILE");
    };
    let file = Open::new(&path, O_RDONLY).unwrap();
    let bytes = file.status().st_size as usize;
    let region = Region { start: file.map(bytes / PAGE, READ_WRITE, MAP_PRIVATE).expect("mmap"), bytes };
    poke(region.page(1), 7);
    for offset in (0..bytes).step_by(8 * PAGE).chain([MIB]) {
        expect!(peek(region.start + offset), if offset % MIB == 0 { offset as u64 } else { 0 });
    }
    expect!(peek(region.page(1)), 7);
}

/// The host removes the folder, with its files `a` and `b` and an empty folder `c`, before it ends the input.
fn names_that_the_host_removed() {
    let Ok(path) = std::env::var("CONFORM_PASSING_FOLDER") else {
        return tutti_usr::cases::skip("no CONFORM_PASSING_FOLDER");
    };
    let [a, b, c] = ["a", "b", "c"].map(|name| format!("{path}/{name}"));
    expect!(listing(&path).unwrap(), ["a", "b", "c"]);
    check!(status(&c).is_ok() && std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).is_ok());
    expect!((refusal(&a, O_CREAT), move_name(&a, &b, 0), on(SYS_rmdir, &c)), (None, Ok(0), Ok(0)));
    expect!(listing(&path).unwrap(), ["b"]);
}
