//! The archive's parser, against a writer that follows the documented format.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use tutti_bootinfo::{Archive, ArchiveError};

fn pack(members: &[(&str, &[u8])]) -> Vec<u8> {
    let (mut entries, mut body) = (Vec::new(), Vec::new());
    let start = 16 + 16 * members.len();
    for part in members.iter().flat_map(|(name, data)| [name.as_bytes(), data]) {
        entries.extend([start + body.len(), part.len()]);
        body.extend(part);
    }
    let numbers = [start + body.len(), members.len()].into_iter().chain(entries);
    let numbers = numbers.flat_map(|number| (number as u32).to_le_bytes());
    b"TUTTIAR1".iter().copied().chain(numbers).chain(body).collect()
}

#[test]
fn programs_go_by_the_last_component_of_their_path() {
    let bytes = pack(&[("kernel", b"k"), ("bin/demo", b"d"), ("bin/a b,é", b"e")]);
    let archive = Archive::parse(&bytes).unwrap();
    assert_eq!(archive.program(b"demo"), Some(&b"d"[..]));
    assert_eq!(archive.program("/tmp/x/a b,é".as_bytes()), Some(&b"e"[..]));
    assert_eq!(archive.program(b"kernel"), None);
    assert_eq!(archive.programs().map(|program| program.0).collect::<Vec<_>>(), ["demo", "a b,é"]);
}

#[test]
fn empty_arguments_are_kept() {
    let bytes = pack(&[("args", b"a\0\0b c\0\0"), ("env", b"")]);
    let archive = Archive::parse(&bytes).unwrap();
    assert_eq!(archive.strings("args").collect::<Vec<_>>(), [&b"a"[..], b"", b"b c", b""]);
    assert_eq!(archive.strings("env").count() + archive.strings("absent").count(), 0);
    assert_eq!(archive.command_line(), "");
}

#[test]
fn damage_is_named() {
    let mut bytes = pack(&[("a", b"1"), ("b", b"2")]);
    assert_eq!(Archive::parse(b"\x7fELF").unwrap_err(), ArchiveError::NotAnArchive);
    bytes[44..48].fill(0xff);
    assert_eq!(Archive::parse(&bytes).unwrap_err(), ArchiveError::BadMember(1));
    bytes[12..16].fill(0xff);
    assert_eq!(Archive::parse(&bytes).unwrap_err(), ArchiveError::Truncated);
}

proptest! {
    #[test]
    fn members_come_back_and_any_cut_is_noticed(members in btree_map(".{0,8}", vec(any::<u8>(), 0..40), 0..6)) {
        let members: Vec<_> = members.iter().map(|(name, data)| (name.as_str(), data.as_slice())).collect();
        let bytes = pack(&members);
        let padded = [&bytes[..], &[0; 7]].concat();
        let archive = Archive::parse(&padded).unwrap();
        prop_assert_eq!(archive.bytes(), &bytes[..]);
        for (name, data) in members {
            prop_assert_eq!(archive.get(name), Some(data));
        }
        for cut in 0..bytes.len() {
            prop_assert!(Archive::parse(&bytes[..cut]).is_err());
        }
    }

    #[test]
    fn a_damaged_archive_gives_nothing_from_outside_it(damage in vec((8..80usize, any::<u8>()), 1..5)) {
        let mut bytes = pack(&[("cmdline", b"log=debug"), ("args", b"a\0b\0"), ("bin/a", b"program")]);
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        if let Ok(archive) = Archive::parse(&bytes) {
            let whole = archive.bytes().as_ptr_range();
            let parts = archive.programs().map(|program| program.1).chain(archive.strings("args"));
            for part in parts.chain([archive.command_line().as_bytes()]).filter(|part| !part.is_empty()) {
                prop_assert!(whole.start <= part.as_ptr() && part.as_ptr_range().end <= whole.end);
            }
        }
    }
}

#[test]
fn fuzz_boot_archives() {
    let line = b"log=debug seed=7 replicas=all fail-allocations=5 console=0x3f8,115200 test=heap.stress";
    let sound = pack(&[("cmdline", line), ("args", b"a\0b\0"), ("bin/a", b"program"), ("bin/é", b"")]);
    tutti_damage::search(100_000, |random| {
        let mut bytes = sound.clone();
        tutti_damage::damage(&mut bytes, random);
        let Ok(archive) = Archive::parse(&bytes).map_err(|error| error.to_string()) else { return false };
        let whole = archive.bytes().as_ptr_range();
        let parts = archive.programs().flat_map(|(name, data)| [name.as_bytes(), data]);
        for part in parts.chain(archive.strings("args")).filter(|part| !part.is_empty()) {
            assert!(whole.start <= part.as_ptr() && part.as_ptr_range().end <= whole.end);
        }
        let (_, error) = tutti_bootinfo::CommandLine::parse(archive.command_line());
        assert!(error.is_none_or(|error| !error.to_string().is_empty()));
        true
    });
}
