//! How many 2 MiB frames come back while 4 KiB frames churn.

use tutti_base::{CoreId, PageSize};
use tutti_bench::workloads::frames::{Allocator, Handle};

const ROUNDS: usize = 100;

/// Fills `allocator`, frees a random half, and then frees and reallocates a random tenth of the rest, round
/// after round. Returns the 2 MiB frames that can then be had, in percent of what the free memory could make.
pub fn percent_free(allocator: &impl Allocator, core: CoreId) -> f64 {
    allocator.with_handle(core, |handle| {
        let mut random = fastrand::Rng::with_seed(1);
        let mut held: Vec<u64> = std::iter::from_fn(|| handle.take(PageSize::Small)).collect();
        let total = held.len();
        free_random(handle, &mut held, total / 2, &mut random);
        let kept = held.len();
        for _ in 0..ROUNDS {
            free_random(handle, &mut held, kept / 10, &mut random);
            held.extend((0..kept / 10).map_while(|_| handle.take(PageSize::Small)));
        }
        let large = std::iter::from_fn(|| handle.take(PageSize::Large)).count();
        100.0 * large as f64 / ((total - held.len()) / 512) as f64
    })
}

fn free_random(handle: &mut impl Handle, held: &mut Vec<u64>, count: usize, random: &mut fastrand::Rng) {
    for _ in 0..count {
        let address = held.swap_remove(random.usize(..held.len()));
        // SAFETY: `held` had the only copy of this allocated address.
        unsafe { handle.give(address, PageSize::Small) };
    }
}
