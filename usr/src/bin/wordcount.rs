//! An ordinary Rust program, which knows nothing of Tutti: threads make up text, send it down channels and
//! count its words in one growing map. What it prints does not depend on how they were scheduled.

use std::collections::HashMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::Duration;

const WRITERS: u64 = 4;
const READERS: usize = 4;
const LINES: usize = 500;

/// A hundred words, the short ones far more often than the long.
fn line(random: &mut fastrand::Rng) -> String {
    let word = |_| (0..random.u8(1..7)).map(|_| random.lowercase()).collect::<String>();
    (0..100).map(word).collect::<Vec<_>>().join(" ")
}

fn main() {
    let (sender, receiver) = mpsc::sync_channel::<String>(16);
    let (receiver, counts) = (Mutex::new(receiver), Mutex::new(HashMap::<String, u64>::new()));
    let (open, opened) = (Mutex::new(false), Condvar::new());
    let next_line = || loop {
        match receiver.lock().expect("lock").recv_timeout(Duration::from_millis(2)) {
            Err(RecvTimeoutError::Timeout) => thread::yield_now(),
            other => return other.ok(),
        }
    };
    thread::scope(|scope| {
        for seed in 0..WRITERS {
            let (sender, open, opened) = (sender.clone(), &open, &opened);
            scope.spawn(move || {
                drop(opened.wait_while(open.lock().expect("lock"), |open| !*open));
                let mut random = fastrand::Rng::with_seed(seed);
                (0..LINES).for_each(|_| sender.send(line(&mut random)).expect("a reader"));
            });
        }
        drop(sender);
        for _ in 0..READERS {
            scope.spawn(|| {
                while let Some(line) = next_line() {
                    let mut counts = counts.lock().expect("lock");
                    line.split(' ').for_each(|word| *counts.entry(word.to_owned()).or_default() += 1);
                }
            });
        }
        *open.lock().expect("lock") = true;
        opened.notify_all();
    });
    let mut counts = Vec::from_iter(counts.into_inner().expect("lock"));
    counts.sort_by(|a, b| (b.1, &a.0).cmp(&(a.1, &b.0)));
    let total: u64 = counts.iter().map(|(_, count)| count).sum();
    println!("{total} words, {} different", counts.len());
    for (word, count) in counts.iter().take(5).chain(counts.iter().step_by(counts.len() / 5).skip(1)) {
        println!("{word:>6} {count:4} {:.4}%", *count as f64 * 100.0 / total as f64);
    }
}
