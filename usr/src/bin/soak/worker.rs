//! A child whose threads change their memory at random, from changing cores, and check it as they go.

use crate::forked::granted;
use crate::model::Piece;
use libc::*;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use tutti_usr::child::{self, End};
use tutti_usr::memory::*;
use tutti_usr::sys;
use tutti_usr::{call, cores, machine, policy};

const STEPS: usize = 150;
const MOST_PIECES: usize = 24;

/// Pages that all threads fault on and count in, beside the counts that they should come to.
struct Shared {
    start: usize,
    counts: [AtomicU64; 32],
}

pub fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let Some(start) = granted(map(0, 32 * PAGE, READ_WRITE, 0)) else { std::process::abort() };
    let shared = Shared { start, counts: Default::default() };
    let (cores, nodes) = (cores::allowed(), machine::nodes().len() as u32);
    thread::scope(|scope| {
        let threads = random.u8(..4);
        let mut worker = || Worker { random: random.fork(), pieces: Vec::new(), cores: &cores, nodes };
        for _ in 0..threads {
            let (worker, shared) = (worker(), &shared);
            // With no memory for a thread, there is one fewer.
            let _ = thread::Builder::new().spawn_scoped(scope, move || worker.run(shared));
        }
        worker().run(&shared);
    });
    for (page, count) in shared.counts.iter().enumerate() {
        assert_eq!(peek(start + page * PAGE), count.load(SeqCst), "shared page {page}");
    }
    assert!(machine::agreed_digest().is_some(), "the replicas differ");
}

struct Worker<'a> {
    random: fastrand::Rng,
    pieces: Vec<Piece>,
    cores: &'a [usize],
    nodes: u32,
}

impl Worker<'_> {
    /// What is still mapped at the end is left for the kernel to tear down.
    fn run(mut self, shared: &Shared) {
        for _ in 0..STEPS {
            match self.random.u8(..24) {
                0 => cores::confine(&[self.cores[self.random.usize(..self.cores.len())]]),
                1..=2 => {
                    let page = self.random.usize(..shared.counts.len());
                    increment(shared.start + page * PAGE);
                    shared.counts[page].fetch_add(1, SeqCst);
                }
                3 => self.alias_a_frame(),
                8 => self.move_range(shared.start, shared.counts.len() * PAGE),
                9 if self.random.bool() => self.share(),
                9 => crate::files::exercise(&mut self.random),
                21 if self.random.u8(..4) == 0 => crate::sockets::exercise(&mut self.random),
                20 if self.random.u8(..4) == 0 => self.fork(),
                22 if self.random.u8(..8) == 0 => crate::execs::exercise(&mut self.random),
                23 if self.random.u8(..8) == 0 => crate::signals::exercise(&mut self.random),
                4..=7 if self.pieces.len() < MOST_PIECES => self.map(),
                _ => self.change(),
            }
        }
        self.pieces.iter().for_each(Piece::verify_all);
    }

    fn map(&mut self) {
        let (pages, flags, large) = match self.random.u8(..30) {
            0 => (512, MAP_HUGETLB, false),
            1 => (self.random.usize(512..1024), 0, true),
            2..=9 => (self.random.usize(1..24), MAP_POPULATE, false),
            _ => (self.random.usize(1..100), 0, false),
        };
        let Some(start) = granted(map(0, pages * PAGE, READ_WRITE, flags)) else { return };
        if large {
            granted(advise(start, pages * PAGE, MADV_HUGEPAGE));
        }
        self.keep(Piece { start, protection: READ_WRITE, stamps: vec![0; pages] });
    }

    /// Checks a piece, writes to it if it may, and puts it with the others.
    fn keep(&mut self, mut piece: Piece) {
        piece.verify_all();
        for _ in 0..if piece.protection == READ_WRITE { 6 } else { 0 } {
            piece.write(self.random.usize(..piece.stamps.len()), self.random.u64(1..));
        }
        self.pieces.push(piece);
    }

    /// Takes a piece away from the others, or just its middle while there are not too many.
    fn take(&mut self) -> Option<Piece> {
        let index = self.random.choice(0..self.pieces.len())?;
        let mut piece = self.pieces.swap_remove(index);
        if piece.stamps.len() < 3 || self.pieces.len() >= MOST_PIECES || self.random.bool() {
            return Some(piece);
        }
        let mut middle = piece.split_off(self.random.usize(1..piece.stamps.len() - 1));
        let tail = middle.split_off(self.random.usize(1..middle.stamps.len()));
        self.pieces.extend([piece, tail]);
        Some(middle)
    }

    fn change(&mut self) {
        let Some(mut piece) = self.take() else { return self.map() };
        let (start, bytes) = (piece.start, piece.bytes());
        match self.random.u8(..16) {
            0..=3 if granted(unmap(start, bytes)).is_some() => return,
            4..=6 => {
                let protection = [PROT_NONE, PROT_READ, READ_WRITE, READ_WRITE][self.random.usize(..4)];
                if granted(protect(start, bytes, protection)).is_some() {
                    piece.protection = protection;
                }
            }
            7 if granted(advise(start, bytes, MADV_DONTNEED)).is_some() => piece.stamps.fill(0),
            8 if granted(map(start, bytes, READ_WRITE, MAP_FIXED)).is_some() => {
                piece.protection = READ_WRITE;
                piece.stamps.fill(0);
            }
            9 => {
                let mode = if self.random.bool() { MPOL_PREFERRED } else { MPOL_INTERLEAVE };
                granted(policy::bind(start, bytes, mode, self.random.u64(1..1 << self.nodes.min(8))));
            }
            10..=11 => {
                let pages = self.random.usize(1..piece.stamps.len() + 40);
                if let Some(moved) = granted(call!(SYS_mremap, start, bytes, pages * PAGE, MREMAP_MAYMOVE)) {
                    piece.start = moved;
                    piece.stamps.resize(pages, 0);
                }
            }
            12..=13 => self.move_range(start, bytes),
            14 => self.lock_for_a_moment(start, bytes),
            15 if piece.protection == READ_WRITE => {
                let advice = if self.random.bool() { MADV_POPULATE_READ } else { MADV_POPULATE_WRITE };
                granted(advise(start, bytes, advice));
            }
            _ => {}
        }
        self.keep(piece);
    }

    /// Moves a range to another node, with one of the three calls. The last moves the other threads' pages too.
    fn move_range(&mut self, start: usize, bytes: usize) {
        let [from, to] = [0; 2].map(|_| self.random.u32(..self.nodes));
        let pages = || Vec::from_iter((start..start + bytes).step_by(PAGE));
        granted(match self.random.u8(..24) {
            0..12 => policy::move_pages(0, &pages(), Some(to as i32)).map(|_| 0),
            12..23 => policy::bind_with(start, bytes, policy::PREFERRED_MANY, 1 << to, policy::MF_MOVE),
            _ => policy::migrate(0, 1 << from, 1 << to),
        });
    }

    fn lock_for_a_moment(&mut self, start: usize, bytes: usize) {
        if granted(call!(SYS_mlock2, start, bytes, self.random.u32(..=MLOCK_ONFAULT))).is_some() {
            assert_eq!(advise(start, bytes, MADV_DONTNEED), Err(EINVAL), "discarding locked memory");
        }
        if granted(call!(SYS_munlock, start, bytes)).is_none() {
            std::process::abort();
        }
    }

    /// A child checks and overwrites its copy of the pieces, while the parent changes its own.
    fn fork(&mut self) {
        let (mut pieces, mut random) = (std::mem::take(&mut self.pieces), self.random.fork());
        let answer = granted(call!(SYS_fork));
        if answer == Some(0) {
            random = random.fork();
        }
        for piece in &mut pieces {
            piece.verify_all();
            if piece.protection == READ_WRITE {
                piece.write(random.usize(..piece.stamps.len()), random.u64(1..));
            }
        }
        match answer {
            Some(0) => sys::exit(0),
            Some(id) => {
                let end = child::wait(id as i32);
                assert!(matches!(end, End::Exited(0) | End::Killed(SIGKILL)), "a fork ended with {end}");
            }
            None => {}
        }
        pieces.iter().for_each(Piece::verify_all);
        self.pieces = pieces;
    }

    /// Shared memory keeps its pages whatever is done to its mapping.
    fn share(&mut self) {
        let pages = self.random.usize(2..24);
        let Some(mut start) = granted(map_shared(0, pages * PAGE, 0)) else { return };
        let mut bytes = pages * PAGE;
        mark(start, 0..pages);
        self.move_range(start, bytes);
        if let Some(moved) = granted(call!(SYS_mremap, start, bytes, 2 * bytes, MREMAP_MAYMOVE)) {
            (start, bytes) = (moved, 2 * bytes);
        }
        granted(advise(start, bytes, MADV_DONTNEED));
        assert!(is_marked(start, 0..pages), "shared memory at {start:#x}");
        granted(unmap(start, bytes));
    }

    /// Maps a frame twice and releases it. What cannot be unmapped stays until the process ends.
    fn alias_a_frame(&mut self) {
        let allocated = tutti_abi::frame_allocate(PAGE, self.random.u32(..self.nodes));
        let Some(frame) = granted(allocated.map(|frame| frame.0 as usize).map_err(|errno| errno.0)) else {
            return;
        };
        let frame = tutti_abi::Frame(frame as u64);
        let view = || tutti_abi::frame_map(frame, None, READ_WRITE).map(|start| start.addr().get());
        let views = [0; 2].map(|_| granted(view().map_err(|errno| errno.0)));
        assert_eq!(tutti_abi::frame_release(frame), Ok(()));
        for (earlier, view) in views.iter().flatten().enumerate() {
            assert_eq!(peek(*view), earlier as u64, "a frame that is mapped twice");
            increment(*view);
            granted(unmap(*view, PAGE));
        }
    }
}
