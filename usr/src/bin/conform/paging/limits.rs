//! Limits on what may be mapped.

use super::*;
use std::fs;
use tutti_usr::cases::Case;
use tutti_usr::{check, expect};

pub const CASES: &[Case] = cases![overcommit, address_space_and_data, locked_growth];

/// A line of a file of /proc, in bytes.
fn size(file: &str, name: &str) -> usize {
    let text = fs::read_to_string(file).expect("read");
    let value = text.lines().find_map(|line| line.strip_prefix(name)).expect("no such line");
    value.trim_end_matches("kB").trim().parse::<usize>().expect("no number") << 10
}

fn set_limit(resource: u32, bytes: usize) {
    call!(SYS_setrlimit, resource, &[bytes; 2]).expect("setrlimit");
}

fn fits(bytes: usize, protection: i32, flags: i32) -> bool {
    Region::with(bytes.next_multiple_of(PAGE), protection, flags).is_ok()
}

fn overcommit() {
    const MODE: &str = "/proc/sys/vm/overcommit_memory";
    // This may be the host's Linux, which keeps its mode.
    if !machine::is_tutti() {
        return;
    }
    let total = size("/proc/meminfo", "MemTotal:");
    let tries = || {
        [(READ_WRITE, 0), (READ_WRITE, MAP_NORESERVE), (PROT_NONE, 0)].map(|it| fits(2 * total, it.0, it.1))
    };
    fs::write(MODE, "0").expect("write");
    expect!((tries(), fits(total / 2, READ_WRITE, 0)), ([false, true, true], true));

    fs::write("/proc/sys/vm/overcommit_ratio", "190").expect("write");
    fs::write(MODE, "2").expect("write");
    expect!(tries(), [false, false, true]);
    let left = size("/proc/meminfo", "CommitLimit:").saturating_sub(size("/proc/meminfo", "Committed_AS:"));
    let most = Region::new(left / PAGE * 2 / 3);
    expect!([most.bytes, most.bytes / 4].map(|bytes| fits(bytes, READ_WRITE, 0)), [false, true]);
    expect!(call!(SYS_mremap, most.start, most.bytes, 2 * most.bytes, MREMAP_MAYMOVE), Err(ENOMEM));
    expect!(
        call!(SYS_fork).inspect(|&child| if child == 0 {
            tutti_usr::sys::exit(0)
        }),
        Err(ENOMEM)
    );

    fs::write(MODE, "1").expect("write");
    fs::write("/proc/sys/vm/overcommit_ratio", "50").expect("write");
    check!(tries() == [true; 3] && fs::write(MODE, "3").is_err());
}

fn address_space_and_data() {
    for (resource, name) in [(RLIMIT_AS, "VmSize:"), (RLIMIT_DATA, "VmData:")] {
        in_child(|| {
            set_limit(resource, size("/proc/self/status", name) + 4 * MIB);
            let region = Region::new(768);
            check!(!fits(2 * MIB, READ_WRITE, 0) && fits(MIB / 2, READ_WRITE, 0));
            expect!(fits(2 * MIB, PROT_READ, 0), resource == RLIMIT_DATA);
            expect!(map(region.start, region.bytes, READ_WRITE, MAP_FIXED), Ok(region.start));
            let flags = MREMAP_MAYMOVE | MREMAP_DONTUNMAP;
            expect!(call!(SYS_mremap, region.start, region.bytes, region.bytes, flags), Err(ENOMEM));
        });
    }
}

fn locked_growth() {
    in_child(|| {
        set_limit(RLIMIT_MEMLOCK, 4 * PAGE);
        become_nobody();
        let start = map(0, 2 * PAGE, READ_WRITE, MAP_LOCKED).expect("mmap");
        let grow = |pages: usize| call!(SYS_mremap, start, 2 * PAGE, pages * PAGE, MREMAP_MAYMOVE).err();
        expect!([5, 4].map(grow), [Some(EAGAIN), None]);
    });
}
