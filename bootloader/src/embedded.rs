//! Finds the archive that `lib/runner/images/efi.py` added to an EFI file.

const SECTION_NAME: &[u8; 8] = b".tutti\0\0";
const SECTION_HEADER_BYTES: usize = 40;

/// The archive's section in a PE `image`, as the firmware laid that out in memory.
pub fn embedded_archive(image: &[u8]) -> Option<&[u8]> {
    let word =
        |bytes: &[u8], at: usize| Some(usize::from(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?)));
    let long = |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
    let header = image.get(long(image, 0x3c)?..)?;
    let (count, optional_header_bytes) = (word(header, 6)?, word(header, 20)?);
    let sections = header.get(24 + optional_header_bytes..)?.as_chunks::<SECTION_HEADER_BYTES>().0;
    let section = sections.iter().take(count).find(|section| section.starts_with(SECTION_NAME))?;
    image.get(long(section, 12)?..)?.get(..long(section, 8)?)
}
