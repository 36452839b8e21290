//! A folder for each process, with one for each of its threads inside.

mod areas;
mod files;
mod limits;
mod maps;
mod oom;
mod pagemap;
mod status;
mod strings;
mod task;

pub use areas::count_areas;

use crate::entry::{Entry, Numbers, Subject, link_to};
use crate::machine::mounts;
use tutti_process::Current;

pub const FILES: &[Entry] = &[
    Entry::link("self", |_| link_to(format_args!("{}", Current::get().process().id))),
    Entry::link("thread-self", |_| {
        let current = Current::get();
        link_to(format_args!("{}/task/{}", current.process().id, current.thread.id))
    }),
    Entry::folder("", &[&[Entry::folder("task", &[THREADS])], files::FILES, COMMON])
        .for_each(Numbers { list: |_, from| task::process_ids(from), select: |_, id| task::subject(id) }),
];

const THREADS: &[Entry] = &[Entry::folder("", &[files::FILES, COMMON]).for_each(Numbers {
    list: task::thread_ids,
    select: |folder, id| {
        let found = task::subject(id).filter(|found| found.process == folder.process)?;
        Some(Subject { thread: id, ..found })
    },
})];

/// What processes and threads both have.
const COMMON: &[Entry] = &[
    Entry::file("auxv", strings::auxiliary_vector).private(),
    Entry::long_file("cmdline", strings::command_line),
    Entry::setting("comm", status::name, status::rename),
    Entry::long_file("environ", strings::environment).private(),
    Entry::file("limits", limits::show),
    Entry::long_file("maps", maps::maps),
    Entry::file("mountinfo", mounts::mountinfo),
    Entry::file("mounts", mounts::mounts),
    Entry::long_file("numa_maps", maps::numa_maps),
    Entry::file("oom_score", oom::score),
    Entry::setting("oom_score_adj", oom::adjustment, oom::adjust),
    Entry::own_file("pagemap", pagemap::open).private(),
    Entry::long_file("smaps", maps::smaps),
    Entry::file("smaps_rollup", maps::smaps_rollup),
    Entry::file("stat", status::stat),
    Entry::file("statm", status::statm),
    Entry::file("status", status::status),
];
