//! How late a thread allows its sleeps to end. They always end as soon as they can, so this is only recorded.

/// In nanoseconds.
#[derive(Clone, Copy)]
pub struct TimerSlack {
    present: u64,
    /// What the thread began with.
    first: u64,
}

impl Default for TimerSlack {
    fn default() -> Self {
        Self { present: 50_000, first: 50_000 }
    }
}

impl TimerSlack {
    /// Its value.
    pub fn get(self) -> u64 {
        self.present
    }

    /// Changes it. 0 stands for what the thread began with.
    pub fn set(&mut self, nanoseconds: u64) {
        self.present = if nanoseconds == 0 { self.first } else { nanoseconds };
    }

    pub(crate) fn inherited(self) -> Self {
        Self { first: self.present, ..self }
    }
}
