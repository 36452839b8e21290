//! The native calls that allocate, map and release frames.

use super::resolve;
use libc::*;
use tutti_abi::{Errno, Frame, frame_allocate, frame_map, frame_release};
use tutti_usr::cases::Case;
use tutti_usr::machine::{self, Baseline};
use tutti_usr::memory::*;
use tutti_usr::{cases, check, expect};

pub const CASES: &[Case] =
    cases![on_each_node, mapped_twice, outlives_its_release, at_an_address, all_come_back, bad_arguments];

pub fn view(frame: Frame, bytes: usize, protection: i32) -> Region {
    Region { start: frame_map(frame, None, protection).expect("frame_map").addr().get(), bytes }
}

fn on_each_node() {
    for node in 0..machine::nodes().len() as u32 {
        for bytes in [PAGE, LARGE] {
            let frame = frame_allocate(bytes, node).expect("frame_allocate");
            let region = view(frame, bytes, READ_WRITE);
            let found = resolve(region.start).map(|page| (page.physical, page.page_bytes, page.node));
            expect!(found, Ok((frame.0, bytes as u64, node)));
            expect!((frame.0 as usize % bytes, region.start % bytes), (0, 0));
            check!(is_zero(region.start, bytes));
            // The next round may get this frame again.
            mark(region.start, 0..bytes / PAGE);
            expect!(frame_release(frame), Ok(()));
        }
    }
}

fn mapped_twice() {
    let frame = frame_allocate(PAGE, 0).expect("frame_allocate");
    let (writer, reader) = (view(frame, PAGE, READ_WRITE), view(frame, PAGE, PROT_READ));
    poke(writer.start + 64, 99);
    expect!(peek(reader.start + 64), 99);
    expect!(writer.rights() + &reader.rights(), "wr");
    drop((writer, reader));
    expect!(peek(view(frame, PAGE, PROT_READ).start + 64), 99);
    expect!(frame_release(frame), Ok(()));
}

/// Any piece that is still mapped keeps its contents, whatever is allocated meanwhile.
fn outlives_its_release() {
    let frame = frame_allocate(LARGE, 0).expect("frame_allocate");
    let (first, second) = (view(frame, LARGE, READ_WRITE), view(frame, LARGE, READ_WRITE));
    mark(first.start, 0..512);
    expect!(frame_release(frame), Ok(()));
    expect!(frame_release(frame), Err(Errno(EINVAL)));
    expect!(frame_map(frame, None, PROT_READ), Err(Errno(EINVAL)));
    drop(first);
    expect!(unmap(second.page(10), 502 * PAGE), Ok(0));
    expect!(protect(second.page(1), PAGE, PROT_READ), Ok(0));
    let others = [0; 4].map(|_| frame_allocate(LARGE, 0).expect("frame_allocate"));
    check!(!others.contains(&frame) && is_marked(second.start, 0..10));
    expect!(rights(second.start, 11), "wrwwwwwwww.");
    expect!(others.map(frame_release), [Ok(()); 4]);
}

fn at_an_address() {
    let room = Region::new(1024);
    let address = room.start.next_multiple_of(LARGE);
    let frame = frame_allocate(LARGE, 0).expect("frame_allocate");
    let map_at = |address| frame_map(frame, Some(address), READ_WRITE).map(|start| start.addr().get());
    expect!(unmap(address, LARGE - PAGE), Ok(0));
    expect!(map_at(address), Err(Errno(EEXIST)));
    expect!(unmap(room.start, room.bytes), Ok(0));
    expect!(map_at(address + PAGE), Err(Errno(EINVAL)));
    check!(map_at(KERNEL).is_err());
    expect!(map_at(address), Ok(address));
    expect!(frame_release(frame), Ok(()));
}

fn all_come_back() {
    let baseline = Baseline::now();
    for round in 0..24 {
        let frame = frame_allocate(LARGE, 0).expect("frame_allocate");
        let region = view(frame, LARGE, READ_WRITE);
        match round % 3 {
            0 => expect!(unmap(region.start, LARGE), Ok(0)),
            1 => expect!(unmap(region.page(7), PAGE), Ok(0)),
            _ => expect!(map(region.start, LARGE, PROT_NONE, MAP_FIXED), Ok(region.start)),
        }
        expect!(frame_release(frame), Ok(()));
    }
    baseline.check();
}

fn bad_arguments() {
    for bytes in [0, 1, 2 * PAGE, LARGE + PAGE, usize::MAX] {
        expect!(frame_allocate(bytes, 0), Err(Errno(EINVAL)));
    }
    for node in [machine::nodes().len() as u32, 256, u32::MAX] {
        expect!(frame_allocate(PAGE, node), Err(Errno(EINVAL)));
    }
    // Knowing a frame's address gives no right to it, nor does holding the frame around it.
    let ordinary = Region::marked(1);
    let held = frame_allocate(LARGE, 0).expect("frame_allocate");
    for physical in [0, resolve(ordinary.start).expect("resolve").physical, held.0 + 4096, u64::MAX] {
        expect!(frame_map(Frame(physical), None, READ_WRITE), Err(Errno(EINVAL)));
        expect!(frame_release(Frame(physical)), Err(Errno(EINVAL)));
    }
    // `held` is left for the end of the process to free, which the kernel's audit checks.
}
