//! All cores on the same names.

use super::scratch::*;
use libc::*;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tutti_usr::cases::Case;
use tutti_usr::{call, cases, check, cores, expect};

pub const CASES: &[Case] = cases![
    one_creator_wins,
    a_replaced_name_is_always_there,
    a_moved_name_is_never_in_both_places,
    a_change_is_seen_everywhere_at_once,
    folders_make_no_loop,
    nothing_is_made_in_a_removed_folder,
    appends_do_not_overlap,
];

const ROUNDS: usize = 300;

fn one_creator_wins() {
    let _scratch = Scratch::new();
    let create = |round: &usize| refusal(&round.to_string(), O_CREAT | O_EXCL).is_none();
    let won = cores::on_each(&cores::allowed(), |_| (0..ROUNDS).filter(create).count());
    expect!((won.iter().sum::<usize>(), listing(".").unwrap().len()), (ROUNDS, ROUNDS));
}

fn a_replaced_name_is_always_there() {
    let _scratch = Scratch::new();
    Open::with("name", b"contents");
    cores::on_each(&cores::allowed(), |index| {
        for _ in 0..ROUNDS {
            Open::with(&index.to_string(), b"contents");
            expect!(move_name(&index.to_string(), "name", 0), Ok(0));
            expect!(Open::new("name", O_RDONLY).and_then(|file| file.read(0, 99)), Ok(b"contents".to_vec()));
        }
    });
}

/// One core renames a file from each number to the next, and the others follow it.
fn a_moved_name_is_never_in_both_places() {
    const MOVES: usize = 3000;
    let (_scratch, done) = (Scratch::new(), AtomicUsize::new(0));
    let names: Vec<_> = (0..=MOVES).map(|number| c(&number.to_string())).collect();
    let exists = |number: usize| call!(SYS_faccessat, AT_FDCWD, &*names[number], F_OK).is_ok();
    Open::with("0", b"");
    cores::on_each(&cores::allowed()[..2], |index| {
        while let at @ ..MOVES = done.load(SeqCst) {
            if index == 0 {
                expect!(call!(SYS_rename, &*names[at], &*names[at + 1]), Ok(0));
                done.store(at + 1, SeqCst);
            } else {
                check!(!(exists(at + 1) && exists(at)));
            }
        }
    });
}

/// The cores take turns, so each finds its node's replica behind, and in another core's log.
fn a_change_is_seen_everywhere_at_once() {
    let (_scratch, all, turn) = (Scratch::new(), cores::allowed(), AtomicUsize::new(0));
    Open::with("0", b"");
    cores::on_each(&all, |index| {
        for own in (index..60).step_by(all.len()) {
            cores::yield_until(|| turn.load(SeqCst) == own);
            check!(status(&own.to_string()).is_ok() && status(&own.wrapping_sub(1).to_string()).is_err());
            expect!(move_name(&own.to_string(), &(own + 1).to_string(), 0), Ok(0));
            turn.store(own + 1, SeqCst);
        }
    });
}

fn folders_make_no_loop() {
    let _scratch = Scratch::new();
    let names = ["a", "b", "c"];
    let folders = names.map(|name| on(SYS_mkdir, name).and_then(|_| Open::new(name, O_PATH)).unwrap());
    let top = Open::new(".", O_PATH).unwrap();
    let places = [&top, &folders[0], &folders[1], &folders[2]];
    cores::on_each(&cores::allowed(), |index| {
        let mut random = fastrand::Rng::with_seed(index as u64);
        for _ in 0..4 * ROUNDS {
            let (name, [from, to]) =
                (c(names[random.usize(..3)]), [0; 2].map(|_| places[random.usize(..4)].0));
            check!(matches!(call!(SYS_renameat, from, &*name, to, &*name), Ok(0) | Err(ENOENT | EINVAL)));
        }
    });
    fn count(path: &str) -> usize {
        let inner = listing(path).unwrap();
        expect!(status(path).map(|it| it.st_nlink as usize), Ok(2 + inner.len()));
        inner.iter().map(|name| 1 + count(&format!("{path}/{name}"))).sum()
    }
    expect!(count("."), 3);
}

/// A folder that has a file cannot go, so whoever made the file can remove it.
fn nothing_is_made_in_a_removed_folder() {
    let _scratch = Scratch::new();
    cores::on_each(&cores::allowed(), |index| {
        let own = format!("folder/{index}");
        for _ in 0..ROUNDS {
            check!(matches!(on(SYS_mkdir, "folder"), Ok(0) | Err(EEXIST)));
            match refusal(&own, O_CREAT) {
                None => expect!(on(SYS_unlink, &own), Ok(0)),
                errno => expect!(errno, Some(ENOENT)),
            }
            check!(matches!(on(SYS_rmdir, "folder"), Ok(0) | Err(ENOENT | ENOTEMPTY)));
        }
    });
}

fn appends_do_not_overlap() {
    const RECORD: usize = 1000;
    let (_scratch, all) = (Scratch::new(), cores::allowed());
    cores::on_each(&all, |index| {
        let file = Open::new("log", O_CREAT | O_WRONLY | O_APPEND).unwrap();
        (0..ROUNDS)
            .for_each(|_| expect!(call!(SYS_write, file.0, &[index as u8; RECORD], RECORD), Ok(RECORD)));
    });
    let log = std::fs::read("log").unwrap();
    expect!(log.len(), all.len() * ROUNDS * RECORD);
    check!(log.chunks(RECORD).all(|record| record.iter().all(|&byte| byte == record[0])));
}
