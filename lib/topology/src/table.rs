//! The checks that every ACPI table must pass before any of it is believed.

use crate::Fault;

pub const HEADER_BYTES: usize = 36;
/// Far above any real table that we read, and small enough that three fit in a kernel's mapping window.
pub const MAX_TABLE_BYTES: usize = 512 << 10;

/// The little-endian number in `size` bytes at `offset`. Fields past the end read as zero, which is what
/// ACPI means by a field that an older revision lacks.
pub fn field(bytes: &[u8], offset: usize, size: usize) -> u64 {
    let field = bytes.get(offset..offset + size).unwrap_or_default();
    field.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub fn sums_to_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)) == 0
}

/// The table at the start of `bytes`, cut to its stated length, which must be at least `least`.
pub fn checked<'a>(bytes: &'a [u8], signature: &[u8; 4], least: usize) -> Result<&'a [u8], Fault> {
    if !bytes.first_chunk().map(|found| found == signature).ok_or(Fault::Length)? {
        return Err(Fault::Signature);
    }
    let length = field(bytes, 4, 4) as usize;
    let table = bytes.get(..length).filter(|_| (least..=MAX_TABLE_BYTES).contains(&length));
    let table = table.ok_or(Fault::Length)?;
    if sums_to_zero(table) { Ok(table) } else { Err(Fault::Checksum) }
}

/// The type-and-length entries from `first` on, once all are known to fill the table exactly and to have
/// the `least` bytes that their type needs.
pub fn entries(
    table: &[u8],
    first: usize,
    least: fn(u8) -> usize,
) -> Result<impl Iterator<Item = &[u8]> + Clone, Fault> {
    let entry_at = move |offset: usize| {
        let &[kind, length] = table.get(offset..)?.first_chunk()?;
        table[offset..].get(..length.into()).filter(|entry| entry.len() >= least(kind).max(2))
    };
    let mut offset = first;
    while offset < table.len() {
        offset += entry_at(offset).ok_or(Fault::Entry(offset))?.len();
    }
    offset = first;
    Ok(core::iter::from_fn(move || entry_at(offset).inspect(|entry| offset += entry.len())))
}
