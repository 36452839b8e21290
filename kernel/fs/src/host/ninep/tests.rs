//! The client against a small server, whose replies can be damaged on their way.

extern crate std;

use super::client::{Client, Transport};
use linux_raw_sys::errno::{ENAMETOOLONG, ENOENT};
use linux_raw_sys::general::{S_IFDIR, S_IFLNK, S_IFREG};
use std::cell::Cell;
use std::collections::HashMap;
use std::prelude::rust_2024::*;
use std::{format, vec};
use tutti_damage::{Rng, damage, search};

const FILE_BYTES: usize = 20_000;
const NAMES: u64 = 40;

/// In its tree, what starts with `d` is a folder, `f` a file and `l` a link. Each folder lists `f0` to `f39`.
struct Server<'a> {
    request: [u8; 1024],
    reply: Vec<u8>,
    /// Each fid's last name, and whether it is open.
    fids: HashMap<u32, (Vec<u8>, bool)>,
    requests: &'a Cell<u32>,
    damage: Option<Rng>,
}

fn contents() -> Vec<u8> {
    Vec::from_iter(0..251).repeat(FILE_BYTES / 251 + 1)[..FILE_BYTES].to_vec()
}

fn number(fields: &mut &[u8], bytes: usize) -> u64 {
    fields.split_off(..bytes).unwrap().iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn counted(bytes: usize, data: &[u8]) -> Vec<u8> {
    [&data.len().to_le_bytes()[..bytes], data].concat()
}

impl Server<'_> {
    fn answer(&mut self, kind: u8, mut fields: &[u8]) -> Option<Vec<u8>> {
        let fields = &mut fields;
        let fid = number(fields, 4) as u32;
        match kind {
            100 => return Some([&fid.to_le_bytes()[..], &counted(2, b"9P2000.L")].concat()),
            104 => _ = self.fids.insert(fid, (b"d".to_vec(), false)),
            _ => {}
        }
        let (mut name, is_open) = self.fids.get(&fid)?.clone();
        Some(match kind {
            110 if !is_open => {
                let (new, count) = (number(fields, 4) as u32, number(fields, 2));
                assert!(count <= 16);
                for walked in 0..count {
                    let length = number(fields, 2) as usize;
                    name = fields.split_off(..length).unwrap().to_vec();
                    if !b"dfl".contains(&name[0]) {
                        return (walked > 0).then(|| vec![walked as u8, 0]);
                    }
                }
                let was_taken = self.fids.insert(new, (name, false)).is_some();
                assert!(new == fid || !was_taken || self.damage.is_some(), "a fid was not clunked");
                vec![count as u8, 0]
            }
            12 if !is_open => self.fids.insert(fid, (name, true)).map(|_| vec![0; 17])?,
            22 => counted(2, b"../target"),
            24 => {
                let mode = [S_IFDIR, S_IFREG, S_IFLNK][b"dfl".iter().position(|&first| first == name[0])?];
                let numbers = [1, 0, FILE_BYTES as u64, 0, 0, 1, 2, 3, 4, 5, 6].map(u64::to_le_bytes);
                [&[0; 21][..], &(mode | 0o644).to_le_bytes(), &[0; 8], numbers.as_flattened()].concat()
            }
            40 if is_open => {
                let from = number(fields, 8);
                let entry = |index: u64| {
                    let name = if index == NAMES { "..".into() } else { format!("f{index}") };
                    [&[0; 13][..], &(index + 1).to_le_bytes(), &[8], &counted(2, name.as_bytes())].concat()
                };
                counted(4, &(from..=NAMES).take(7).flat_map(entry).collect::<Vec<_>>())
            }
            116 if is_open => {
                let (from, count) = (FILE_BYTES.min(number(fields, 8) as usize), number(fields, 4) as usize);
                assert!(count + 11 <= Self::REPLY_BYTES);
                counted(4, &contents()[from..FILE_BYTES.min(from + count)])
            }
            120 => self.fids.remove(&fid).map(|_| vec![])?,
            104 => vec![0; 13],
            _ => return None,
        })
    }
}

impl Transport for Server<'_> {
    const REPLY_BYTES: usize = 9000;

    fn request(&mut self) -> &mut [u8] {
        &mut self.request
    }

    fn exchange(&mut self, bytes: usize) -> Option<&[u8]> {
        self.requests.set(self.requests.get() + 1);
        let request = self.request[..bytes].to_vec();
        assert_eq!(number(&mut &request[..], 4), bytes as u64);
        let (kind, mut fields) = match self.answer(request[4], &request[7..]) {
            Some(fields) => (request[4] + 1, fields),
            None => (7, ENOENT.to_le_bytes().to_vec()),
        };
        let mut harm = |bytes: &mut Vec<u8>, odds: u8| {
            if let Some(random) = &mut self.damage
                && random.u8(..odds) == 0
            {
                damage(bytes, random);
            }
        };
        harm(&mut fields, 8);
        self.reply = [&(fields.len() as u32 + 7).to_le_bytes()[..], &[kind, 0, 0], &fields].concat();
        harm(&mut self.reply, 32);
        Some(&self.reply)
    }
}

fn connect(requests: &Cell<u32>, seed: Option<u64>) -> Option<Client<Server<'_>>> {
    let damage = seed.map(Rng::with_seed);
    Client::connect(Server { request: [0; 1024], reply: vec![], fids: HashMap::new(), requests, damage }).ok()
}

fn read(client: &mut Client<Server>, path: &[u8], offset: u64, length: usize) -> Result<Vec<u8>, u32> {
    let mut out = vec![0; length];
    let count =
        client.read(path, offset, length, |at, data| out[at..][..data.len()].copy_from_slice(data))?;
    Ok(out[..count].to_vec())
}

#[test]
fn files_links_and_folders_are_read() {
    let requests = Cell::new(0);
    let mut client = connect(&requests, None).unwrap();
    let status = client.attributes(b"d/f").unwrap();
    assert_eq!(
        (status.mode, status.size, status.times[1]),
        (S_IFREG | 0o644, FILE_BYTES as u64, 3_000_000_004)
    );
    assert_eq!(read(&mut client, b"d/f", 4096, 1 << 16).unwrap(), contents()[4096..]);
    let mut target = [0; 9];
    assert_eq!((client.read_link(b"d/l", &mut target), &target), (Ok(9), b"../target"));
    assert_eq!(client.read_link(b"d/l", &mut target[..8]), Err(ENAMETOOLONG));
    let mut names = vec![];
    let mut note = |name: &[u8], kind| {
        names.push((name.to_vec(), kind));
        Ok(())
    };
    client.list(b"", &mut note).unwrap();
    assert_eq!(names, Vec::from_iter((0..NAMES).map(|index| (format!("f{index}").into_bytes(), S_IFREG))));
}

#[test]
fn a_recent_file_takes_one_request_and_old_fids_are_given_back() {
    let requests = Cell::new(0);
    let mut client = connect(&requests, None).unwrap();
    for index in 0..100 {
        read(&mut client, b"d/f", 0, 4096).unwrap();
        assert!(client.attributes(format!("d/f{index}").as_bytes()).is_ok());
        assert_eq!(client.attributes(b"d/absent"), Err(ENOENT));
        requests.set(0);
        read(&mut client, b"d/f", 0, 4096).unwrap();
        assert_eq!(requests.get(), 1);
    }
}

#[test]
fn deep_paths_are_walked_in_steps() {
    let requests = Cell::new(0);
    let mut client = connect(&requests, None).unwrap();
    for _ in 0..40 {
        assert_eq!(
            read(&mut client, ("dir/".repeat(100) + "f").as_bytes(), 0, 10).unwrap(),
            contents()[..10]
        );
        assert_eq!(client.attributes(("dir/".repeat(20) + "absent").as_bytes()), Err(ENOENT));
    }
    assert_eq!(client.attributes("d".repeat(2000).as_bytes()), Err(ENAMETOOLONG));
}

#[test]
fn fuzz_9p_replies() {
    let requests = Cell::new(0);
    search(3000, |random| {
        let Some(mut client) = connect(&requests, Some(random.u64(..))) else { return false };
        let mut check = |name: &[u8], _| {
            assert!(!name.is_empty() && !name.contains(&b'/') && !name.contains(&0) && name != b"..");
            Ok(())
        };
        let outcomes = [
            client.attributes(b"d/f").map(drop),
            read(&mut client, b"d/f", 0, 12_288).map(drop),
            client.read_link(b"l", &mut [0; 16]).map(drop),
            client.list(b"d", &mut check),
        ];
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Ok(()) | Err(1..4096))));
        outcomes == [Ok(()); 4]
    });
}
