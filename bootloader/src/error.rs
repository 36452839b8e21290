//! Why the kernel could not be started.

use crate::MIB;
use core::fmt;
use tutti_bootinfo::{ArchiveError, CommandLineError, MAX_REGIONS};

/// A reason to stop. It displays as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The boot archive is damaged.
    Archive(ArchiveError),
    /// The command line has a bad word.
    CommandLine(CommandLineError<'static>),
    /// The kernel's ELF file cannot be loaded; the text says why.
    Kernel(&'static str),
    /// The machine is too large.
    Topology(tutti_topology::Error),
    /// The firmware has no free piece of this many bytes.
    TooLittleMemory(u64),
    /// `reserve=` asks for more than there is.
    Reserve {
        /// The bytes asked for.
        wanted: u64,
        /// The most that could be set aside.
        available: u64,
    },
    /// The memory map has too many pieces.
    TooManyRegions,
    /// The firmware did not do its part; the text says which.
    Firmware(&'static str),
}

impl Error {
    /// Whether the user can mend it with another command line or machine.
    pub(crate) fn is_wrong_usage(&self) -> bool {
        matches!(
            self,
            Self::CommandLine(_) | Self::Topology(_) | Self::TooLittleMemory(_) | Self::Reserve { .. }
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Archive(error) => error.fmt(f),
            Self::CommandLine(error) => error.fmt(f),
            Self::Kernel(why) => write!(f, "cannot load the kernel: {why}"),
            Self::Topology(error) => error.fmt(f),
            Self::TooLittleMemory(bytes) => write!(
                f,
                "too little memory to boot: the kernel and its programs need {} MiB in one piece",
                bytes.div_ceil(MIB)
            ),
            Self::Reserve { wanted, available } => write!(
                f,
                "a reserve of {} MiB cannot be had; this machine can set aside at most {} MiB, so lower reserve=",
                wanted.div_ceil(MIB),
                available / MIB
            ),
            Self::TooManyRegions => {
                write!(f, "the firmware's memory map has RAM in more than {MAX_REGIONS} pieces")
            }
            Self::Firmware(what) => write!(f, "the firmware {what}"),
        }
    }
}
