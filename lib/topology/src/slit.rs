//! The SLIT: a matrix of distances, indexed by proximity domain.

use crate::Fault;
use crate::table::{self, field};

const MATRIX: usize = 44;
/// A node's distance from itself.
pub const LOCAL: u8 = 10;
/// The distance between two nodes when the firmware does not say.
pub const REMOTE: u8 = 20;

/// The distance from one of `domains` to another. Other rows are not checked: firmware pads the matrix
/// with domains that do not exist.
pub fn distances(
    bytes: &[u8],
    domains: impl Iterator<Item = u32> + Clone,
) -> Result<impl Fn(u32, u32) -> u8, Fault> {
    let bytes = table::checked(bytes, b"SLIT", MATRIX)?;
    let side = field(bytes, 36, 8) as usize;
    let matrix =
        side.checked_mul(side).and_then(|cells| bytes[MATRIX..].get(..cells)).ok_or(Fault::Length)?;
    if domains.clone().any(|domain| domain as usize >= side) {
        return Err(Fault::Content("has no row for some of the SRAT's domains"));
    }
    let distance = move |from: u32, to: u32| matrix[from as usize * side + to as usize];
    let possible =
        |from, to| if from == to { distance(from, to) == LOCAL } else { distance(from, to) > LOCAL };
    if domains.clone().all(|from| domains.clone().all(|to| possible(from, to))) {
        Ok(distance)
    } else {
        Err(Fault::Content("does not have 10 on its diagonal and more elsewhere"))
    }
}
