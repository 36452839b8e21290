//! The boot archive: named members in one block of bytes. `lib/runner/images/archive.py` writes it.
//!
//! Numbers are little-endian `u32`s, and offsets count from the start of the archive.
//!
//! ```text
//! "TUTTIAR1"  total size  member count
//! for each member:  name offset  name size  data offset  data size
//! the names (UTF-8), then each member's data on a 4 KiB boundary
//! ```

use core::fmt;

const MAGIC: &[u8; 8] = b"TUTTIAR1";
const HEADER_BYTES: usize = 16;
const ENTRY_BYTES: usize = 16;

/// Why some bytes are not an archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArchiveError {
    /// They do not start as one.
    NotAnArchive,
    /// There are fewer than the header says.
    Truncated,
    /// The member at this position lies outside the archive, or its name is not UTF-8.
    BadMember(usize),
}

impl fmt::Display for ArchiveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAnArchive => {
                f.write_str("the boot archive is missing, or from another version of Tutti")
            }
            Self::Truncated => f.write_str("the boot archive is cut short"),
            Self::BadMember(index) => write!(f, "member {index} of the boot archive is damaged"),
        }
    }
}

/// An archive whose members are all known to lie inside it.
#[derive(Clone, Copy, Debug)]
pub struct Archive<'a> {
    bytes: &'a [u8],
    entries: &'a [[u8; ENTRY_BYTES]],
}

impl<'a> Archive<'a> {
    /// Checks `bytes`, which may go on past the archive's end.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ArchiveError> {
        if !bytes.starts_with(MAGIC) {
            return Err(ArchiveError::NotAnArchive);
        }
        let [_, _, total, count] = numbers(bytes.first_chunk().ok_or(ArchiveError::Truncated)?);
        let bytes = bytes.get(..total).ok_or(ArchiveError::Truncated)?;
        let entries = bytes.get(HEADER_BYTES..).and_then(|rest| rest.as_chunks().0.get(..count));
        let archive = Self { bytes, entries: entries.ok_or(ArchiveError::Truncated)? };
        match archive.entries.iter().position(|entry| archive.member(entry).is_none()) {
            Some(index) => Err(ArchiveError::BadMember(index)),
            None => Ok(archive),
        }
    }

    /// The whole archive.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The contents of the member called `name`.
    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.members().find(|member| member.0 == name).map(|member| member.1)
    }

    /// The programs, which are the members under `bin/`, each with its name without that prefix.
    pub fn programs(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> + Clone + use<'a> {
        self.members().filter_map(|(name, data)| Some((name.strip_prefix("bin/")?, data)))
    }

    /// The program that the last component of `path` names.
    pub fn program(&self, path: &[u8]) -> Option<&'a [u8]> {
        let name = path.rsplit(|&byte| byte == b'/').next()?;
        self.programs().find(|program| program.0.as_bytes() == name).map(|program| program.1)
    }

    /// The NUL-terminated strings in a member (`args` or `env`), without their NULs; none if it is absent.
    pub fn strings(&self, name: &str) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let strings = self.get(name).unwrap_or_default().split_inclusive(|&byte| byte == 0);
        strings.map(|string| string.strip_suffix(&[0]).unwrap_or(string))
    }

    /// The text of the kernel's command line, up to the first byte that is not UTF-8.
    pub fn command_line(&self) -> &'a str {
        self.get("cmdline").and_then(|text| text.utf8_chunks().next()).map_or("", |chunk| chunk.valid())
    }

    fn members(&self) -> impl Iterator<Item = (&'a str, &'a [u8])> + Clone + use<'a> {
        let archive = *self;
        self.entries.iter().filter_map(move |entry| archive.member(entry))
    }

    fn member(&self, entry: &[u8; ENTRY_BYTES]) -> Option<(&'a str, &'a [u8])> {
        let [name, name_bytes, data, data_bytes] = numbers(entry);
        let slice = |offset: usize, size: usize| self.bytes.get(offset..)?.get(..size);
        Some((str::from_utf8(slice(name, name_bytes)?).ok()?, slice(data, data_bytes)?))
    }
}

fn numbers(bytes: &[u8; 16]) -> [usize; 4] {
    core::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index]) as usize)
}
