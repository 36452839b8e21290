//! Everything that touches the processor or a device.

pub mod apic;
pub mod clock;
pub mod cpu;
pub mod descriptors;
pub mod entry;
pub mod mmu;
pub mod power;
pub mod probe;
pub mod random;
pub mod rtc;
pub mod startup;
pub mod vector_state;
