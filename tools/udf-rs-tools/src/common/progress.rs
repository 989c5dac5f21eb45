// SPDX-License-Identifier: GPL-2.0

//! A line on standard error that tells how far a long job has come.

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
    /// What has been done to the bytes.
    verb: &'static str,
    /// Whether the job shows its end. One that may be slow does so only if it has been.
    shows_end: bool,
    /// Whether the cursor stands at the end of our line.
    in_line: bool,
    /// The last percentage that was shown.
    shown: Option<u128>,
    /// Whether copying is only being tried.
    is_trial: bool,
}

impl Progress {
    pub fn shown() -> Self {
        Self {
            due: Some(Instant::now()),
            ..Self::default()
        }
    }

    /// Starts the copying of `total` bytes.
    pub fn start(&mut self, total: u64) {
        if self.is_trial {
            self.start_slow(total, "checked");
        } else {
            self.start_as(total, "copied");
        }
    }

    /// Starts a job that does `verb` to `total` bytes.
    pub fn start_as(&mut self, total: u64, verb: &'static str) {
        self.end_line();
        (self.done, self.total, self.shown) = (0, total, None);
        (self.verb, self.shows_end) = (verb, true);
    }

    /// Runs `work`, whose copying only checks that the bytes can be read.
    pub fn as_trial<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.is_trial = true;
        let result = work(self);
        self.is_trial = false;
        result
    }

    /// Names a step whose length is not known.
    pub fn say(&mut self, step: &str) {
        self.end_line();
        if self.due.is_some() {
            let _ = writeln!(stderr(), "{step}");
        }
    }

    /// Starts a job that is shown only if it takes a while.
    pub fn start_slow(&mut self, total: u64, verb: &'static str) {
        self.start_as(total, verb);
        self.shows_end = false;
        self.due = self.due.map(|_| Instant::now() + INTERVAL);
    }

    /// Makes way for other output.
    pub fn end_line(&mut self) {
        if std::mem::take(&mut self.in_line) {
            let _ = writeln!(stderr());
        }
    }

    pub fn add(&mut self, bytes: u64) {
        // A duplicate mirror reads embedded files a second time.
        let done = (self.done + bytes).min(self.total);
        let Some(due) = self.due.filter(|_| done > self.done) else {
            return;
        };
        self.done = done;
        let now = Instant::now();
        if now >= due || done == self.total && self.shows_end {
            self.shows_end = true;
            self.due = Some(now + INTERVAL);
            let percent = u128::from(done) * 100 / u128::from(self.total);
            if self.shown.replace(percent) == Some(percent) {
                return;
            }
            self.in_line = stderr().is_terminal();
            let line = format!("{percent:3}% of {} {}", human_size(self.total), self.verb);
            let _ = if self.in_line {
                write!(stderr(), "\r{line}")
            } else {
                writeln!(stderr(), "{line}")
            };
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.end_line();
    }
}
