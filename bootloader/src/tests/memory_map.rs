use super::map_of;
use crate::{Error, MemoryMap, PAGE};
use proptest::collection::vec;
use proptest::prelude::*;
use tutti_bootinfo::{MAX_REGIONS, PHYSICAL_LIMIT, RegionKind};

#[test]
fn frame_zero_and_ram_beyond_the_direct_map_are_left_out() {
    let mut map = map_of(&[(0, u64::MAX)]);
    map.remove(u64::MAX - 5..u64::MAX).unwrap();
    assert!(map.stretches().eq(core::iter::once(PAGE..PHYSICAL_LIMIT)));
}

#[test]
fn too_many_pieces_are_an_error() {
    let pieces = |count| (1..=count as u64).map(|index| (2 * index * PAGE..(2 * index + 1) * PAGE, true));
    assert_eq!(MemoryMap::new().fill(pieces(MAX_REGIONS)), Ok(()));
    assert_eq!(MemoryMap::new().fill(pieces(MAX_REGIONS + 1)), Err(Error::TooManyRegions));
}

proptest! {
    #[test]
    fn it_agrees_with_a_list_of_pages(
        entries in vec((0..40 * PAGE, 0..12 * PAGE, prop::bool::weighted(0.7)), 0..12),
        edits in vec((1..50u64, 0..6u64, prop::sample::select(&[RegionKind::Usable, RegionKind::Boot][..])), 0..5),
    ) {
        let mut model: [_; 60] = core::array::from_fn(|page| {
            let (low, high) = (page as u64 * PAGE, (page as u64 + 1) * PAGE);
            let offered = entries.iter().any(|&(start, bytes, ram)| ram && start <= low && high <= start + bytes);
            let claimed = entries.iter().any(|&(start, bytes, ram)| !ram && start.max(low) < (start + bytes).min(high));
            (page > 0 && offered && !claimed).then_some(RegionKind::Usable)
        });
        let mut map = MemoryMap::new();
        map.fill(entries.iter().map(|&(start, bytes, ram)| (start..start + bytes, ram))).unwrap();
        for (first, pages, kind) in edits {
            map.set(first * PAGE..(first + pages) * PAGE, Some(kind)).unwrap();
            model[first as usize..][..pages as usize].fill(Some(kind));
        }
        let mut found = [None; 60];
        for region in map.regions() {
            prop_assert!(region.start < region.end && (region.start | region.end) % PAGE == 0);
            found[(region.start / PAGE) as usize..(region.end / PAGE) as usize].fill(Some(region.kind));
        }
        prop_assert_eq!(found, model);
        for pair in map.regions().windows(2) {
            prop_assert!(pair[0].end < pair[1].start || pair[0].end == pair[1].start && pair[0].kind != pair[1].kind);
        }
    }
}
