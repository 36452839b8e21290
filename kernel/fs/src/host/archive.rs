//! The boot archive as lower layers: its programs, and the files that `run.py image` has packed into it.

use crate::lower::{self, ListEach, Lower, LowerAttributes};
use linux_raw_sys::errno::{EIO, ENAMETOOLONG, ENOENT, ENOTDIR};
use linux_raw_sys::general::{S_IFMT, S_IFREG};
use tutti_arch::boot_info::boot;
use tutti_memory::Errno;
use tutti_memory::frames::Frame;
use zerocopy::little_endian::{I64, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

fn read(contents: &[u8], offset: u64, pages: &mut [Frame]) -> usize {
    lower::fill(pages, contents.get(offset as usize..).unwrap_or_default())
}

/// The members under `bin/`. A path is a program's name.
pub struct Programs;

impl Lower for Programs {
    fn attributes(&self, path: &[u8]) -> Result<LowerAttributes, Errno> {
        let size = boot().archive.program(path).ok_or(ENOENT)?.len() as u64;
        Ok(LowerAttributes { mode: S_IFREG | 0o755, size, ..Default::default() })
    }

    fn list(&self, _: &[u8], _: ListEach) -> Result<(), Errno> {
        Err(ENOTDIR)
    }

    fn read_link(&self, _: &[u8], _: &mut [u8]) -> Result<usize, Errno> {
        Err(EIO)
    }

    fn read(&self, path: &[u8], offset: u64, pages: &mut [Frame]) -> Result<usize, Errno> {
        Ok(read(boot().archive.program(path).ok_or(ENOENT)?, offset, pages))
    }
}

/// Paths and contents are offsets and sizes within the member.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Entry {
    path: [U32; 2],
    contents: [U32; 2],
    mode: U32,
    modified_seconds: I64,
}

/// The member `files`, which lib/runner/host/packing.py writes: a count, and that many entries in order of their
/// folder and then their name.
pub struct Packed<'a> {
    bytes: &'a [u8],
    entries: &'a [Entry],
}

/// A path's folder and name.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (b"", path),
    }
}

impl<'a> Packed<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (count, rest) = U32::read_from_prefix(bytes).ok()?;
        let (entries, _) = <[Entry]>::ref_from_prefix_with_elems(rest, count.get() as usize).ok()?;
        let packed = Self { bytes, entries };
        entries.iter().all(|entry| packed.is_sound(entry)).then_some(packed)
    }

    fn is_sound(&self, entry: &Entry) -> bool {
        let is_inside = |part: [U32; 2]| self.slice(part).len() == part[1].get() as usize;
        is_inside(entry.path) && is_inside(entry.contents)
    }

    fn slice(&self, [offset, size]: [U32; 2]) -> &'a [u8] {
        let offset = offset.get() as usize;
        self.bytes.get(offset..offset + size.get() as usize).unwrap_or_default()
    }

    fn find(&self, path: &[u8]) -> Result<&Entry, Errno> {
        let index = self.entries.binary_search_by_key(&split(path), |entry| split(self.slice(entry.path)));
        Ok(&self.entries[index.or(Err(ENOENT))?])
    }
}

impl Lower for Packed<'_> {
    fn attributes(&self, path: &[u8]) -> Result<LowerAttributes, Errno> {
        let entry = self.find(path)?;
        let (mode, size) = (entry.mode.get(), entry.contents[1].get().into());
        let times = [entry.modified_seconds.get().saturating_mul(1_000_000_000); 3];
        Ok(LowerAttributes { mode, size, times, ..Default::default() })
    }

    fn list(&self, path: &[u8], each: ListEach) -> Result<(), Errno> {
        let first = self.entries.partition_point(|entry| split(self.slice(entry.path)).0 < path);
        for entry in &self.entries[first..] {
            let (folder, name) = split(self.slice(entry.path));
            if folder != path {
                break;
            }
            if lower::is_name(name) {
                each(name, entry.mode.get() & S_IFMT)?;
            }
        }
        Ok(())
    }

    fn read_link(&self, path: &[u8], out: &mut [u8]) -> Result<usize, Errno> {
        let target = self.slice(self.find(path)?.contents);
        out.get_mut(..target.len()).ok_or(ENAMETOOLONG)?.copy_from_slice(target);
        Ok(target.len())
    }

    fn read(&self, path: &[u8], offset: u64, pages: &mut [Frame]) -> Result<usize, Errno> {
        Ok(read(self.slice(self.find(path)?.contents), offset, pages))
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use super::*;
    use linux_raw_sys::general::{S_IFDIR, S_IFLNK};
    use std::vec::Vec;

    fn pack(files: &[(&[u8], u32, &[u8])]) -> Vec<u8> {
        let (mut numbers, mut body) = (std::vec![files.len() as u32], Vec::new());
        for &(path, mode, contents) in files {
            for part in [path, contents] {
                numbers.extend(
                    [4 + files.len() * size_of::<Entry>() + body.len(), part.len()].map(|it| it as u32),
                );
                body.extend(part);
            }
            numbers.extend([mode, 1, 0]);
        }
        numbers.into_iter().flat_map(u32::to_le_bytes).chain(body).collect()
    }

    #[test]
    fn fuzz_packed_files() {
        let sound = pack(&[
            (b"d", S_IFDIR, b""),
            (b"l", S_IFLNK, b"d/f"),
            (b"d/f", S_IFREG, &[b'x'; 300]),
            (b"d/g", S_IFREG, b""),
        ]);
        assert_eq!(Packed::parse(&sound).unwrap().attributes(b"d/f").unwrap().size, 300);
        tutti_damage::search(50_000, |random| {
            let mut bytes = sound.clone();
            tutti_damage::damage(&mut bytes, random);
            let Some(packed) = Packed::parse(&bytes) else { return false };
            for path in [&b""[..], b"d", b"l", b"d/f", b"d/g"] {
                if let Ok(entry) = packed.find(path) {
                    assert_eq!(
                        packed.attributes(path).unwrap().size,
                        packed.slice(entry.contents).len() as u64
                    );
                    assert!(packed.read_link(path, &mut [0; 16]).unwrap_or(0) <= 16);
                }
                let mut check = |name: &[u8], _| {
                    assert!(lower::is_name(name));
                    Ok(())
                };
                packed.list(path, &mut check).unwrap();
            }
            true
        });
    }
}
