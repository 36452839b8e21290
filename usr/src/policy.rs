//! Memory policies, with masks for up to 64 nodes.

use crate::call;
use crate::sys::Answer;
use libc::*;

/// For `get_mempolicy`: return a node in place of the mode.
pub const F_NODE: i32 = 1;
/// For `get_mempolicy`: ask about an address, not the thread.
pub const F_ADDR: i32 = 2;
/// For `get_mempolicy`: return the nodes that may be used.
pub const F_MEMS_ALLOWED: i32 = 4;

// Linux drops the last bit of the count that it is given.
const BITS: usize = 65;

/// `set_mempolicy`.
pub fn set(mode: i32, nodes: u64) -> Answer {
    call!(SYS_set_mempolicy, mode, &nodes, BITS)
}

/// `mbind`.
pub fn bind(address: usize, bytes: usize, mode: i32, nodes: u64) -> Answer {
    call!(SYS_mbind, address, bytes, mode, &nodes, BITS, 0)
}

/// `get_mempolicy`: the mode and the nodes.
pub fn get(address: usize, flags: i32) -> Result<(i32, u64), i32> {
    let (mut mode, mut nodes) = (-1, [u64::MAX; 16]);
    call!(SYS_get_mempolicy, &mut mode, &mut nodes, 1024, address, flags).map(|_| (mode, nodes[0]))
}

/// The node whose memory is at an address.
pub fn node_of(address: usize) -> Result<u32, i32> {
    get(address, F_NODE | F_ADDR).map(|(node, _)| node as u32)
}
