//! How likely a process is to be killed when memory runs out.

use super::task::Task;
use crate::entry::{Result, Subject, parse};
use core::sync::atomic::Ordering::Relaxed;
use linux_raw_sys::errno::{EACCES, EINVAL};
use linux_raw_sys::general::CAP_SYS_RESOURCE;
use tutti_arch::machine;
use tutti_memory::fallible::Text;
use tutti_process::Current;

/// Its share of memory in thousandths, plus its adjustment, scaled from -1000..2000 to 0..2000.
pub fn score(subject: Subject, out: &mut Text) -> Result {
    let task = Task::find(subject)?;
    let adjustment = i64::from(task.process.oom_adjustment.load(Relaxed));
    let Some(memory) = task.memory().filter(|_| adjustment > -1000) else { return out.push(b"0\n") };
    let share = (memory.resident_bytes() / (machine::memory_bytes() / 1000)) as i64;
    writeln!(out, "{}", (1000 + share + adjustment) * 2 / 3)
}

pub fn adjustment(subject: Subject, out: &mut Text) -> Result {
    writeln!(out, "{}", Task::find(subject)?.process.oom_adjustment.load(Relaxed))
}

/// Only root may protect a process more than all start out.
pub fn adjust(subject: Subject, text: &[u8]) -> Result {
    let (new, task) = (parse::<i32>(text)?, Task::find(subject)?);
    if !(-1000..=1000).contains(&new) {
        return Err(EINVAL);
    }
    if new < task.process.oom_adjustment.load(Relaxed).min(0) && !Current::get().owner().has(CAP_SYS_RESOURCE)
    {
        return Err(EACCES);
    }
    task.process.oom_adjustment.store(new, Relaxed);
    Ok(())
}
