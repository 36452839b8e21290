//! Who is making the call. Processes are a layer above, which names a function that knows.

use crate::credentials::Credentials;
use spin::Once;
use tutti_memory::rcu::Guard;

/// The running thread.
pub struct Caller<'g> {
    /// Its process's id.
    pub process: u32,
    /// Its own.
    pub thread: u32,
    /// Who it acts as.
    pub credentials: &'g Credentials,
}

type Identifier = for<'g> fn(&'g Guard) -> Option<Caller<'g>>;
static IDENTIFY: Once<Identifier> = Once::new();

/// Names the function that identifies the running thread, if there is one.
pub fn set_identifier(identify: Identifier) {
    IDENTIFY.call_once(|| identify);
}

pub fn caller(guard: &Guard) -> Option<Caller<'_>> {
    IDENTIFY.get()?(guard)
}
