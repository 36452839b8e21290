//! Each way in which a run can go wrong, to show that it is noticed and reported.

use crate::arch::{cpu, power};
use crate::cores::jobs;
use crate::memory::heap::HEAP;
use crate::memory::{WINDOW, direct, frames};
use crate::process::Memory;
use crate::{cores, shutdown};
use core::hint::black_box;
use tutti_base::PageSize;
use tutti_frames::Request;
use tutti_vm::{Attributes, Fill, PAGE, Place, Rights};

/// Panics on the last core while the others log without end, which they must then stop doing.
pub fn panic(_: u64) {
    let cores = super::all_cores();
    jobs::run(&cores, &|index| {
        for round in 0.. {
            assert!(index + 1 < cores.len() || round < 3, "test=panic asked for this");
            log::info!("core {index} is still running");
            crate::arch::clock::spin_until(core::time::Duration::from_millis(1), || false);
        }
    });
}

pub fn page_fault(_: u64) {
    // SAFETY: none. The address is not mapped, and the kernel stops here.
    unsafe { ((WINDOW + PageSize::Large.bytes()) as *mut u8).write_volatile(0) };
}

pub fn stack_overflow(depth: u64) {
    if black_box(true) {
        stack_overflow(black_box([depth; 64])[0]);
    }
    black_box(depth);
}

pub fn triple_fault(_: u64) {
    power::triple_fault();
}

pub fn hang(_: u64) {
    log::info!("hanging, as test=hang asks");
    cpu::stop();
}

pub fn leak(_: u64) {
    frames::allocate(Request::program(PageSize::Small)).expect("a frame").into_raw();
}

/// Changes one replica behind the log's back, and compares them as a process's end does.
pub fn diverge(_: u64) {
    let memory = Memory::new(cores::local().core).expect("an address space");
    let reserved = Attributes::user(Rights::READ);
    memory
        .space
        .map(&memory.accessor(), Place::Vacant(1 << 39), PAGE << 27, reserved, Fill::OnTouch)
        .expect("a slot");
    assert!(memory.replicas_agree());
    // SAFETY: the root's second entry is that reservation, and nothing runs on it. This bit makes it writable.
    unsafe { *direct(memory.space.root(0)).cast::<u64>().add(1).as_mut() |= 2 };
    shutdown::note_agreement(memory.replicas_agree());
}

pub fn double_free(_: u64) {
    if !cfg!(feature = "poison") {
        shutdown::refuse(format_args!("test=double-free needs the test build; pass --poison"));
    }
    let object = HEAP.malloc(100);
    // SAFETY: the test build refuses the second call.
    (0..2).for_each(|_| unsafe { HEAP.free(object) });
}
