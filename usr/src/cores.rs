//! Where threads run, and how they wait for each other.

use crate::call;
use libc::*;
use std::thread;

/// An affinity mask for 1,024 cores.
pub type Mask = [u64; 16];

/// The cores that the calling thread may run on.
pub fn allowed() -> Vec<usize> {
    let mut mask = Mask::default();
    call!(SYS_sched_getaffinity, 0, size_of::<Mask>(), &mut mask).expect("sched_getaffinity");
    (0..mask.len() * 64).filter(|core| mask[core / 64] >> (core % 64) & 1 == 1).collect()
}

/// The mask with these cores in it.
pub fn mask(cores: &[usize]) -> Mask {
    let mut mask = Mask::default();
    cores.iter().for_each(|core| mask[core / 64] |= 1 << (core % 64));
    mask
}

/// Confines the calling thread, and threads that it starts later, to these cores.
pub fn confine(cores: &[usize]) {
    call!(SYS_sched_setaffinity, 0, size_of::<Mask>(), &mask(cores)).expect("sched_setaffinity");
}

/// The core and the node that the calling thread is on.
pub fn current() -> (usize, u32) {
    let (mut core, mut node) = (u32::MAX, u32::MAX);
    call!(SYS_getcpu, &mut core, &mut node).expect("getcpu");
    (core as usize, node)
}

/// Runs `work` in one thread for each entry of `cores`, on that core, and gives it the entry's index.
pub fn on_each<T: Send>(cores: &[usize], work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let start = |(index, &core): (usize, &usize)| {
            scope.spawn(move || {
                confine(&[core]);
                work(index)
            })
        };
        let threads: Vec<_> = cores.iter().enumerate().map(start).collect();
        threads.into_iter().map(|thread| thread.join().expect("a thread panicked")).collect()
    })
}

/// Waits, letting other threads run. There is no limit, since an emulated core may stall for any time.
pub fn yield_until(mut done: impl FnMut() -> bool) {
    while !done() {
        thread::yield_now();
    }
}

/// Waits without entering the kernel, so that only an interrupt can take the core or change its TLB.
pub fn spin_until(mut done: impl FnMut() -> bool) {
    while !done() {
        std::hint::spin_loop();
    }
}
