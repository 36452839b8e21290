//! Latencies, kept to within 1/32 in constant space.

/// Each power of two is cut into 2^4 buckets, and a bucket is reported by its middle.
const BITS: u32 = 4;
/// Ticks are counted up to 2^36, over ten seconds. The maximum is exact beyond that too.
const BUCKETS: usize = (36 - BITS as usize + 1) << BITS;

pub(super) struct Histogram {
    buckets: [u32; BUCKETS],
    pub count: u64,
    pub sum: u64,
    pub max: u64,
}

impl Histogram {
    pub const fn new() -> Self {
        Self { buckets: [0; BUCKETS], count: 0, sum: 0, max: 0 }
    }

    pub fn add(&mut self, ticks: u64) {
        let shift = (ticks | 1).ilog2().saturating_sub(BITS);
        let bucket =
            &mut self.buckets[(((shift as usize) << BITS) + (ticks >> shift) as usize).min(BUCKETS - 1)];
        *bucket = bucket.saturating_add(1);
        self.count += 1;
        self.sum += ticks;
        self.max = self.max.max(ticks);
    }

    pub fn merge(&mut self, other: &Self) {
        for (mine, theirs) in self.buckets.iter_mut().zip(&other.buckets) {
            *mine = mine.saturating_add(*theirs);
        }
        self.count += other.count;
        self.sum += other.sum;
        self.max = self.max.max(other.max);
    }

    /// The latency that `per_mille` thousandths of all were at or below.
    pub fn percentile(&self, per_mille: u64) -> u64 {
        let rank = (self.count * per_mille).div_ceil(1000);
        let mut seen = 0;
        let bucket = self.buckets.iter().position(|&count| {
            seen += u64::from(count);
            seen >= rank
        });
        bucket.map_or(self.max, |bucket| {
            let shift = (bucket >> BITS).saturating_sub(1);
            let lowest = ((bucket - (shift << BITS)) as u64) << shift;
            self.max.min(lowest + (1 << shift) / 2)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Histogram;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn percentiles_are_within_a_thirty_second(
            values in prop::collection::vec((0u64..1 << 36, 0u32..36), 1..300),
            per_mille in 1u64..=1000,
        ) {
            let mut values: alloc::vec::Vec<u64> = values.iter().map(|(value, shift)| value >> shift).collect();
            let mut histogram = Histogram::new();
            values.iter().for_each(|&value| histogram.add(value));
            values.sort_unstable();
            let exact = values[(values.len() as u64 * per_mille).div_ceil(1000) as usize - 1];
            prop_assert!(histogram.percentile(per_mille).abs_diff(exact) <= exact / 32);
            prop_assert_eq!(Some(&histogram.max), values.last());
        }
    }
}
