//! Seeded damage to bytes, for the tests that fuzz parsers.
#![forbid(unsafe_code)]

pub use fastrand::Rng;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `round` so many times, or `TUTTI_ROUNDS` times, with seeds from `TUTTI_SEED` on. It says whether the parser took
/// its input. A long search fails if nearly all were taken or nearly none, since it would have shown little.
pub fn search(rounds: u64, mut round: impl FnMut(&mut Rng) -> bool) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("not a number"));
    let (first, rounds) = (number("TUTTI_SEED").unwrap_or(1), number("TUTTI_ROUNDS").unwrap_or(rounds));
    let is_taken = |seed: &u64| {
        let outcome = catch_unwind(AssertUnwindSafe(|| round(&mut Rng::with_seed(*seed))));
        outcome.unwrap_or_else(|_| panic!("TUTTI_SEED={seed} TUTTI_ROUNDS=1 repeats this"))
    };
    let taken = (0..rounds).map(|index| first.wrapping_add(index)).filter(is_taken).count() as u64;
    assert!(
        rounds < 1000 || (rounds / 20..rounds * 19 / 20).contains(&taken),
        "{taken} of {rounds} were taken"
    );
}

/// Makes one to four changes. Most put a number near an edge into a field, and a few change the length.
pub fn damage(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.u8(1..5) {
        let (length, width) = (bytes.len(), 1 << random.usize(..4));
        if length < width {
            return;
        }
        // Headers come first, and most fields are aligned.
        let reach = if random.bool() { length } else { length.min(64) };
        let at = random.usize(..=reach - width) & !(if random.u8(..4) == 0 { 0 } else { width - 1 });
        let old = bytes[at..][..width].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let edges = [0, old, old, length as u64, 4096, 1 << 47, 1 << random.u32(..64), random.u64(..)];
        let new = edges[random.usize(..edges.len())].wrapping_add_signed(random.i64(-2..3));
        match random.u8(..16) {
            0 => bytes.truncate(random.usize(..length)),
            1 => drop(bytes.splice(at..at, bytes[random.usize(..length)..].to_vec())),
            2 => bytes.copy_within(at..at + width, random.usize(..=length - width)),
            _ => bytes[at..][..width].copy_from_slice(&new.to_le_bytes()[..width]),
        }
    }
}
