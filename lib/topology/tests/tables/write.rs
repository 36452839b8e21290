//! Writes tables as the ACPI specification lays them out. tests/tests/tables.rs boots with them too.

use std::ops::Range;

pub const GIB: u64 = 1 << 30;
pub const ENABLED: u32 = 1;
pub const HOT_PLUGGABLE: u32 = 3;

pub fn fix_checksum(table: &mut [u8]) {
    table[9] = table.iter().fold(table[9], |sum, &byte| sum.wrapping_sub(byte));
}

pub fn table(signature: &[u8; 4], revision: u8, body: &[u8]) -> Vec<u8> {
    let length = (36 + body.len() as u32).to_le_bytes();
    let mut table = [signature, &length[..], &[revision, 0], &[b' '; 26], body].concat();
    fix_checksum(&mut table);
    table
}

pub fn apic(id: u8, flags: u32) -> Vec<u8> {
    [[0, 8, 0, id], flags.to_le_bytes()].concat()
}

pub fn x2apic(id: u32, flags: u32) -> Vec<u8> {
    [[9, 16, 0, 0], id.to_le_bytes(), flags.to_le_bytes(), [0; 4]].concat()
}

pub fn madt(entries: impl IntoIterator<Item = Vec<u8>>) -> Option<Vec<u8>> {
    Some(table(b"APIC", 3, &[0; 8].into_iter().chain(entries.into_iter().flatten()).collect::<Vec<_>>()))
}

pub fn apic_in(domain: u32, id: u8, flags: u32) -> Vec<u8> {
    let [low, a, b, c] = domain.to_le_bytes();
    [[0, 16, low, id], flags.to_le_bytes(), [0, a, b, c], [0; 4]].concat()
}

pub fn x2apic_in(domain: u32, id: u32, flags: u32) -> Vec<u8> {
    [[2, 24, 0, 0], domain.to_le_bytes(), id.to_le_bytes(), flags.to_le_bytes(), [0; 4], [0; 4]].concat()
}

pub fn memory_in(domain: u32, range: Range<u64>, flags: u32) -> Vec<u8> {
    let (start, bytes) = (range.start.to_le_bytes(), (range.end - range.start).to_le_bytes());
    [&[1, 40][..], &domain.to_le_bytes(), &[0; 2], &start, &bytes, &[0; 4], &flags.to_le_bytes(), &[0; 8]]
        .concat()
}

pub fn srat(entries: impl IntoIterator<Item = Vec<u8>>) -> Option<Vec<u8>> {
    Some(table(b"SRAT", 3, &[0; 12].into_iter().chain(entries.into_iter().flatten()).collect::<Vec<_>>()))
}

/// `remote` gives the cells off the diagonal.
pub fn slit(side: u64, remote: impl Fn(u64, u64) -> u8) -> Option<Vec<u8>> {
    let cell = |index| if index / side == index % side { 10 } else { remote(index / side, index % side) };
    Some(table(
        b"SLIT",
        1,
        &side.to_le_bytes().into_iter().chain((0..side * side).map(cell)).collect::<Vec<_>>(),
    ))
}
