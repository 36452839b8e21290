//! Arguments that are plausible often enough to get deep into a call.

use crate::kinds::{Kind, Pool};
use crate::ledger::Ledger;
use libc::*;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use tutti_usr::memory::*;
use tutti_usr::sys::{Answer, Word};

/// Each thread gets this signal now and then, which ends a call that waits.
pub const WAKE: i32 = 63;

/// Mapping calls play around here, on both sides of a boundary between two root entries.
const PLAYGROUND: usize = 0x2000_0000_0000;
/// Pages for calls to read and write, with a hole after them. Each thread's structures come before them.
pub const BUFFERS: usize = 0x1800_0000_0000;
const BUFFER_BYTES: usize = 24 * PAGE;
const STRUCTURE_BYTES: usize = 2 * PAGE;

const EDGES: &[usize] = &[
    0,
    1,
    PAGE - 1,
    0x7fff_ffff,
    0x8000_0000,
    0xffff_ffff,
    1 << 32,
    (1 << 47) - PAGE,
    (1 << 47) - 1,
    1 << 47,
    NON_CANONICAL,
    isize::MAX as usize - (PAGE - 1),
    isize::MAX as usize,
    1 << 63,
    KERNEL,
    KERNEL + 16 * MIB,
    0xffff_c000_0000_0000,
    usize::MAX - (PAGE - 1),
    usize::MAX - 1,
    usize::MAX,
];

/// The latest things that the process's threads have made. Each is one more than its value, so that 0 is none.
static POOLS: [[AtomicUsize; 3]; Pool::COUNT] = [const { [const { AtomicUsize::new(0) }; 3] }; Pool::COUNT];

/// Where one thread's arguments come from.
pub struct Source {
    pub random: fastrand::Rng,
    pub ledger: &'static Ledger,
    /// A pool that an argument found empty.
    pub lacking: Option<Pool>,
    taste: usize,
    /// One value in so many is wild.
    tameness: u32,
    /// This thread's room for structures, and how much of it the present call has.
    structures: usize,
    used: usize,
    size: usize,
    /// The pool for the present call's result, and the address of that if it is not simply returned.
    result: Option<(Pool, Option<usize>)>,
}

impl Source {
    /// Maps the buffers, once for the process, and gives them some text.
    pub fn prepare(threads: usize) -> Answer {
        let structures = threads * STRUCTURE_BYTES;
        map(BUFFERS - structures, structures + BUFFER_BYTES, READ_WRITE, MAP_FIXED_NOREPLACE)?;
        poke(BUFFERS, u64::from_le_bytes(*b"1\nab\x7f\r\x04\n"));
        poke(BUFFERS + PAGE / 2, u64::from_le_bytes(*b"\x16\x03\t\x17\x12\x13\x11\x15"));
        Ok(0)
    }

    pub fn new(seed: u64, thread: usize, ledger: &'static Ledger) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (taste, tameness) = (random.usize(..), 8 << random.u32(..5));
        let random = fastrand::Rng::with_seed(random.u64(..) ^ thread as u64);
        let structures = BUFFERS - (thread + 1) * STRUCTURE_BYTES;
        Self { random, ledger, lacking: None, taste, tameness, structures, used: 0, size: 0, result: None }
    }

    /// The arguments of a call. Those that it does not have are wild.
    pub fn arguments(&mut self, kinds: &[Kind]) -> [usize; 6] {
        (self.used, self.lacking, self.result) = (0, None, None);
        if let Some(Kind::Gives(pool)) = kinds.last() {
            self.result = Some((*pool, None));
        }
        std::array::from_fn(|index| self.value(kinds.get(index).copied().unwrap_or(Kind::Wild)))
    }

    /// Keeps what the call has made.
    pub fn learn(&mut self, answer: Answer) {
        match (self.result, answer) {
            (Some((pool, None)), Ok(value)) => self.keep(pool, value),
            (Some((Pool::Context, Some(address))), Ok(_)) => self.keep(Pool::Context, peek(address) as usize),
            (Some((pool, Some(address))), Ok(_)) => {
                let values = [peek(address) as i32, (peek(address) >> 32) as i32];
                values.iter().filter(|&&value| value >= 0).for_each(|&value| self.keep(pool, value as usize));
            }
            _ => {}
        }
    }

    pub fn keep(&mut self, pool: Pool, value: usize) {
        let places = &POOLS[pool as usize];
        let empty = places.iter().find(|place| place.load(Relaxed) == 0);
        empty.unwrap_or(&places[self.random.usize(..places.len())]).store(value.wrapping_add(1), Relaxed);
    }

    /// Forgets a descriptor that has been closed.
    pub fn forget(descriptor: usize) {
        for place in POOLS[..Pool::Mapping as usize].as_flattened() {
            _ = place.compare_exchange(descriptor.wrapping_add(1), 0, Relaxed, Relaxed);
        }
    }

    fn recall(&mut self, pool: Pool) -> Option<usize> {
        let (places, first) = (&POOLS[pool as usize], self.random.usize(..3));
        (first..first + 3).find_map(|index| places[index % 3].load(Relaxed).checked_sub(1))
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// A value with no regard for its meaning.
    pub fn wild(&mut self) -> usize {
        match self.random.u8(..4) {
            0 => self.random.usize(..),
            1 => self.random.usize(..) >> self.random.u32(..64),
            _ => self.pick(EDGES),
        }
    }

    pub fn value(&mut self, kind: Kind) -> usize {
        let value = match kind {
            Kind::Exactly(_) | Kind::With(_) | Kind::Packed(_) | Kind::Either(_) | Kind::Taste(_) => {
                self.tame(kind)
            }
            _ if self.random.u32(..self.tameness) == 0 => self.wild(),
            _ => self.tame(kind),
        };
        match kind {
            Kind::Id if matches!(value as i32, 1 | -1) => 0,
            Kind::Signal if value as i32 == WAKE => 0,
            Kind::Signals => value & !(1 << (WAKE - 1)),
            // Filling all of memory takes as long as thousands of other calls, so it is kept rare.
            Kind::Length | Kind::Bytes
                if (8 * MIB..1 << 47).contains(&value) && self.random.u8(..16) != 0 =>
            {
                value % (8 * PAGE)
            }
            _ => value,
        }
    }

    fn tame(&mut self, kind: Kind) -> usize {
        match kind {
            Kind::Exactly(value) => value as usize,
            Kind::Below(limit) => self.random.usize(..limit),
            Kind::Between(first, last) => self.random.usize(first..=last),
            Kind::OneOf(values) => self.pick(values) as usize,
            Kind::Flags(always, optional) => {
                let odds = optional.len().max(4);
                let chosen = optional.iter().filter(|_| self.random.usize(..odds) == 0);
                chosen.fold(always, |flags, flag| flags | flag) as u32 as usize
            }
            Kind::Wild | Kind::Gives(_) => self.wild(),
            Kind::Address => self.address(),
            Kind::Length if self.random.u8(..48) == 0 => self.random.usize(1..5) * MIB,
            Kind::Length => self.random.usize(1..5) * self.pick(&[PAGE, PAGE, PAGE, 5 * PAGE]),
            Kind::Bytes if self.random.u8(..64) == 0 => self.pick(&[20_000, 70_000, 300_000]),
            Kind::Bytes => self.pick(&[0, 1, 2, 8, 8, 20, 128, 300, 4096, 5000]),
            Kind::Pointer => match self.random.u8(..16) {
                0..=1 => self.address(),
                2 => BUFFERS + BUFFER_BYTES - self.random.usize(..32),
                3 => BUFFERS + self.random.usize(..BUFFER_BYTES),
                _ => BUFFERS + self.random.usize(..8) * PAGE / 2,
            },
            Kind::Text(texts) => {
                let text = self.pick(texts);
                self.size = text.count_bytes();
                text.word()
            }
            Kind::Struct(fields) => {
                let address = self.structure(fields, 1);
                self.size = 8 * fields.len();
                address
            }
            Kind::Array(fields) => {
                let count = self.pick(&[1, 1, 2, 2, 3, 9]);
                let address = self.structure(fields, count);
                self.size = count;
                address
            }
            Kind::Size => self.size,
            Kind::Packed(parts) => {
                let bits = 64 / parts.len();
                let part = |(index, &part)| (self.value(part) & usize::MAX >> (64 - bits)) << (index * bits);
                parts.iter().enumerate().map(part).sum()
            }
            Kind::Taste(kinds) if self.random.u8(..16) != 0 => self.value(kinds[self.taste % kinds.len()]),
            Kind::Either(kinds) | Kind::Taste(kinds) => {
                let kind = self.pick(kinds);
                self.value(kind)
            }
            Kind::Id if self.random.u8(..8) == 0 => 0,
            Kind::Id => self.recall(Pool::Process).unwrap_or(0),
            Kind::Signal => {
                self.pick(&[0, SIGHUP, SIGUSR1, SIGUSR1, SIGALRM, SIGCHLD, SIGCONT, 40, 40, 64]) as usize
            }
            Kind::Signals => self.random.usize(..) & self.random.usize(..),
            Kind::Made(pool) if pool.has_descriptors() && self.random.u8(..16) == 0 => {
                self.tame(Kind::Descriptor)
            }
            Kind::Made(pool) => self.recall(pool).unwrap_or_else(|| {
                self.lacking = Some(pool);
                0
            }),
            Kind::Descriptor => self.random.usize(..16),
            Kind::Fills(pool) => {
                let address = self.place(&[if pool == Pool::Context { 0 } else { 0xff }; 8]);
                self.result = Some((pool, Some(address)));
                address
            }
            Kind::With(make) => make(self),
        }
    }

    fn address(&mut self) -> usize {
        match self.recall(Pool::Mapping) {
            Some(start) if self.random.u8(..4) != 0 => start + self.pick(&[0, 0, 0, PAGE]),
            _ => PLAYGROUND - 2 * LARGE + self.random.usize(..8) * self.pick(&[PAGE, LARGE]),
        }
    }

    /// Copies whole words to where they last until the next call, and returns their address.
    pub fn place(&mut self, bytes: &[u8]) -> usize {
        let start = self.reserve(bytes.len() / 8);
        for (index, word) in bytes.as_chunks().0.iter().enumerate() {
            poke(start + 8 * index, u64::from_le_bytes(*word));
        }
        start
    }

    fn structure(&mut self, fields: &[Kind], count: usize) -> usize {
        let start = self.reserve(count * fields.len());
        for index in 0..count * fields.len() {
            poke(start + 8 * index, self.value(fields[index % fields.len()]) as u64);
        }
        start
    }

    fn reserve(&mut self, words: usize) -> usize {
        if self.used + 8 * words > STRUCTURE_BYTES {
            self.used = 0;
        }
        self.used += 8 * words;
        self.structures + self.used - 8 * words
    }
}
