//! How the cost of a call grows with the number of separate regions.

use crate::page::{Page, discard, list};
use libc::{PROT_NONE, PROT_READ, PROT_WRITE, c_int};
use std::sync::{Mutex, PoisonError};
use tutti_bench::{Bench, Error, Worker};

/// A round unmaps a random region and maps it again, then maps and unmaps a page wherever the kernel likes.
const CALLS_IN_A_ROUND: usize = 4;

struct Regions {
    pages: Vec<Option<Page>>,
    random: fastrand::Rng,
}

pub fn run(bench: &Bench<'_>, subject: &str) {
    let rounds = bench.scaled(20_000);
    for (name, count) in [("vm.regions-20k", 20_000), ("vm.regions-200k", 200_000)] {
        // Made in the warm-up, by the core that is measured: a kernel may give each core its own addresses.
        let regions = Mutex::new(None);
        let sample = |worker: &mut Worker<'_>| {
            let mut regions = regions.lock().unwrap_or_else(PoisonError::into_inner);
            let regions = match &mut *regions {
                Some(regions) => regions,
                none => none.insert(Regions::new(count)?),
            };
            worker.time(rounds * CALLS_IN_A_ROUND, || (0..rounds).try_for_each(|_| regions.round()))?
        };
        bench.measure(name, &bench.cores()[..1], &[(subject, &sample)]);
        if let Ok(Some(regions)) = regions.into_inner() {
            discard(regions.pages.into_iter().flatten());
        }
    }
}

/// Neighbours differ in their rights, so that no kernel can merge them.
fn rights(index: usize) -> c_int {
    [PROT_READ, PROT_NONE][index % 2]
}

impl Regions {
    fn new(count: usize) -> Result<Self, Error> {
        let mut pages = list(count)?;
        for index in 0..count {
            pages.push(Some(Page::reserved(rights(index))?));
        }
        Ok(Self { pages, random: fastrand::Rng::with_seed(1) })
    }

    fn round(&mut self) -> Result<(), Error> {
        let index = self.random.usize(..self.pages.len());
        // SAFETY: the only other thread is waiting for this one to end.
        let renewed = self.pages[index].take().map(|page| unsafe { page.renew(rights(index)) });
        self.pages[index] = renewed.transpose()?;
        Page::reserved(PROT_READ | PROT_WRITE)?.unmap()
    }
}
