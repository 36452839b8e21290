//! The calls on sockets.

mod arguments;
pub mod connections;
mod control;
pub mod receive;
pub mod send;

use tutti_memory::rcu;
use tutti_net::{Caller, Credentials};
use tutti_process::Current;

/// Tells the sockets who is calling.
pub fn identify() -> Caller {
    let (current, guard) = (Current::get(), rcu::read());
    let (pid, ids) = (current.process().id, current.credentials(&guard));
    Caller {
        real: Credentials { pid, uid: ids.user.real, gid: ids.group.real },
        effective: Credentials { pid, uid: ids.user.effective, gid: ids.group.effective },
        capabilities: ids.capabilities,
    }
}
