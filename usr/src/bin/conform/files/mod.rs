//! Files and folders. The `files` cases pass on Linux's tmpfs too. The `storage` cases are for Tutti's `--poison`
//! build on a small machine.

mod aio;
mod contents;
mod locks;
mod mappings;
mod model;
mod names;
mod owners;
mod privileged;
mod races;
mod scratch;
mod shortage;
mod watching;

use tutti_usr::cases::Group;

pub const GROUPS: &[Group] = &[
    ("files.names", names::CASES),
    ("files.contents", contents::CASES),
    ("files.mappings", mappings::CASES),
    ("files.locks", locks::CASES),
    ("files.aio", aio::CASES),
    ("files.watching", watching::CASES),
    ("files.owners", owners::CASES),
    ("files.races", races::CASES),
    ("files.model", model::CASES),
    ("privileged.files", privileged::CASES),
    ("storage", shortage::CASES),
];
