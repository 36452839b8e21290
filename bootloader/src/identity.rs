//! Reads ACPI tables through the firmware's identity mapping.

use acpi::{AcpiHandler, PhysicalMapping};
use core::ptr::NonNull;

/// Addresses below `limit` are mapped to themselves.
#[derive(Clone, Copy)]
pub struct Identity {
    pub limit: u64,
}

impl AcpiHandler for Identity {
    unsafe fn map_physical_region<T>(&self, address: usize, bytes: usize) -> PhysicalMapping<Self, T> {
        let reachable = NonNull::new(address as *mut T).filter(|_| (address + bytes) as u64 <= self.limit);
        let (start, bytes) = reachable.map_or((NonNull::dangling(), 0), |start| (start, bytes));
        // SAFETY: the bytes are mapped there already, or there are none, which `Acpi` allows for.
        unsafe { PhysicalMapping::new(address, start, bytes, bytes, *self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}
