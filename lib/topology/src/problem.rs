//! What can be wrong with a machine's tables. Each displays as one line.

use core::fmt;
use tutti_base::{ApicId, MAX_CORES, MAX_NODES};

/// A machine that is beyond what a [`Topology`](crate::Topology) can describe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// More than [`MAX_CORES`] cores are enabled.
    TooManyCores,
    /// More than [`MAX_NODES`] proximity domains have cores or RAM.
    TooManyNodes,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (limit, what, remedy) = match self {
            Self::TooManyCores => (MAX_CORES, "cores", "SMT or some cores"),
            Self::TooManyNodes => (MAX_NODES, "NUMA nodes", "sub-NUMA clustering"),
        };
        write!(f, "this machine has more than {limit} {what}, the most that Tutti supports; ")?;
        write!(f, "turn off {remedy} in the firmware's set-up")
    }
}

/// Why a table was not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The machine does not have it.
    Missing,
    /// It starts with another table's name.
    Signature,
    /// Its length is impossible, or more than there is of it.
    Length,
    /// Its bytes do not sum to zero.
    Checksum,
    /// The entry at this offset is too short for its type, or runs past the table's end.
    Entry(usize),
    /// It is well formed, but cannot be true; the text says how.
    Content(&'static str),
}

/// Something wrong that was worked around.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The table with this name (`MADT`, `SRAT`, …) was not used.
    Ignored(&'static str, Fault),
    /// The MADT does not list the core that is running.
    BootCoreUnlisted(ApicId),
    /// The SRAT gives no domain for this many cores.
    CoresUncovered(usize),
    /// The SRAT gives no domain for this many bytes of RAM.
    RamUncovered(u64),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("is missing"),
            Self::Signature => f.write_str("has the wrong signature"),
            Self::Length => f.write_str("has a bad length"),
            Self::Checksum => f.write_str("has a bad checksum"),
            Self::Entry(offset) => write!(f, "has an entry with a bad length at byte {offset}"),
            Self::Content(how) => f.write_str(how),
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Ignored(table, fault) => {
                let fallback = match table {
                    "MADT" => "using only the boot core",
                    "SRAT" => "treating the machine as one node",
                    "SLIT" => "taking the distance between any two nodes as 20",
                    _ => "ignoring it",
                };
                write!(f, "ACPI's {table} {fault}; {fallback}")
            }
            Self::BootCoreUnlisted(id) => {
                write!(f, "ACPI's MADT leaves out the boot core (APIC id {id}); adding it")
            }
            Self::CoresUncovered(count) => {
                write!(
                    f,
                    "ACPI's SRAT leaves out {count} of the cores; each joins the node of the closest APIC id"
                )
            }
            Self::RamUncovered(bytes) => {
                write!(
                    f,
                    "ACPI's SRAT leaves out {} MiB of RAM; it joins the node of the range before it",
                    bytes >> 20
                )
            }
        }
    }
}
