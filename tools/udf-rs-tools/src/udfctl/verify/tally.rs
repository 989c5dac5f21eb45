// SPDX-License-Identifier: GPL-2.0

//! What `udfctl verify` has found, and how it says so.

use crate::common::progress::Progress;
use crate::common::text::{escape, escape_controls, human_size};
use crate::udfctl::files::Found;
use anyhow::{anyhow, bail, Error, Result};
use serde_json::{json, Value};
use std::io::{stdout, Write};
use udf_core::common::stat::Kind;

/// What reading a file has shown.
pub enum Verdict {
    Verified,
    /// It has no checksum, or has been written since it got one.
    Unchecked,
    /// It does not match its checksum and has its old time, but it may have been written.
    InDoubt,
    Wrong,
    Unreadable(Error),
}

impl Verdict {
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Wrong | Self::Unreadable(_))
    }
}

#[derive(Clone, Copy)]
pub enum Fault {
    Wrong,
    Unreadable,
    /// It is not as in the folder.
    Different,
    /// The volume lacks it.
    Missing,
    /// The folder lacks it.
    Extra,
}

impl Fault {
    fn name(self) -> &'static str {
        match self {
            Self::Wrong => "wrong",
            Self::Unreadable => "unreadable",
            Self::Different => "different",
            Self::Missing => "missing",
            Self::Extra => "extra",
        }
    }
}

#[derive(Default)]
pub struct Tally {
    pub progress: Progress,
    is_json: bool,
    is_quiet: bool,
    files: u64,
    bytes: u64,
    verified: u64,
    unchecked: u64,
    in_doubt: Vec<String>,
    faults: Vec<Value>,
}

fn shown(path: &[u8]) -> String {
    format!("/{}", escape(path))
}

fn counted(count: u64, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}

impl Tally {
    pub fn new(progress: Progress, is_json: bool, is_quiet: bool) -> Self {
        Self {
            progress,
            is_json,
            is_quiet,
            ..Self::default()
        }
    }

    /// Takes the verdict on one name.
    pub fn count(&mut self, found: &Found, verdict: &Verdict) {
        let regular = u64::from(found.stat.kind == Kind::Regular);
        self.files += regular;
        self.bytes = self.bytes.saturating_add(regular * found.stat.size);
        let path = Some(&found.path[..]);
        match verdict {
            Verdict::Verified => self.verified += 1,
            Verdict::Unchecked => self.unchecked += regular,
            Verdict::InDoubt => {
                self.unchecked += 1;
                let path = shown(&found.path);
                if !self.is_quiet {
                    let why = "it is not as it was recorded, but it may have been written since";
                    self.say(&format!("note: {path}: {why}"));
                }
                self.in_doubt.push(path);
            }
            Verdict::Wrong => {
                let why = anyhow!("its content does not match its checksum");
                self.fault(path, Fault::Wrong, &why);
            }
            Verdict::Unreadable(why) => self.fault(path, Fault::Unreadable, why),
        }
    }

    /// A fault of the file at `path`, or else of the volume.
    pub fn fault(&mut self, path: Option<&[u8]>, fault: Fault, why: &Error) {
        self.fault_at(path.map(shown), fault, why);
    }

    /// [`Self::fault`], for a path that is fit to be shown.
    pub fn fault_at(&mut self, path: Option<String>, fault: Fault, why: &Error) {
        let (kind, message) = (fault.name(), escape_controls(&format!("{why:#}")));
        let place = path.as_deref().unwrap_or("the volume");
        self.say(&format!("{kind}: {place}: {message}"));
        let fault = json!({ "path": path, "kind": kind, "message": message });
        self.faults.push(fault);
    }

    fn say(&mut self, line: &str) {
        if !self.is_json {
            self.progress.end_line();
            // The status tells of the faults even if nobody reads this.
            let _ = writeln!(stdout(), "{line}");
        }
    }

    pub fn has_faults(&self) -> bool {
        !self.faults.is_empty()
    }

    /// Prints the sums, and fails if there was a fault.
    pub fn finish(mut self) -> Result<()> {
        let faults = counted(self.faults.len() as u64, "fault", "faults");
        if self.is_json {
            let report = json!({
                "status": u8::from(self.has_faults()),
                "files": self.files,
                "bytes": self.bytes,
                "verified": self.verified,
                "no_checksum": self.unchecked,
                "in_doubt": self.in_doubt,
                "faults": self.faults,
            });
            writeln!(stdout(), "{report:#}")?;
        } else if !self.is_quiet {
            self.say(&format!(
                "{} ({}): {} verified, {} no checksum, {faults}",
                counted(self.files, "file", "files"),
                human_size(self.bytes),
                self.verified,
                counted(self.unchecked, "has", "have"),
            ));
        }
        if self.has_faults() {
            bail!("the volume has {faults}");
        }
        Ok(())
    }
}
