// SPDX-License-Identifier: GPL-2.0

//! A line on standard error that tells how much has been copied.

use crate::common::text::human_size;
use std::io::{stderr, IsTerminal, Write};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(500);

/// The default shows nothing.
#[derive(Default)]
pub struct Progress {
    /// When the line is next due, if it is shown at all.
    due: Option<Instant>,
    done: u64,
    total: u64,
    /// Whether the cursor stands at the end of our line.
    in_line: bool,
}

impl Progress {
    pub fn shown() -> Self {
        Self {
            due: Some(Instant::now()),
            ..Self::default()
        }
    }

    pub fn start(&mut self, total: u64) {
        (self.done, self.total) = (0, total);
    }

    pub fn add(&mut self, bytes: u64) {
        // A duplicate mirror reads embedded files a second time.
        let done = (self.done + bytes).min(self.total);
        let Some(due) = self.due.filter(|_| done > self.done) else {
            return;
        };
        self.done = done;
        let now = Instant::now();
        if now >= due || done == self.total {
            self.due = Some(now + INTERVAL);
            self.in_line = stderr().is_terminal();
            let percent = done * 100 / self.total;
            let line = format!("{percent:3}% of {} copied", human_size(self.total));
            let _ = match self.in_line {
                true => write!(stderr(), "\r{line}"),
                false => writeln!(stderr(), "{line}"),
            };
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.in_line {
            let _ = writeln!(stderr());
        }
    }
}
