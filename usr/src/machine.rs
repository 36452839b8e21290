//! What only Tutti can tell a program.

use crate::call;
use crate::memory::MIB;
use tutti_abi::{Counters, Node, Scope};

/// Whether the kernel is Tutti.
pub fn is_tutti() -> bool {
    let mut names = [[0u8; 65]; 6];
    call!(libc::SYS_uname, &mut names).is_ok() && names[0].starts_with(b"Tutti\0")
}

/// Ends the program on any other kernel, saying what it would have done there.
pub fn require_tutti(harm: &str) {
    if !is_tutti() {
        crate::refuse(format_args!("this runs only on Tutti, because it {harm}"));
    }
}

/// The machine's counters.
pub fn counters() -> Counters {
    tutti_abi::counters(Scope::Machine).expect("counters")
}

/// Every node.
pub fn nodes() -> Vec<Node> {
    let mut nodes = vec![Node::default(); 64];
    let count = tutti_abi::topology(&mut nodes).expect("topology");
    nodes.truncate(count);
    nodes
}

/// The first core of each node that has any.
pub fn core_of_each_node() -> Vec<usize> {
    nodes().iter().filter(|node| node.cores > 0).map(|node| node.first_core.into()).collect()
}

/// The digest of the caller's address space, if all replicas have the same one.
pub fn agreed_digest() -> Option<u64> {
    let mut digests = [0; 64];
    let count = tutti_abi::digests(&mut digests).expect("digests");
    digests[..count].iter().all(|digest| *digest == digests[0]).then_some(digests[0])
}

/// The memory that was in use at some moment.
pub struct Baseline(u64);

impl Baseline {
    /// What the kernel's slabs and the caller's own heap may have grown by. The exact audit is the one at
    /// shutdown, so a test that relies on this one has to put much more than this at stake.
    pub const SLACK: u64 = MIB as u64;

    /// The present use.
    pub fn now() -> Self {
        Self(counters().used_bytes)
    }

    /// How much more is in use now.
    pub fn growth(&self) -> u64 {
        counters().used_bytes.saturating_sub(self.0)
    }

    /// Reports a failure unless the memory has come back.
    #[track_caller]
    pub fn check(&self) {
        self.check_within(Self::SLACK);
    }

    /// The same after work of many kinds. Something that the kernel has made for good, such as a larger table, may then
    /// lie in a new 2 MiB frame of any node's heap, and keep all of that.
    #[track_caller]
    pub fn check_roughly(&self) {
        self.check_within(Self::SLACK + (nodes().len() * (2 * MIB + MIB / 4)) as u64);
    }

    #[track_caller]
    fn check_within(&self, slack: u64) {
        let growth = self.growth();
        if growth > slack {
            crate::cases::fail(format_args!("{} KiB did not come back", growth >> 10));
        }
    }
}
