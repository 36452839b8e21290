//! Reads the kernel's ELF file, and copies and relocates it.

use crate::{Error, PAGE};
use arrayvec::ArrayVec;
use core::ops::Range;
use elf::endian::LittleEndian;
use elf::file::Class;
use elf::note::Note;
use elf::relocation::RelaIterator;
use elf::{ElfBytes, abi};
use tutti_bootinfo::{NOTE_EARLY_HEAP, NOTE_NAME};

pub const MAX_SEGMENTS: usize = 8;
/// Keeps sums of addresses far from overflowing.
const MAX_IMAGE_BYTES: u64 = 1 << 30;
const DT_RELR: i64 = 36;
const DAMAGED: Error = Error::Kernel("its ELF file is damaged");

/// A loadable segment. Addresses count from the start of the image.
pub struct Segment<'a> {
    pub pages: Range<u64>,
    pub writable: bool,
    pub executable: bool,
    address: u64,
    contents: &'a [u8],
}

pub struct Kernel<'a> {
    /// Sorted, and no two share a page.
    pub segments: ArrayVec<Segment<'a>, MAX_SEGMENTS>,
    pub entry: u64,
    /// The size that the kernel's note states.
    pub early_heap: u64,
    relocations: &'a [u8],
}

impl<'a> Kernel<'a> {
    pub fn parse(file: &'a [u8]) -> Result<Self, Error> {
        let elf = ElfBytes::<LittleEndian>::minimal_parse(file).map_err(|_| DAMAGED)?;
        if (elf.ehdr.class, elf.ehdr.e_machine, elf.ehdr.e_type)
            != (Class::ELF64, abi::EM_X86_64, abi::ET_DYN)
        {
            return Err(Error::Kernel("it is not a position-independent x86-64 program"));
        }
        let (segments, entry) = (segments(&elf)?, elf.ehdr.e_entry);
        if !segments.iter().any(|segment| segment.executable && segment.pages.contains(&entry)) {
            return Err(Error::Kernel("its entry point is not in its code"));
        }
        let early_heap =
            early_heap(&elf).ok_or(Error::Kernel("it has no note with the size of its early heap"))?;
        Ok(Self { relocations: relocations(&elf, &segments)?, segments, entry, early_heap })
    }

    /// The size in memory, in whole pages.
    pub fn bytes(&self) -> u64 {
        self.segments.last().map_or(0, |segment| segment.pages.end)
    }

    /// Fills `image`, which has [`Self::bytes`], with the kernel as it must be to run at `base`.
    pub fn load(&self, image: &mut [u8], base: u64) -> Result<(), Error> {
        image.fill(0);
        for segment in &self.segments {
            image[segment.address as usize..][..segment.contents.len()].copy_from_slice(segment.contents);
        }
        for relocation in RelaIterator::new(LittleEndian, Class::ELF64, self.relocations) {
            if relocation.r_type != abi::R_X86_64_RELATIVE {
                return Err(Error::Kernel("it has relocations other than R_X86_64_RELATIVE"));
            }
            let place = image.get_mut(relocation.r_offset as usize..).and_then(<[u8]>::first_chunk_mut);
            *place.ok_or(DAMAGED)? = base.wrapping_add_signed(relocation.r_addend).to_le_bytes();
        }
        Ok(())
    }
}

fn segments<'a>(elf: &ElfBytes<'a, LittleEndian>) -> Result<ArrayVec<Segment<'a>, MAX_SEGMENTS>, Error> {
    let mut found = ArrayVec::<Segment<'a>, MAX_SEGMENTS>::new();
    let headers = elf.segments().ok_or(DAMAGED)?;
    for header in headers.iter().filter(|header| header.p_type == abi::PT_LOAD && header.p_memsz > 0) {
        let end = header.p_vaddr.saturating_add(header.p_memsz);
        if end > MAX_IMAGE_BYTES || header.p_filesz > header.p_memsz {
            return Err(DAMAGED);
        }
        let segment = Segment {
            pages: header.p_vaddr / PAGE * PAGE..end.next_multiple_of(PAGE),
            writable: header.p_flags & abi::PF_W != 0,
            executable: header.p_flags & abi::PF_X != 0,
            address: header.p_vaddr,
            contents: elf.segment_data(&header).map_err(|_| DAMAGED)?,
        };
        if segment.writable && segment.executable {
            return Err(Error::Kernel("a segment is both writable and executable"));
        }
        if found.last().is_some_and(|last| last.pages.end > segment.pages.start) {
            return Err(Error::Kernel("two segments share a page"));
        }
        found.try_push(segment).map_err(|_| Error::Kernel("it has too many segments"))?;
    }
    Ok(found)
}

fn early_heap(elf: &ElfBytes<'_, LittleEndian>) -> Option<u64> {
    let mut notes =
        elf.segments()?.iter().filter_map(|header| elf.segment_data_as_notes(&header).ok()).flatten();
    notes.find_map(|note| match note {
        Note::Unknown(note) if note.n_type == u64::from(NOTE_EARLY_HEAP) && note.name == NOTE_NAME => {
            note.desc.try_into().ok().map(u64::from_le_bytes)
        }
        _ => None,
    })
}

fn relocations<'a>(elf: &ElfBytes<'a, LittleEndian>, segments: &[Segment<'a>]) -> Result<&'a [u8], Error> {
    let dynamic = elf.dynamic().map_err(|_| DAMAGED)?;
    let value = |tag| dynamic.as_ref()?.iter().find(|entry| entry.d_tag == tag).map(|entry| entry.d_val());
    if [abi::DT_REL, abi::DT_JMPREL, DT_RELR].into_iter().any(|tag| value(tag).is_some()) {
        return Err(Error::Kernel("it has relocations outside its RELA table"));
    }
    let (Some(address), Some(bytes)) = (value(abi::DT_RELA), value(abi::DT_RELASZ)) else { return Ok(&[]) };
    let within = |segment: &Segment<'a>| {
        segment.contents.get(address.checked_sub(segment.address)? as usize..)?.get(..bytes as usize)
    };
    segments.iter().find_map(within).ok_or(DAMAGED)
}
