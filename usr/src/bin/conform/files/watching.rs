//! inotify.

use super::scratch::*;
use crate::io::tools::{Fd, new_eventfd, woken_by};
use libc::*;
use tutti_usr::cases::Case;
use tutti_usr::sys::Answer;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    a_file_s_life,
    names_move,
    a_removed_file_lasts_until_it_is_closed,
    watches_change_and_end,
    reads_take_whole_events,
    proc_describes_descriptors,
    a_full_queue_says_so_once,
    a_folder_s_events_keep_their_order,
];

pub struct Watcher(pub Fd);

impl Watcher {
    pub fn new(flags: i32) -> Self {
        Self(Fd::from(call!(SYS_inotify_init1, flags)).expect("inotify_init1"))
    }

    /// One with watches 1, 2 and so on for all events of some files.
    pub fn of(paths: &[&str]) -> Self {
        let watcher = Self::new(IN_NONBLOCK);
        (1..).zip(paths).for_each(|(id, path)| expect!(watcher.add(path, IN_ALL_EVENTS), Ok(id)));
        watcher
    }

    fn add(&self, path: &str, mask: u32) -> Answer {
        call!(SYS_inotify_add_watch, self.0.0, &*c(path), mask)
    }

    /// The watch, the mask, the name and the cookie of all that waits.
    fn events(&self) -> Vec<(i32, u32, String, u32)> {
        let mut events = Vec::new();
        while let Ok(bytes) = self.0.read(4096) {
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let [id, mask, cookie, length] = words(rest);
                let name = String::from_utf8_lossy(&rest[16..][..length as usize]);
                events.push((id as i32, mask, name.trim_end_matches('\0').into(), cookie));
                rest = &rest[16 + length as usize..];
            }
        }
        events
    }

    /// Checks all that waits, and returns its cookies.
    #[track_caller]
    pub fn heard(&self, expected: &[(i32, u32, &str)]) -> Vec<u32> {
        let events = self.events();
        expect!(events.iter().map(|it| (it.0, it.1, &*it.2)).collect::<Vec<_>>(), expected);
        events.iter().map(|it| it.3).collect()
    }
}

fn a_file_s_life() {
    let (_scratch, watcher) = (Scratch::new(), Watcher::of(&["."]));
    let file = Open::new("a", O_CREAT | O_RDWR).unwrap();
    expect!([file.write(0, b"x"), file.write(1, b"y"), file.resize(1)], [Ok(1), Ok(1), Ok(0)]);
    check!(file.read(0, 9).is_ok() && on(SYS_chmod, "a").is_ok() && file.read(5, 9).is_ok());
    drop(file);
    watcher
        .heard(&[IN_CREATE, IN_OPEN, IN_MODIFY, IN_ACCESS, IN_ATTRIB, IN_CLOSE_WRITE].map(|it| (1, it, "a")));
    expect!(
        (refusal("a", O_PATH), call!(SYS_truncate, c"a", 0), refusal("a", O_RDONLY)),
        (None, Ok(0), None)
    );
    expect!([on(SYS_unlink, "a"), on(SYS_mkdir, "b"), on(SYS_rmdir, "b")], [Ok(0); 3]);
    let of_folder = [IN_CREATE, IN_DELETE].map(|it| (1, it | IN_ISDIR, "b"));
    let of_file = [IN_MODIFY, IN_OPEN, IN_CLOSE_NOWRITE, IN_DELETE].map(|it| (1, it, "a"));
    watcher.heard(&[&of_file[..], &of_folder].concat());
}

fn names_move() {
    let _scratch = Scratch::new();
    check!(on(SYS_mkdir, "folder").is_ok() && refusal("a", O_CREAT).or(refusal("b", O_CREAT)).is_none());
    let watcher = Watcher::of(&[".", "folder", "a"]);
    expect!([move_name("a", "folder/c", 0), on_both(SYS_link, "folder/c", "d")], [Ok(0); 2]);
    let cookies = watcher.heard(&[
        (1, IN_MOVED_FROM, "a"),
        (2, IN_MOVED_TO, "c"),
        (3, IN_MOVE_SELF, ""),
        (3, IN_ATTRIB, ""),
        (1, IN_CREATE, "d"),
    ]);
    check!(matches!(cookies[..], [from @ (1..), to, 0, 0, 0] if from == to));
    expect!([on(SYS_unlink, "folder/c"), on(SYS_rmdir, "folder"), move_name("b", "d", 0)], [Ok(0); 3]);
    watcher.heard(&[
        (3, IN_ATTRIB, ""),
        (2, IN_DELETE, "c"),
        (2, IN_DELETE_SELF, ""),
        (2, IN_IGNORED, ""),
        (1, IN_DELETE | IN_ISDIR, "folder"),
        (1, IN_MOVED_FROM, "b"),
        (1, IN_MOVED_TO, "d"),
        (3, IN_ATTRIB, ""),
        (3, IN_DELETE_SELF, ""),
        (3, IN_IGNORED, ""),
    ]);
}

fn a_removed_file_lasts_until_it_is_closed() {
    let (_scratch, file) = (Scratch::new(), Open::with("a", b""));
    let (own, named) = (Watcher::of(&["a"]), Watcher::new(IN_NONBLOCK));
    expect!(named.add(".", IN_ALL_EVENTS | IN_EXCL_UNLINK), Ok(1));
    expect!([on(SYS_unlink, "a"), file.write(0, b"x")], [Ok(0), Ok(1)]);
    own.heard(&[(1, IN_ATTRIB, ""), (1, IN_MODIFY, "")]);
    drop(file);
    own.heard(&[IN_CLOSE_WRITE, IN_DELETE_SELF, IN_IGNORED].map(|it| (1, it, "")));
    named.heard(&[(1, IN_DELETE, "a")]);
}

fn watches_change_and_end() {
    let (_scratch, file, watcher) = (Scratch::new(), Open::with("a", b"x"), Watcher::new(IN_NONBLOCK));
    let masks =
        [0, IN_OPEN | IN_ONLYDIR, IN_OPEN, IN_OPEN | IN_MASK_CREATE, IN_ACCESS, IN_MODIFY | IN_MASK_ADD];
    expect!(
        masks.map(|mask| watcher.add("a", mask)),
        [Err(EINVAL), Err(ENOTDIR), Ok(1), Err(EEXIST), Ok(1), Ok(1)]
    );
    let work =
        || check!(refusal("a", O_RDONLY).is_none() && file.read(0, 1).and(file.write(0, b"y")).is_ok());
    work();
    expect!([0; 2].map(|_| call!(SYS_inotify_rm_watch, watcher.0.0, 1)), [Ok(0), Err(EINVAL)]);
    work();
    expect!(watcher.add("a", IN_ALL_EVENTS | IN_ONESHOT), Ok(2));
    work();
    watcher.heard(&[
        (1, IN_ACCESS, ""),
        (1, IN_MODIFY, ""),
        (1, IN_IGNORED, ""),
        (2, IN_OPEN, ""),
        (2, IN_IGNORED, ""),
    ]);
    expect!(call!(SYS_inotify_add_watch, file.0, c"a", IN_OPEN), Err(EINVAL));
}

fn reads_take_whole_events() {
    let (_scratch, watcher) = (Scratch::new(), Watcher::new(0));
    expect!((watcher.add(".", IN_CREATE), watcher.0.events()), (Ok(1), 0));
    let make = |name: &str| expect!(on(SYS_mkdir, name), Ok(0));
    expect!(woken_by(|| make("a"), || watcher.0.read(99)).map(|bytes| bytes.len()), Ok(32));
    ["sixteen letters.", "b"].into_iter().for_each(make);
    expect!((watcher.0.ask(FIONREAD), watcher.0.events()), (Ok(80), POLLIN));
    expect!([47, 79, 99].map(|room| watcher.0.read(room).map(|it| it.len())), [Err(EINVAL), Ok(48), Ok(32)]);
}

fn proc_describes_descriptors() {
    let (_scratch, own) = (Scratch::new(), std::process::id());
    let watch = format!("inotify wd:1 ino:{:x} ", status(".").unwrap().st_ino);
    let process = (Fd::from(call!(SYS_pidfd_open, own, 0)).unwrap(), format!("\nPid:\t{own}\n"));
    for (file, line) in [(Watcher::of(&["."]).0, watch), (new_eventfd(42, 0), " 2a\n".into()), process] {
        check!(std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.0)).unwrap().contains(&line));
    }
}

fn a_full_queue_says_so_once() {
    let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let (_scratch, limit) = (Scratch::new(), limit.trim().parse::<usize>().unwrap());
    let (file, watcher) = (Open::with("a", b"x"), Watcher::of(&["a"]));
    for _ in 0..limit / 2 + 9 {
        check!(file.read(0, 1).and(file.write(0, b"y")).is_ok());
    }
    let events = watcher.events();
    expect!((events.len(), events.last()), (limit + 1, Some(&(-1, IN_Q_OVERFLOW, String::new(), 0))));
    expect!(file.write(0, b"z"), Ok(1));
    watcher.heard(&[(1, IN_MODIFY, "")]);
}

/// All cores make and remove one name, and watches come and go.
fn a_folder_s_events_keep_their_order() {
    let (_scratch, watcher) = (Scratch::new(), Watcher::of(&["."]));
    let made = cores::on_each(&cores::allowed(), |_| {
        let round = |_: &u32| {
            let (_passing, made) = (Watcher::of(&["."]), on_both(SYS_symlink, "target", "a"));
            _ = on(SYS_unlink, "a");
            made.is_ok()
        };
        (0..100).filter(round).count()
    });
    let masks: Vec<_> = watcher.events().iter().map(|it| it.1).collect();
    check!(masks == [IN_CREATE, IN_DELETE].repeat(made.iter().sum()));
}
