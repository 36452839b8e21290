//! What `semop` does to the values of a set.

use linux_raw_sys::errno::ERANGE;
use tutti_memory::Errno;
use tutti_sched::Id;
use zerocopy::{FromBytes, IntoBytes};

/// The highest value.
pub const HIGHEST: i32 = 32_767;
const NO_WAIT: u16 = 0o4000;
const UNDO: u16 = 0x1000;

/// A semaphore.
#[derive(Clone, Copy, Default)]
pub struct Semaphore {
    /// Its value.
    pub value: u16,
    /// The process that last changed it.
    pub last_user: Id,
}

/// Linux's `struct sembuf`.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Operation {
    pub(super) index: u16,
    pub(super) change: i16,
    flags: u16,
}

impl Operation {
    /// Whether a call that is held up by it waits.
    pub fn waits(&self) -> bool {
        self.flags & NO_WAIT == 0
    }

    /// Whether the end of its process takes it back.
    pub fn is_undone(&self) -> bool {
        self.flags & UNDO != 0
    }
}

/// Carries out all of some operations, or none. Returns the one that would have to wait, if there is one.
pub(super) fn apply(
    semaphores: &mut [Semaphore],
    adjustments: &mut [i16],
    operations: &[Operation],
) -> Result<Option<Operation>, Errno> {
    for (done, operation) in operations.iter().enumerate() {
        let (index, change) = (usize::from(operation.index), i32::from(operation.change));
        let value = i32::from(semaphores[index].value) + change;
        let adjustment = operation.is_undone().then(|| adjustments[index].checked_sub(operation.change));
        let is_held_up = value < 0 || (change == 0 && value != 0);
        if is_held_up || value > HIGHEST || adjustment == Some(None) {
            take_back(semaphores, adjustments, &operations[..done]);
            return if is_held_up { Ok(Some(*operation)) } else { Err(ERANGE) };
        }
        semaphores[index].value = value as u16;
        if let Some(adjustment) = adjustment.flatten() {
            adjustments[index] = adjustment;
        }
    }
    Ok(None)
}

fn take_back(semaphores: &mut [Semaphore], adjustments: &mut [i16], operations: &[Operation]) {
    for operation in operations.iter().rev() {
        let index = usize::from(operation.index);
        semaphores[index].value = (semaphores[index].value as i16 - operation.change) as u16;
        if operation.is_undone() {
            adjustments[index] += operation.change;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;

    /// The index of what held the operations up, the values, and the adjustments.
    fn outcome(
        values: [u16; 2],
        operations: &[(u16, i16, u16)],
    ) -> (Result<Option<u16>, Errno>, [u16; 2], [i16; 2]) {
        let (mut set, mut adjustments) =
            (values.map(|value| Semaphore { value, ..Default::default() }), [0; 2]);
        let operations: Vec<_> =
            operations.iter().map(|&(index, change, flags)| Operation { index, change, flags }).collect();
        let result = apply(&mut set, &mut adjustments, &operations);
        (
            result.map(|held| held.map(|operation| operation.index)),
            set.map(|semaphore| semaphore.value),
            adjustments,
        )
    }

    #[test]
    fn each_operation_sees_those_before_it() {
        assert_eq!(outcome([1, 0], &[(0, -1, UNDO), (0, 0, 0), (1, 5, 0)]), (Ok(None), [0, 5], [1, 0]));
    }

    #[test]
    fn all_happen_or_none() {
        assert_eq!(outcome([1, 0], &[(0, 2, UNDO), (1, -1, 0)]), (Ok(Some(1)), [1, 0], [0, 0]));
        assert_eq!(outcome([1, 1], &[(0, -1, UNDO), (1, 0, 0)]), (Ok(Some(1)), [1, 1], [0, 0]));
        assert_eq!(outcome([1, 1], &[(0, -1, 0), (1, i16::MAX, 0)]), (Err(ERANGE), [1, 1], [0, 0]));
    }
}
