//! What boot promises about the kernel's own mappings and devices.

use crate::arch::{clock, cpu, probe};
use crate::cores::{jobs, local};
use crate::machine::{self, topology};
use crate::memory::{early::EARLY, frames, tables, window};
use crate::process::Memory;
use tutti_bootinfo::KERNEL_BASE;
use tutti_paging::Flags;
use tutti_vm::{Attributes, Fill, PAGE, Place, Rights};

pub fn rights_and_placement(_: u64) {
    static CONSTANT: u8 = 1;
    let info = machine::boot().info;
    assert_eq!(crate::panic::image_start(), KERNEL_BASE + info.kernel_address);
    let rights = |address: u64| {
        tables::translate(address).map(|found| found.flags & (Flags::WRITE | Flags::NO_EXECUTE | Flags::USER))
    };
    let no_execute = if cpu::features().no_execute { Flags::NO_EXECUTE } else { Flags::empty() };
    assert_eq!(rights(rights_and_placement as *const () as u64), Some(Flags::empty()), "code");
    assert_eq!(rights(&raw const CONSTANT as u64), Some(no_execute), "constants");
    assert_eq!(rights(&raw const EARLY as u64), Some(no_execute | Flags::WRITE), "data");
    assert_eq!(rights(0), None, "page 0");

    jobs::run(&super::all_cores(), &|_| {
        let home = Some(topology().nearest_with_memory(local().core.node));
        let node_of = |address: u64| frames::all().node_of(tables::translate(address)?.address);
        let places = [cpu::frame_pointer(), &raw const *local() as u64, &raw const *local().core as u64];
        assert_eq!(places.map(node_of), [home; 3], "a core's stack and data are on its node");

        let memory = Memory::new(local().core).expect("an address space");
        let page = memory
            .space
            .map(&memory.accessor(), Place::Anywhere, PAGE, Attributes::user(Rights::READ), Fill::Now)
            .expect("a page");
        memory.visit(|| {
            assert_eq!(
                frames::all().node_of(crate::arch::mmu::root()),
                home,
                "a core runs on its node's tables"
            );
            assert_eq!(probe::load_u64(page), Some(0));
            assert!(!probe::store_u64(page, 1), "the kernel wrote to a read-only page");
            assert_eq!(probe::peek(page).is_none(), cpu::features().smap, "SMAP");
        });
    });
}

/// Cycles more pages through the window than it has slots, on all cores, and compares with the direct map.
pub fn window(_: u64) {
    let archive = machine::boot().archive.bytes();
    let (start, pages) = (archive.as_ptr() as u64 - KERNEL_BASE, archive.len() / PAGE as usize);
    let ram =
        machine::boot().info.regions().iter().max_by_key(|region| region.bytes()).expect("there is RAM");
    jobs::run(&super::all_cores(), &|index| {
        for round in 0..300 {
            let offset = (round * 7 + index) % pages * PAGE as usize + round;
            let mapped = window::map(start + offset as u64, 1, Flags::empty()).expect("a slot");
            // SAFETY: it maps that byte of the archive.
            assert_eq!(unsafe { mapped.pointer::<u8>(0).read_volatile() }, archive[offset]);
            window::map(ram.start + (index * 300 + round) as u64 * PAGE % ram.bytes(), 1, Flags::empty())
                .expect("a slot");
        }
    });
}

/// Every source that the machine has gives about the same rate for the TSC.
pub fn timers(_: u64) {
    let (devices, hertz) = (machine::devices(), clock::clock().hertz);
    let rates = [devices.pm_timer.map(clock::against_pm_timer), devices.hpet.map(clock::against_hpet)];
    log::info!("the TSC runs at {hertz} Hz; the PM timer and the HPET give {rates:?}");
    assert!(rates.iter().any(Option::is_some), "there is no timer");
    assert!(
        rates.into_iter().flatten().all(|rate| rate.is_some_and(|rate| rate.abs_diff(hertz) < hertz / 10))
    );
}
