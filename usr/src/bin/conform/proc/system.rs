//! What the system calls and /proc both tell of the machine.

use super::{errno, number, text};
use crate::io::tools::in_child;
use libc::*;
use std::ffi::CStr;
use tutti_usr::cases::Case;
use tutti_usr::{call, cases, check, expect, machine};

pub const CASES: &[Case] = cases![names, totals, times, personalities];

fn name(index: usize) -> String {
    let mut names = [[0u8; 65]; 6];
    expect!(call!(SYS_uname, &mut names), Ok(0));
    CStr::from_bytes_until_nul(&names[index]).unwrap().to_string_lossy().into()
}

fn names() {
    for (index, file) in [(0, "ostype"), (1, "hostname"), (2, "osrelease"), (3, "version"), (5, "domainname")]
    {
        expect!(text(&format!("/proc/sys/kernel/{file}")), name(index) + "\n");
    }
    // The host that this may run on keeps its name.
    if machine::is_tutti() {
        expect!(call!(SYS_sethostname, c"other!", 5), Ok(0));
        expect!(call!(SYS_sethostname, &[b'x'; 65], 65), Err(EINVAL));
        expect!(text("/proc/sys/kernel/hostname"), "other\n");
        std::fs::write("/proc/sys/kernel/hostname", "tutti\n").unwrap();
        expect!(name(1), "tutti");
        let balance = |value| errno(std::fs::write("/proc/sys/kernel/numa_balancing", value));
        expect!(["0\n", "1\n"].map(balance), [None, Some(EINVAL)]);
    }
}

fn totals() {
    let (mut info, memory) = ([0usize; 14], text("/proc/meminfo"));
    expect!(call!(SYS_sysinfo, &mut info), Ok(0));
    expect!(number(&memory, "MemTotal:"), info[4] >> 10);
    check!(
        number(&memory, "MemFree:") < number(&memory, "MemTotal:") && number(&memory, "MemAvailable:") > 0
    );
    let cores = text("/proc/cpuinfo").lines().filter(|line| line.starts_with("processor")).count();
    // SAFETY: any name may be asked for.
    expect!(unsafe { sysconf(_SC_NPROCESSORS_ONLN) } as usize, cores);
    expect!(text("/proc/stat").lines().filter(|line| line.starts_with("cpu")).count(), cores + 1);
    check!(number(&text("/proc/sys/kernel/pid_max"), "") > std::process::id() as usize);
}

/// Work shows in the process's times and in the machine's.
fn times() {
    let sum = |path, fields: std::ops::Range<usize>| -> usize {
        text(path)
            .split_whitespace()
            .take(fields.end)
            .skip(fields.start)
            .map(|n| n.parse::<usize>().unwrap())
            .sum()
    };
    let (own, all) = (sum("/proc/self/stat", 13..15), sum("/proc/stat", 1..4));
    tutti_usr::cores::spin_until(|| sum("/proc/self/stat", 13..15) >= own + 8);
    check!(sum("/proc/stat", 1..4) >= all + 3);

    let mut now = [0usize; 2];
    let uptime: f64 = text("/proc/uptime").split(' ').next().unwrap().parse().unwrap();
    expect!(call!(SYS_clock_gettime, CLOCK_BOOTTIME, &mut now), Ok(0));
    check!(uptime > 0.0 && uptime < now[0] as f64 + 1.0);
    expect!(text("/proc/loadavg").split([' ', '/']).count(), 6);
}

fn personalities() {
    const LINUX_32: usize = 8;
    in_child(|| {
        check!(call!(SYS_personality, LINUX_32 | (UNAME26 | STICKY_TIMEOUTS) as usize).is_ok());
        in_child(|| {
            expect!(call!(SYS_personality, u32::MAX).map(|all| all & 0xff), Ok(LINUX_32));
            check!(name(4) == "i686" && name(2).starts_with("2.6."));
            let mut timeout = [0usize, 1000];
            expect!((call!(SYS_select, 0, 0, 0, 0, &mut timeout), timeout), (Ok(0), [0, 1000]));
        });
    });
}
