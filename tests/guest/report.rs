//! Named cases within one test, so that a failure does not hide the cases after it.

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Past this many, the cause is a shared one, and each further case would only wait out its time.
const MOST_FAILURES: usize = 6;

#[derive(Default)]
pub struct Report {
    passed: usize,
    failed: Vec<String>,
}

impl Report {
    pub fn case(&mut self, name: &str, check: impl FnOnce()) {
        let verdict = if self.failed.len() >= MOST_FAILURES {
            "NOT RUN"
        } else if catch_unwind(AssertUnwindSafe(check)).is_ok() {
            "ok"
        } else {
            "FAILED"
        };
        // The test runner would hide `eprintln!`.
        std::io::stderr().write_all(format!("  case {name} ... {verdict}\n").as_bytes()).unwrap();
        match verdict {
            "ok" => self.passed += 1,
            _ => self.failed.push(name.into()),
        }
    }

    #[track_caller]
    pub fn assert_passed(self, count: usize) {
        assert!(self.failed.is_empty(), "failed or not run: {}", self.failed.join(", "));
        assert_eq!(self.passed, count, "the number of cases that ran");
    }
}
