//! Flags of `mmap` and `mprotect` that have an effect.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::{check, cores, expect};

pub const CASES: &[Case] = cases![
    populate_unless_nonblocking,
    grows_down,
    grows_under_many_cores,
    protection_grows_down,
    zeroes_that_were_opened_for_reading,
    all_addresses_are_used
];

fn populate_unless_nonblocking() {
    let flags = [MAP_POPULATE, MAP_POPULATE | MAP_STACK, MAP_POPULATE | MAP_NONBLOCK, MAP_NONBLOCK];
    let found =
        flags.map(|flags| resident(Region::with(2 * PAGE, READ_WRITE, flags).expect("mmap").start, 2));
    expect!(found, ["##", "##", "..", ".."]);
}

/// Room of 4 MiB, whose last page is a mapping that grows down.
fn growing() -> Region {
    let room = Region::new(1024);
    expect!(unmap(room.start, room.bytes), Ok(0));
    map(room.page(1023), PAGE, READ_WRITE, MAP_GROWSDOWN | MAP_FIXED_NOREPLACE).expect("mmap");
    room
}

fn grows_down() {
    let room = growing();
    poke(room.page(1022), 1);
    poke(room.page(1000), 2);
    expect!(resident(room.page(1000), 24), "#.....................#.");
    expect!(advise(room.page(999), PAGE, MADV_NORMAL), Err(ENOMEM));
    expect!(map_shared(0, PAGE, MAP_GROWSDOWN), Err(EINVAL));
}

fn grows_under_many_cores() {
    let all = cores::allowed();
    let (room, step) = (std::sync::OnceLock::new(), std::sync::Barrier::new(all.len()));
    cores::on_each(&all, |own| {
        // The threads' own mappings come first, so that none of them lands in the room.
        step.wait();
        let room = room.get_or_init(growing);
        for page in (512..1024).rev().skip(own).step_by(all.len()) {
            increment(room.page(page));
        }
    });
    check!(room.get().is_some_and(|room| room.pages().skip(512).all(|page| peek(page) == 1)));
}

/// The change reaches down to the start of the area, and the pages that it grows by later inherit it.
fn protection_grows_down() {
    let (room, plain) = (growing(), Region::new(1));
    poke(room.page(1020), 1);
    expect!(protect(room.page(1022), PAGE, PROT_READ | PROT_GROWSDOWN), Ok(0));
    expect!(peek(room.page(1019)), 0);
    expect!(rights(room.page(1019), 5), "rrrrw");
    for flags in [PROT_GROWSDOWN, PROT_GROWSUP] {
        expect!(protect(plain.start, PAGE, PROT_READ | flags), Err(EINVAL));
    }
    let stack = (&raw const room).addr() & !(PAGE - 1);
    expect!(protect(stack, PAGE, READ_WRITE | PROT_GROWSDOWN), Ok(0));
}

fn zeroes_that_were_opened_for_reading() {
    let zeroes = open_path("/dev/zero", O_RDONLY).expect("open");
    let made_writable = |flags| {
        let start = call!(SYS_mmap, 0, PAGE, PROT_READ, flags, zeroes.0, 0).expect("mmap");
        protect(Region { start, bytes: PAGE }.start, PAGE, READ_WRITE)
    };
    expect!([MAP_PRIVATE, MAP_SHARED].map(made_writable), [Ok(0), Err(EACCES)]);
    expect!(
        call!(SYS_mmap, 1 << 30, usize::MAX - PAGE, PROT_READ, MAP_SHARED | MAP_FIXED, zeroes.0, 0),
        Err(ENOMEM)
    );
}

/// When the kernel finds no place for a mapping, there is none.
fn all_addresses_are_used() {
    const BYTES: usize = 64 * GIB;
    in_child(|| {
        while map(0, BYTES, PROT_NONE, MAP_NORESERVE).is_ok() {}
        for address in (1..128).map(|tebibytes| tebibytes << 40) {
            check!(map(address, BYTES, PROT_NONE, MAP_NORESERVE | MAP_FIXED_NOREPLACE).is_err());
        }
    });
}
