//! A child that takes all the memory there is.

use libc::*;
use tutti_usr::machine;
use tutti_usr::memory::*;

const START: usize = 0x2000_0000_0000;
/// So many refusals in a row are no injected failures: memory is full.
const REFUSALS: usize = 4;

/// Fills memory with pieces side by side, uses up what is left on page tables, checks its pages, and then
/// frees them, exits with them, or touches more until it is killed.
pub fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let first = if random.bool() { (LARGE, MAP_HUGETLB) } else { (MIB, MAP_POPULATE) };
    let mut end = START;
    for (bytes, flags) in [first, (16 * PAGE, MAP_POPULATE)] {
        until_refused(|| {
            map(end, bytes, READ_WRITE, flags | MAP_FIXED_NOREPLACE)?;
            assert_eq!(peek(end + bytes - 8), 0, "a new page is not zeroed");
            mark(START, (end - START) / PAGE..(end + bytes - START) / PAGE);
            end += bytes;
            Ok(())
        });
    }
    let mut stride = end.next_multiple_of(LARGE);
    until_refused(|| map(stride, PAGE, READ_WRITE, MAP_FIXED_NOREPLACE).map(|_| stride += LARGE));
    assert!(is_marked(START, 0..(end - START) / PAGE), "a page changed while memory was full");
    assert!(machine::agreed_digest().is_some(), "the replicas differ while memory is full");
    match random.u8(..3) {
        0 => assert_eq!(unmap(START, stride + LARGE - START), Ok(0)),
        1 => {}
        _ => {
            if let Ok(rest) = Region::with(512 * GIB, READ_WRITE, 0) {
                rest.pages().for_each(increment);
            }
        }
    }
}

fn until_refused(mut step: impl FnMut() -> Result<(), i32>) {
    let mut refusals = 0;
    while refusals < REFUSALS {
        refusals = step().map_or_else(
            |errno| {
                assert_eq!(errno, ENOMEM);
                refusals + 1
            },
            |()| 0,
        );
    }
}
