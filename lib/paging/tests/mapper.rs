//! The mapper on host memory, where a table's physical address is its pointer.

use tutti_base::PageSize::{self, Huge, Large, Small};
use tutti_paging::{Flags, MapError, Mapper, Table};

fn table() -> Option<u64> {
    Some(Box::into_raw(Box::new(Table([const { std::sync::atomic::AtomicU64::new(0) }; 512]))) as u64)
}

fn mapped(virt: u64, phys: u64, bytes: u64, largest: PageSize) -> Mapper {
    // SAFETY: all tables are fresh, zeroed and never freed.
    let mut mapper = unsafe { Mapper::new(table().unwrap(), 0) };
    mapper.map(virt, phys, bytes, Flags::WRITE, largest, &mut table).unwrap();
    mapper
}

#[test]
fn uses_the_largest_pages_that_fit() {
    let (start, end) = (Huge.bytes() - Large.bytes() - 4096, 2 * Huge.bytes() + 4096);
    let base = 0xffff_8000_0000_0000;
    for (largest, middle) in [(Huge, Huge), (Large, Large)] {
        let mapper = mapped(base + start, start, end - start, largest);
        let found = |phys| mapper.translate(base + phys).map(|found| (found.address, found.size));
        for (phys, size) in
            [(start, Small), (start + 4096, Large), (Huge.bytes() + 77, middle), (end - 1, Small)]
        {
            assert_eq!(found(phys), Some((phys, size)));
        }
        assert_eq!([found(start - 1), found(end)], [None; 2]);
    }
}

#[test]
fn a_misaligned_frame_gets_small_pages() {
    assert_eq!(mapped(0, 4096, Large.bytes(), Huge).translate(0).unwrap().size, Small);
}

#[test]
fn reports_overlap_and_lack_of_tables() {
    let mut mapper = mapped(0, 0, Large.bytes(), Huge);
    assert_eq!(mapper.map(4096, 0, 4096, Flags::WRITE, Huge, &mut table), Err(MapError::Occupied));
    assert_eq!(mapper.map(1 << 40, 0, 4096, Flags::WRITE, Huge, &mut || None), Err(MapError::OutOfMemory));
    mapper.prepare(1 << 40, Small, &mut table).unwrap();
    assert_eq!(mapper.map(1 << 40, 0, 4096, Flags::WRITE, Huge, &mut || None), Ok(()));
    assert_eq!(mapper.unmap(4096).map(|old| old.size), Some(Large));
    assert_eq!(mapper.translate(0), None);
}
