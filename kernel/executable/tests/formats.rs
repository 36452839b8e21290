//! Sound files are read rightly, and damaged ones either fail or keep every promise that the loader relies on.

use tutti_damage::{damage, search};
use tutti_executable::{Elf, Error, Header, PAGE, Script};

/// The start of this test's own file, which is a dynamic program, and the size of all of it.
fn own_file() -> (Vec<u8>, u64) {
    let file = std::fs::read(std::env::current_exe().unwrap()).unwrap();
    (file[..1024].to_vec(), file.len() as u64)
}

fn parse(start: &[u8], file_bytes: u64) -> Result<Elf, Error> {
    let header = Header::parse(start, file_bytes)?;
    let table = header.table();
    assert!(table.start < table.end && table.end <= file_bytes && table.end - table.start <= 64 << 10);
    Elf::parse(&header, start.get(table.start as usize..table.end as usize).ok_or(Error::Truncated)?)
}

#[test]
fn a_real_program_is_understood() {
    let (start, bytes) = own_file();
    let elf = parse(&start, bytes).unwrap();
    let path = elf.interpreter.unwrap();
    assert_eq!(&start[path.start as usize..path.end as usize], b"/lib64/ld-linux-x86-64.so.2\0");
    let code = elf.segments.iter().find(|segment| segment.memory.contains(&elf.entry)).unwrap();
    assert_eq!(code.rights, [true, false, true]);
    assert_eq!((elf.is_movable, elf.headers, elf.span.start, elf.executable_stack), (true, 64, 0, false));
}

#[test]
fn each_kind_of_damage_has_its_error() {
    let (start, bytes) = own_file();
    let with = |offset: usize, value: &[u8]| {
        let mut start = start.clone();
        start[offset..][..value.len()].copy_from_slice(value);
        parse(&start, bytes).unwrap_err()
    };
    assert_eq!(with(1, b"X"), Error::UnknownFormat);
    assert_eq!(with(4, &[1]), Error::Foreign, "32 bits");
    assert_eq!(with(18, &[183]), Error::Foreign, "ARM");
    assert_eq!(with(16, &[1]), Error::UnknownFormat, "an object file");
    assert_eq!(with(24, &[0xff; 8]), Error::BadLayout, "the entry");
    assert_eq!(with(32, &[0xff; 8]), Error::Truncated, "the table");
    assert_eq!(parse(&start, 2000).unwrap_err(), Error::Truncated);
    assert_eq!(parse(&start[..40], 40).unwrap_err(), Error::Truncated);
}

#[test]
fn fuzz_programs() {
    let (sound, bytes) = own_file();
    search(200_000, |random| {
        let mut start = sound.clone();
        damage(&mut start, random);
        let bytes = if random.u8(..8) == 0 { random.u64(..bytes) } else { bytes };
        let Ok(elf) = parse(&start, bytes) else { return false };
        assert!(elf.code().end.max(elf.data().end) <= elf.span.end);
        assert!(!elf.segments.is_empty() && elf.span.end.max(elf.entry).max(elf.headers) <= 1 << 47);
        assert!(elf.interpreter.is_none_or(|path| path.end <= bytes && (2..=4096).contains(&path.count())));
        for segment in &elf.segments {
            let pages = segment.pages();
            assert!(elf.span.start <= pages.start && pages.start < pages.end && pages.end <= elf.span.end);
            assert!(segment.file.end <= bytes && segment.zeroes_from() <= segment.memory.end);
            assert!(segment.file.is_empty() || segment.file.start % PAGE == segment.memory.start % PAGE);
        }
        true
    });
}

#[test]
fn first_lines_are_split_as_on_linux() {
    let split = |line: &str| {
        let script = Script::parse(line.as_bytes())?;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ok::<_, Error>(format!("{}|{}", text(script.interpreter), script.argument.map_or("-".into(), text)))
    };
    assert_eq!(split("#!/bin/sh").unwrap(), "/bin/sh|-");
    assert_eq!(split("#! \t/bin/sh \t\necho").unwrap(), "/bin/sh|-");
    assert_eq!(split("#!/usr/bin/env  a  b \n").unwrap(), "/usr/bin/env|a  b");
    assert_eq!(split("#!/bin/sh\r\n").unwrap(), "/bin/sh\r|-");
    assert_eq!(split(&format!("#!sh {}", "x".repeat(300))).unwrap(), format!("sh|{}", "x".repeat(250)));
    assert!(split(&format!("#!{}\n", "x".repeat(253))).is_ok());
    assert_eq!(split(&format!("#!{}\n", "x".repeat(254))), Err(Error::BadInterpreter));
    assert_eq!(split("#! \n/bin/sh"), Err(Error::BadInterpreter));
    assert_eq!(split("echo"), Err(Error::UnknownFormat));
}

#[test]
fn fuzz_first_lines() {
    search(20_000, |rng| {
        let rarity = 1 << rng.u32(..9);
        let mut line = b"#!".to_vec();
        for _ in 0..rng.usize(..300) {
            line.push(if rng.u32(..rarity) == 0 { rng.choice(*b"  \t\n\0").unwrap() } else { rng.u8(33..) });
        }
        let Ok(Script { interpreter, argument }) = Script::parse(&line) else { return false };
        assert!(!interpreter.is_empty() && !interpreter.iter().any(|byte| b" \t\n\0".contains(byte)));
        let argument = argument.unwrap_or_default();
        assert!(!argument.contains(&0) && interpreter.len() + argument.len() < Script::LINE_BYTES);
        true
    });
}
