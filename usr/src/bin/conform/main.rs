//! The conformance suite: `conform PREFIX... [--echo WORD...]`.
//!
//! The `linux` cases print the same on Linux and on Tutti, so Linux says what is right. They expect standard
//! output and error to be pipes, and standard input to be at its end. The `tutti` cases cover what differs by
//! design, and want several nodes, each with cores and at least 64 MiB. The `giant` cases want a free 1 GiB
//! frame. The words after `--echo` are only printed, by `linux.loading.arguments`.
//!
//! The `paging` cases pass on both kernels too, on a machine with three or more nodes of 64 MiB, and on Linux 6.12
//! as root. `huge.MODE` passes if the kernel was booted with that mode for 2 MiB pages. The `apart` cases show that
//! threads keep out of each other's way on Tutti. The `hostile` and `retried` cases exist only there.

mod files;
mod io;
mod linux;
mod lives;
mod paging;
mod proc;
mod retried;
mod sched;
mod sockets;
mod tutti;

use tutti_usr::{cases, machine};

fn main() {
    let mut prefixes = tutti_usr::arguments();
    prefixes.truncate(prefixes.iter().position(|word| word == "--echo").unwrap_or(prefixes.len()));
    if prefixes.first().is_some_and(|word| word.as_bytes() == lives::PROBE.to_bytes()) {
        lives::probe();
    }
    let own = if machine::is_tutti() {
        [tutti::GROUPS, lives::HOSTILE_GROUPS, paging::HOSTILE_GROUPS, retried::GROUPS].concat()
    } else {
        Vec::new()
    };
    cases::run(
        &[
            files::GROUPS,
            io::GROUPS,
            linux::GROUPS,
            lives::GROUPS,
            paging::GROUPS,
            proc::GROUPS,
            sched::GROUPS,
            sockets::GROUPS,
            &own,
        ]
        .concat(),
        &prefixes,
    )
}
