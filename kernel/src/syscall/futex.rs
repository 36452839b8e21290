//! Decodes the futex call.

use super::{Arguments, Reply, Stop, ensure, fail, time};
use crate::arch::{clock, probe};
use crate::process::Task;
use crate::sched::{Leave, futex};
use linux_raw_sys::errno::*;
use linux_raw_sys::general::*;
use tutti_vm::{Access, layout::USER};

fn word(address: u64) -> Result<u64, Stop> {
    ensure(address.is_multiple_of(4), EINVAL)?;
    ensure(address < USER.end, EFAULT).map(|()| address)
}

/// Linux wakes one thread even when it is asked for none.
fn at_least_one(count: u64) -> usize {
    (count as i32).max(1) as usize
}

pub fn futex(task: &Task, &[address, operation, value, fourth, other, last]: &Arguments) -> Reply {
    let realtime = operation as u32 & FUTEX_CLOCK_REALTIME != 0;
    let operation = operation as u32 & !(FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME);
    ensure(!realtime || operation == FUTEX_WAIT_BITSET, ENOSYS)?;
    let bits =
        if [FUTEX_WAIT_BITSET, FUTEX_WAKE_BITSET].contains(&operation) { last as u32 } else { u32::MAX };
    ensure(bits != 0, EINVAL)?;
    match operation {
        FUTEX_WAIT | FUTEX_WAIT_BITSET => {
            let deadline =
                (fourth != 0).then(|| time::read_timespec(task, fourth)).transpose()?.map(|time| {
                    match operation {
                        FUTEX_WAIT => clock::now().saturating_add(time),
                        _ if realtime => time.saturating_sub(clock::clock().epoch),
                        _ => time,
                    }
                });
            ensure(futex::wait(task, word(address)?, value as u32, bits)?, EAGAIN)?;
            Err(Stop::Leave(Leave::Block(deadline)))
        }
        FUTEX_WAKE | FUTEX_WAKE_BITSET => {
            Ok(task.process.futexes.wake(word(address)?, bits, at_least_one(value)) as u64)
        }
        FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => {
            let count = |count: u64| usize::try_from(count as i32).map_err(|_| EINVAL);
            let (counts, expected) =
                ([count(value)?, count(fourth)?], (operation == FUTEX_CMP_REQUEUE).then_some(last as u32));
            // Nothing is mapped at 0, and a waiter cannot be filed there.
            ensure(other != 0, EFAULT)?;
            Ok(futex::requeue(task, [word(address)?, word(other)?], counts, expected)?.ok_or(EAGAIN)? as u64)
        }
        FUTEX_WAKE_OP => {
            let (address, other) = (word(address)?, word(other)?);
            let also = operate(task, other, last as u32)?;
            let wake = |address, count| task.process.futexes.wake(address, bits, at_least_one(count)) as u64;
            Ok(wake(address, value) + if also { wake(other, fourth) } else { 0 })
        }
        FUTEX_LOCK_PI
        | FUTEX_LOCK_PI2
        | FUTEX_TRYLOCK_PI
        | FUTEX_UNLOCK_PI
        | FUTEX_WAIT_REQUEUE_PI
        | FUTEX_CMP_REQUEUE_PI => Err(Stop::Unsupported),
        _ => fail(ENOSYS),
    }
}

/// Carries out the change that `FUTEX_WAKE_OP` encodes, and returns the result of its comparison.
fn operate(task: &Task, address: u64, encoded: u32) -> Result<bool, Stop> {
    let (operand, compared) = ((encoded << 8) as i32 >> 20, (encoded << 20) as i32 >> 20);
    let operand =
        if encoded >> 28 & FUTEX_OP_OPARG_SHIFT != 0 { 1 << (operand & 31) } else { operand as u32 };
    let change: fn(u32, u32) -> u32 = match encoded >> 28 & 7 {
        FUTEX_OP_SET => |_, operand| operand,
        FUTEX_OP_ADD => u32::wrapping_add,
        FUTEX_OP_OR => |old, operand| old | operand,
        FUTEX_OP_ANDN => |old, operand| old & !operand,
        FUTEX_OP_XOR => |old, operand| old ^ operand,
        _ => return fail(ENOSYS),
    };
    // A lost race goes round like a fault does, which lets a thread that is killed meanwhile stop.
    let old = task.access(address, Access::Write, || {
        probe::load_u32(address)
            .filter(|&old| probe::exchange_u32(address, old, change(old, operand)) == Some(old))
    })? as i32;
    Ok(match encoded >> 24 & 15 {
        FUTEX_OP_CMP_EQ => old == compared,
        FUTEX_OP_CMP_NE => old != compared,
        FUTEX_OP_CMP_LT => old < compared,
        FUTEX_OP_CMP_LE => old <= compared,
        FUTEX_OP_CMP_GT => old > compared,
        FUTEX_OP_CMP_GE => old >= compared,
        _ => return fail(ENOSYS),
    })
}
