//! What /proc tells of a process's memory.

use super::{errno, field, number, text};
use crate::io::tools::{Scratch, in_child};
use libc::*;
use std::fs::{self, File};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use tutti_usr::cases::Case;
use tutti_usr::memory::*;
use tutti_usr::{call, cases, check, expect, machine, policy};

pub const CASES: &[Case] = cases![
    areas,
    each_mapping_starts_an_area,
    rights_as_given,
    many_areas,
    too_many_areas,
    files,
    residence,
    totals,
    nodes,
    page_map,
    low_addresses
];

/// So many pages that can be written, between two that keep them apart from their neighbours.
fn fenced(pages: usize) -> (Region, usize) {
    let region = Region::with((pages + 2) * PAGE, PROT_NONE, 0).expect("mmap");
    expect!(protect(region.page(1), pages * PAGE, READ_WRITE), Ok(0));
    let start = region.page(1);
    (region, start)
}

/// A file of /proc/self, from the line about the area that starts at an address.
#[track_caller]
fn about(file: &str, start: usize) -> String {
    let all = text(&format!("/proc/self/{file}"));
    all[all.find(&format!("\n{start:08x}")).expect("no area starts there") + 1..].into()
}

fn first_line(text: &str) -> Vec<&str> {
    text.lines().next().unwrap_or_default().split_whitespace().collect()
}

fn areas() {
    let (_region, start) = fenced(1000);
    let line = |start: usize| first_line(&about("maps", start)).join(" ");
    let expected = |start: usize, pages, rights| {
        format!("{start:08x}-{:08x} {rights} 00000000 00:00 0", start + pages * PAGE)
    };
    mark(start, 3..700);
    expect!(line(start), expected(start, 1000, "rw-p"));
    expect!(protect(start + PAGE, 2 * PAGE, PROT_READ), Ok(0));
    expect!(
        [line(start), line(start + PAGE)],
        [expected(start, 1, "rw-p"), expected(start + PAGE, 2, "r--p")]
    );
    expect!(protect(start + PAGE, 2 * PAGE, READ_WRITE), Ok(0));
    expect!(line(start), expected(start, 1000, "rw-p"));

    let maps = text("/proc/self/maps");
    let stack = maps.lines().find(|line| line.ends_with("[stack]")).expect("no stack");
    let [low, high] =
        [0, 1].map(|end| usize::from_str_radix(stack.split(['-', ' ']).nth(end).unwrap(), 16).unwrap());
    check!((low..high).contains(&(&raw const maps).addr()) && maps.contains("[heap]\n"));
}

fn each_mapping_starts_an_area() {
    let mut kept = Vec::with_capacity(8);
    for pages in [1, 1, 3, 20, 20, 512, 512] {
        kept.push(Region::new(pages));
        let (start, maps) = (kept[kept.len() - 1].start, text("/proc/self/maps"));
        // Linux may fill a gap, and then joins the mapping to the one below.
        check!(maps.contains(&format!("\n{start:08x}-")) || !machine::is_tutti());
    }
}

fn rights_as_given() {
    let (_region, start) = fenced(1);
    for (protection, shown) in [(PROT_WRITE, "-w-p"), (PROT_EXEC, "--xp"), (PROT_WRITE | PROT_EXEC, "-wxp")] {
        expect!(protect(start, PAGE, protection), Ok(0));
        expect!(first_line(&about("maps", start))[1], shown);
    }
    increment(start);
    in_child(|| increment(start));
    expect!(peek(start), 1);
}

fn too_many_areas() {
    const LIMIT: &str = "/proc/sys/vm/max_map_count";
    // The host that this may run on keeps its limit.
    if !machine::is_tutti() {
        return;
    }
    let usual = text(LIMIT);
    fs::write(LIMIT, "1200").unwrap();
    in_child(|| {
        let mut maps = String::with_capacity(MIB);
        let last = std::iter::from_fn(|| map_shared(0, PAGE, 0).ok()).take(2000).last().expect("mmap");
        File::open("/proc/self/maps").and_then(|mut file| file.read_to_string(&mut maps)).unwrap();
        expect!((map_shared(0, PAGE, 0), maps.lines().count()), (Err(ENOMEM), 1201));
        expect!(unmap(last, PAGE), Ok(0));
        check!(map_shared(0, PAGE, 0).is_ok());
    });
    fs::write(LIMIT, usual).unwrap();
}

/// The list is far longer than one read gives.
fn many_areas() {
    let (_region, start) = fenced(1200);
    for page in (0..1200).step_by(2) {
        expect!(protect(start + page * PAGE, PAGE, PROT_READ), Ok(0));
    }
    let maps = about("maps", start);
    let ranges = maps.lines().map(|line| line.split(' ').next().unwrap().to_owned()).take(1200);
    check!(ranges.eq((0..1200).map(|page| format!(
        "{:08x}-{:08x}",
        start + page * PAGE,
        start + (page + 1) * PAGE
    ))));
}

fn files() {
    let scratch = Scratch::new();
    let path = scratch.path("new\nline");
    fs::write(&path, [1; 4 * PAGE]).unwrap();
    let file = File::open(&path).unwrap();
    let start = call!(SYS_mmap, 0, 2 * PAGE, PROT_READ, MAP_SHARED, file.as_raw_fd(), PAGE).expect("mmap");
    let (_region, maps) = (Region { start, bytes: 2 * PAGE }, about("maps", start));
    let words = first_line(&maps);
    expect!([words[1], words[2], words[5]], ["r--s", "00001000", &scratch.path("new\\012line")]);
}

fn residence() {
    let (_region, start) = fenced(16);
    mark(start, 0..5);
    peek(start + 9 * PAGE);
    let sizes = |names: [&str; 4]| names.map(|name| number(&about("smaps", start), name));
    expect!(sizes(["Size:", "Rss:", "Private_Dirty:", "Anonymous:"]), [64, 20, 20, 20]);
    in_child(|| {
        mark(start, 0..1);
        expect!(sizes(["Rss:", "Pss:", "Private_Dirty:", "Shared_Dirty:"]), [20, 12, 4, 16]);
    });
    expect!(call!(SYS_mlock, start, 16 * PAGE), Ok(0));
    expect!(number(&about("smaps", start), "Rss:"), 64);
    check!(field(&about("smaps", start), "VmFlags:").split(' ').any(|flag| flag == "lo"));
    expect!(number(&text("/proc/self/status"), "VmLck:"), 64);
}

/// Linux's counts lag a little.
fn totals() {
    let sizes =
        || ["VmSize:", "VmRSS:", "RssAnon:", "VmData:"].map(|name| number(&text("/proc/self/status"), name));
    let (before, region) = (sizes(), Region::marked(4096));
    let after = sizes();
    check!(before.iter().zip(after).all(|(before, after)| (15 << 10..17 << 10).contains(&(after - before))));
    let pages: Vec<usize> =
        text("/proc/self/statm").split_whitespace().map(|word| word.parse().unwrap()).collect();
    check!(
        pages.len() == 7
            && (pages[0] * 4).abs_diff(after[0]) < 1024
            && (pages[1] * 4).abs_diff(after[1]) < 1024
    );
    drop(region);
}

fn nodes() {
    if policy::get(0, 0).is_err() {
        return tutti_usr::cases::skip("this Linux has no memory policies");
    }
    let (node, (_region, start)) = (*policy::allowed().last().unwrap(), fenced(8));
    let count = |name| number(&text(&format!("/sys/devices/system/node/node{node}/numastat")), name);
    let before = count("interleave_hit");
    expect!(policy::bind(start, 8 * PAGE, MPOL_INTERLEAVE, 1 << node), Ok(0));
    mark(start, 0..5);
    let line = about("numa_maps", start);
    let wanted = [format!("interleave:{node}"), "anon=5".into(), "dirty=5".into(), format!("N{node}=5")];
    check!(wanted.iter().all(|word| first_line(&line).contains(&word.as_str())));
    if machine::is_tutti() {
        expect!(count("interleave_hit") - before, 5);
        let local = || number(&text("/proc/vmstat"), "numa_local");
        let (before, _region) = (local(), Region::marked(1000));
        check!((1000..1100).contains(&(local() - before)));
    }
}

fn page_map() {
    let ((_region, start), file) = (fenced(3), File::open("/proc/self/pagemap").unwrap());
    mark(start, 1..2);
    let mut words = [[0; 8]; 3];
    expect!(file.read_at(words.as_flattened_mut(), (start / PAGE * 8) as u64).unwrap(), 24);
    expect!(words.map(|word| word[7] & 0xa1), [0, 0x81, 0]);
    expect!(errno(file.read_at(&mut [0; 8], 4)), Some(EINVAL));
    expect!([0, 1 << 40].map(|offset| file.read_at(&mut [0; 8], offset).unwrap()), [8, 0]);
}

fn low_addresses() {
    let regions =
        [PAGE, 3 * MIB, PAGE].map(|bytes| Region::with(bytes, READ_WRITE, MAP_32BIT).expect("mmap"));
    for (index, region) in regions.iter().enumerate() {
        check!(region.start >= GIB && region.start + region.bytes <= 2 * GIB && peek(region.start) == 0);
        poke(region.start, index as u64 + 1);
    }
    expect!(Region::with(GIB + PAGE, PROT_NONE, MAP_32BIT).err(), Some(ENOMEM));
}
