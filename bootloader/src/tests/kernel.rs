use crate::Error;
use crate::kernel::Kernel;
use elf::abi;
use proptest::prelude::*;
use std::string::ToString;
use std::vec::Vec;
use tutti_bootinfo::EarlyHeapNote;

const BASE: u64 = 0xffff_8001_2345_6000;
// Where things are in the file.
const HEADERS: usize = 64;
const NOTE: usize = 0x140;
const DYNAMIC: usize = 0x160;
const RELA: usize = 0x190;
const END: usize = 0x1b0;

fn put(file: &mut [u8], at: usize, words: &[u64]) {
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    file[at..][..bytes.len()].copy_from_slice(&bytes);
}

/// A page of code, and two of data with one relocation and mostly zeros.
fn file() -> Vec<u8> {
    let mut file = std::vec![0; END];
    file[..7].copy_from_slice(b"\x7fELF\x02\x01\x01");
    let kind = u64::from(abi::ET_DYN) | u64::from(abi::EM_X86_64) << 16 | 1 << 32;
    put(&mut file, 16, &[kind, 0x10, HEADERS as u64, 0, 64 << 32 | 56 << 48, 4]);
    let segments = [
        (abi::PT_LOAD, abi::PF_X, 0, 0, END, END),
        (abi::PT_LOAD, abi::PF_W, 0, 0x1000, 4, 0x1800),
        (abi::PT_NOTE, 0, NOTE, NOTE, 28, 28),
        (abi::PT_DYNAMIC, 0, DYNAMIC, DYNAMIC, 48, 48),
    ];
    for (index, (kind, flags, offset, address, stored, bytes)) in segments.into_iter().enumerate() {
        let first = kind as usize | ((flags | abi::PF_R) as usize) << 32;
        put(
            &mut file,
            HEADERS + 56 * index,
            &[first, offset, address, address, stored, bytes, 4].map(|n| n as u64),
        );
    }
    // SAFETY: the note is 28 bytes with no padding.
    let note: [u8; 28] = unsafe { core::mem::transmute(EarlyHeapNote::new(3 << 20)) };
    file[NOTE..][..28].copy_from_slice(&note);
    put(&mut file, DYNAMIC, &[abi::DT_RELA as u64, RELA as u64, abi::DT_RELASZ as u64, 24]);
    put(&mut file, RELA, &[0x1008, abi::R_X86_64_RELATIVE.into(), 0x10]);
    file
}

fn load(file: &[u8]) -> Result<Vec<u8>, Error> {
    let kernel = Kernel::parse(file)?;
    if kernel.bytes() > 1 << 20 {
        return Err(Error::TooLittleMemory(kernel.bytes()));
    }
    let mut image = std::vec![0xaa; kernel.bytes() as usize];
    kernel.load(&mut image, BASE).and(Ok(image))
}

#[test]
fn it_is_copied_zeroed_and_relocated() {
    let file = file();
    let kernel = Kernel::parse(&file).unwrap();
    assert_eq!((kernel.entry, kernel.early_heap), (0x10, 3 << 20));
    let mut expected = std::vec![0; 0x3000];
    expected[..END].copy_from_slice(&file);
    expected[0x1000..0x1004].copy_from_slice(b"\x7fELF");
    put(&mut expected, 0x1008, &[BASE + 0x10]);
    assert!(load(&file).unwrap() == expected);
}

#[test]
fn a_kernel_that_would_run_wrongly_is_refused() {
    let cases = [
        (16, 2, "not a position-independent"),
        (25, 0x10, "entry point"),
        (HEADERS + 4, 7, "both writable and executable"),
        (HEADERS + 56 + 17, 0x08, "share a page"),
        (NOTE + 12, b'X', "no note"),
        (DYNAMIC, 36, "outside its RELA table"),
        (RELA + 8, 1, "other than R_X86_64_RELATIVE"),
        (RELA + 1, 0x30, "damaged"),
    ];
    for (at, byte, cause) in cases {
        let mut file = file();
        file[at] = byte;
        assert!(load(&file).unwrap_err().to_string().contains(cause), "{cause}");
    }
}

proptest! {
    #[test]
    fn damage_gives_an_error_or_a_whole_image(damage in proptest::collection::vec((0..END, any::<u8>()), 1..6)) {
        let mut file = file();
        damage.into_iter().for_each(|(at, byte)| file[at] = byte);
        if let Ok(image) = load(&file) {
            prop_assert!(Kernel::parse(&file).unwrap().entry < image.len() as u64);
        }
    }
}
