//! The enabled cores in the MADT.

use crate::{Fault, table};
use acpi::madt::{self, Madt, MadtEntry};
use core::pin::Pin;
use tutti_base::ApicId;

const ENABLED: u32 = 1;

/// The APIC ids of the enabled cores in the firmware's order, which may name a core twice.
pub fn cores(bytes: &[u8]) -> Result<impl Iterator<Item = ApicId>, Fault> {
    let bytes = table::checked(bytes, b"APIC", size_of::<Madt>())?;
    // The acpi crate trusts every length: it spins on an entry of none, and reads past a short one.
    table::entries(bytes, size_of::<Madt>(), entry_bytes).map(drop)?;
    // SAFETY: `Madt` is packed integers, the table is as long as it says, and every entry lies inside it
    // with the size that the crate casts it to. The bytes are borrowed, so they cannot move.
    let madt = unsafe { Pin::new_unchecked(&*bytes.as_ptr().cast::<Madt>()) };
    // An id of all ones is the broadcast address, which firmware uses to fill empty sockets.
    Ok(madt.entries().filter_map(|entry| match entry {
        MadtEntry::LocalApic(core) if core.flags & ENABLED != 0 && core.apic_id != u8::MAX => {
            Some(ApicId(core.apic_id.into()))
        }
        MadtEntry::LocalX2Apic(core) if core.flags & ENABLED != 0 && core.x2apic_id != u32::MAX => {
            Some(ApicId(core.x2apic_id))
        }
        _ => None,
    }))
}

/// The size of the structure that the acpi crate takes an entry of this type for.
fn entry_bytes(kind: u8) -> usize {
    const BYTES: [usize; 17] = [
        size_of::<madt::LocalApicEntry>(),
        size_of::<madt::IoApicEntry>(),
        size_of::<madt::InterruptSourceOverrideEntry>(),
        size_of::<madt::NmiSourceEntry>(),
        size_of::<madt::LocalApicNmiEntry>(),
        size_of::<madt::LocalApicAddressOverrideEntry>(),
        size_of::<madt::IoSapicEntry>(),
        size_of::<madt::LocalSapicEntry>(),
        size_of::<madt::PlatformInterruptSourceEntry>(),
        size_of::<madt::LocalX2ApicEntry>(),
        size_of::<madt::X2ApicNmiEntry>(),
        size_of::<madt::GiccEntry>(),
        size_of::<madt::GicdEntry>(),
        size_of::<madt::GicMsiFrameEntry>(),
        size_of::<madt::GicRedistributorEntry>(),
        size_of::<madt::GicInterruptTranslationServiceEntry>(),
        size_of::<madt::MultiprocessorWakeupEntry>(),
    ];
    BYTES.get(usize::from(kind)).copied().unwrap_or(0)
}
