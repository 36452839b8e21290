//! Cases that Linux passes too.

mod advice;
mod futex;
mod loading;
mod mmap;
mod mremap;
mod numa;
mod pointers;
mod process;
mod registers;
mod signals;
mod streams;
mod threads;
mod time;

pub const GROUPS: &[tutti_usr::cases::Group] = &[
    ("linux.loading", loading::CASES),
    ("linux.mmap", mmap::CASES),
    ("linux.mremap", mremap::CASES),
    ("linux.advice", advice::CASES),
    ("linux.numa", numa::CASES),
    ("linux.time", time::CASES),
    ("linux.threads", threads::CASES),
    ("linux.futex", futex::CASES),
    ("linux.registers", registers::CASES),
    ("linux.streams", streams::CASES),
    ("linux.process", process::CASES),
    ("linux.signals", signals::CASES),
    ("linux.pointers", pointers::CASES),
];
