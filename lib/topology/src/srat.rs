//! The SRAT: which proximity domain each core and each range of addresses is in.

use crate::Fault;
use crate::table::{self, field};
use core::ops::Range;
use tutti_base::ApicId;

const FIRST_ENTRY: usize = 48;
const APIC: u8 = 0;
const MEMORY: u8 = 1;
const X2APIC: u8 = 2;
const ENABLED: u64 = 1;
const HOT_PLUGGABLE: u64 = 2;

/// An enabled entry.
pub enum Affinity {
    Core { domain: u32, id: ApicId },
    Memory { domain: u32, range: Range<u64>, hot_pluggable: bool },
}

pub fn affinities(bytes: &[u8]) -> Result<impl Iterator<Item = Affinity>, Fault> {
    let bytes = table::checked(bytes, b"SRAT", FIRST_ENTRY)?;
    // Before revision 2 a domain had eight bits, and firmware left rubbish in what became the others.
    let domain_mask = if field(bytes, 8, 1) < 2 { 0xff } else { u32::MAX };
    let least = |kind| match kind {
        APIC => 16,
        MEMORY => 40,
        X2APIC => 24,
        _ => 0,
    };
    Ok(table::entries(bytes, FIRST_ENTRY, least)?.filter_map(move |entry| match entry[0] {
        APIC if field(entry, 4, 4) & ENABLED != 0 => Some(Affinity::Core {
            domain: (field(entry, 2, 1) | field(entry, 9, 3) << 8) as u32 & domain_mask,
            id: ApicId(entry[3].into()),
        }),
        X2APIC if field(entry, 12, 4) & ENABLED != 0 => {
            Some(Affinity::Core { domain: field(entry, 4, 4) as u32, id: ApicId(field(entry, 8, 4) as u32) })
        }
        MEMORY if field(entry, 28, 4) & ENABLED != 0 => Some(Affinity::Memory {
            domain: field(entry, 2, 4) as u32 & domain_mask,
            range: field(entry, 8, 8)..field(entry, 8, 8).saturating_add(field(entry, 16, 8)),
            hot_pluggable: field(entry, 28, 4) & HOT_PLUGGABLE != 0,
        }),
        _ => None,
    }))
}
