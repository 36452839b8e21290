//! `usr/c/sweep.c`, with a thread bound to each core.

use crate::commands::{alone, check, command};
use crate::window::Window;
use std::io;

const MIB: usize = 64;

pub fn run(window: &Window) -> io::Result<()> {
    sweep(1)?;
    // An operation is 4 KiB of the array, whatever size of page the kernel gives it.
    window.count(MIB << 8, || sweep(MIB))
}

fn sweep(mib: usize) -> io::Result<()> {
    let mut sweep = command(&format!("sweep {mib}"));
    // How long a thread would spin at a barrier is the emulator's doing.
    sweep.env("OMP_PROC_BIND", "true").env("OMP_WAIT_POLICY", "passive");
    let lines = mib << 14;
    check(&alone(sweep)?, &format!("{}\n", 3 * lines * (lines - 1) / 2))
}
