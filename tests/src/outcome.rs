//! What came of a run, and the assertions that most tests make about it.

use serde_json::Value;

/// A finished call of `run.py`.
pub struct Outcome {
    /// Its exit status.
    pub status: i32,
    /// What the program wrote to standard output.
    pub stdout: Vec<u8>,
    /// Standard error: progress, the kernel's log, and the program's standard error.
    pub log: String,
    pub(crate) summary: Option<Value>,
}

impl Outcome {
    /// Standard output as text.
    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).expect("standard output is not UTF-8")
    }

    /// What `--summary` wrote.
    #[track_caller]
    pub fn summary(&self) -> &Value {
        self.summary.as_ref().expect("the run gave no summary")
    }

    /// Asserts the exit status.
    #[track_caller]
    pub fn assert_status(&self, status: i32) -> &Self {
        assert_eq!(self.status, status, "wrong exit status");
        self
    }

    /// Asserts that the log holds `text`.
    #[track_caller]
    pub fn assert_log(&self, text: &str) -> &Self {
        assert!(self.log.contains(text), "the log does not say {text:?}");
        self
    }

    /// Asserts that the guest ended with status 0, with its replicas in agreement and no frame lost.
    #[track_caller]
    pub fn assert_clean(&self) -> &Self {
        let summary = self.assert_status(0).summary();
        assert_eq!(summary["exit_status"], 0);
        assert_eq!(summary["replicas_agree"], true);
        assert_eq!(summary["leaked_frames"], 0);
        self
    }

    /// Asserts that the run was refused as wrong usage, with one error line, the last, that holds `cause`.
    #[track_caller]
    pub fn assert_refused(&self, cause: &str) -> &Self {
        self.assert_status(2);
        let last = self.log.lines().last().unwrap_or_default();
        assert!(last.starts_with("run.py: error: ") && last.contains(cause), "{last:?} lacks {cause:?}");
        assert_eq!(self.log.matches("error: ").count(), 1, "more than one error");
        assert!(self.stdout.is_empty(), "standard output is not empty");
        self
    }
}
