//! Every call that the kernel has, by subject: how often to make it, and with what kinds of argument.

mod files;
mod ipc;
pub mod lives;
mod memory;
mod scheduling;
pub mod signals;
mod sockets;
mod streams;
mod watching;

use crate::arguments::Source;
use crate::kinds::{Kind, Pool};

/// A weight of up to [`HEAVIEST`], the calls that take these arguments, and the arguments. Calls that are slow, or that
/// undo the work of others, are light.
pub type Call = (u8, &'static [i64], &'static [Kind]);
pub type Subject = &'static [Call];

const HEAVIEST: u8 = 32;

/// A batch keeps mostly to two of these, so that its calls build on each other.
pub const SUBJECTS: &[Subject] = &[
    files::NAMES,
    files::CONTENTS,
    ipc::CALLS,
    lives::CALLS,
    memory::CALLS,
    scheduling::CALLS,
    signals::CALLS,
    sockets::CALLS,
    streams::CALLS,
    watching::CALLS,
];

pub fn is_known(number: i64) -> bool {
    SUBJECTS.iter().copied().chain([lives::RECKLESS]).flatten().any(|call| call.1.contains(&number))
}

pub fn choose(subject: Subject, source: &mut Source) -> Call {
    loop {
        let call = source.pick(subject);
        if source.random.u8(..HEAVIEST) < call.0 {
            return call;
        }
    }
}

/// A call that makes something for this pool.
pub fn maker_for(pool: Pool, source: &mut Source) -> Call {
    let is_for_pool = |kind: &Kind| matches!(kind, Kind::Gives(made) | Kind::Fills(made) if *made == pool);
    let makers = SUBJECTS.iter().copied().flatten().filter(|call| call.2.iter().any(is_for_pool));
    *makers.max_by_key(|call| source.random.u32(..u32::from(call.0) << 8)).expect("each pool has a maker")
}
