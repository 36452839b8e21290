//! What can go wrong.

use core::{error::Error, fmt};
use tutti_base::{MAX_NODES, NodeId};

/// No pool that the request may use has such a frame. Other cores' caches may still hold some.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfFrames;

/// Why [`Frames::new`](crate::Frames::new) refused its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BuildError {
    /// The number of nodes is 0 or above [`MAX_NODES`].
    NodeCount(usize),
    /// A region cannot be used.
    Region {
        /// Where the region starts.
        start: u64,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// A node was given too little memory for its metadata.
    Metadata {
        /// The node.
        node: NodeId,
        /// The bytes that it needs.
        needed: usize,
    },
}

/// A broken invariant, found by [`Frames::validate`](crate::Frames::validate).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corruption {
    pub(crate) node: NodeId,
    pub(crate) address: Option<u64>,
    pub(crate) problem: &'static str,
}

impl fmt::Display for OutOfFrames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("out of physical memory")
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NodeCount(nodes) => write!(f, "{nodes} nodes, but 1 to {MAX_NODES} are supported"),
            Self::Region { start, problem } => write!(f, "the memory region at {start:#x} {problem}"),
            Self::Metadata { node, needed } => {
                write!(f, "node {node} needs {needed} bytes of frame metadata")
            }
        }
    }
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "frame metadata of node {}: {}", self.node, self.problem)?;
        self.address.map_or(Ok(()), |address| write!(f, " near {address:#x}"))
    }
}

impl Error for OutOfFrames {}
impl Error for BuildError {}
impl Error for Corruption {}

/// Stops on a free that broke the contract of `from_raw`: going on would give one frame two owners.
#[cold]
#[inline(never)]
pub(crate) fn bad_free(address: u64, problem: &str) -> ! {
    panic!("physical memory near {address:#x} was freed, but {problem}")
}
