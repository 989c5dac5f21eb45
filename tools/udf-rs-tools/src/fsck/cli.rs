// SPDX-License-Identifier: GPL-2.0

//! The command line of `fsck.udf_rs`.

use super::growing::Growing;
use super::iso::Format;
use super::volume::Volume;
use super::{check_session, iso, repair, secure, Finding, Report};
use crate::common::device::{self, Access};
use crate::common::text::escape_path;
use crate::secure::keys::KeySource;
use anyhow::{Context, Result};
use clap::Parser;
use serde_json::{json, Value};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

/// The exit codes of fsck(8). They add up.
#[allow(missing_docs)]
pub mod status {
    pub const CLEAN: u8 = 0;
    pub const CORRECTED: u8 = 1;
    pub const UNCORRECTED: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

/// Check and repair a UDF volume
///
/// Checks the volume structures, every file and the free space, and repairs them. Files that
/// have lost their names go to /lost+found. ISO 9660 volumes are checked and never changed.
/// Without -n, -p or -y it asks before it repairs, and only checks if there is no terminal.
#[derive(Parser)]
#[command(
    name = "fsck.udf_rs",
    bin_name = "fsck.udf_rs",
    version,
    args_override_self = true
)]
#[command(
    after_long_help = "The exit status is the sum of: 1, errors were corrected; \
    4, errors are left; 8, the check or the repair failed; 16, wrong usage."
)]
pub struct Options {
    /// Check only, and write nothing
    #[arg(short = 'n', group = "mode")]
    no: bool,
    /// Repair unattended if that changes no name and no content; skip a closed volume
    #[arg(short = 'p', visible_short_alias = 'a', group = "mode")]
    preen: bool,
    /// Repair everything without asking
    #[arg(short = 'y', group = "mode")]
    yes: bool,
    /// With -p, check a closed volume too
    #[arg(short = 'f')]
    force: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    /// Check the session that starts at this 2048-byte sector, not the last
    #[arg(long, value_name = "SECTOR")]
    session_start: Option<u32>,
    /// The image file or block device
    #[arg(value_hint = clap::ValueHint::FilePath)]
    device: PathBuf,
    #[command(flatten)]
    key: KeySource,
}

/// What a run came to.
#[derive(Default)]
struct Verdict {
    found: Report,
    /// The check after a repair.
    left: Option<Report>,
    /// Whether `found` has been printed.
    shown: bool,
    skipped: bool,
    advice: Option<&'static str>,
    error: Option<anyhow::Error>,
}

impl Options {
    /// Checks or repairs the volume, prints the result and returns the exit status.
    pub fn run(&self) -> u8 {
        let mut verdict = Verdict::default();
        verdict.error = self.examine(&mut verdict).err();
        // The exit status holds even if nobody reads the output.
        let _ = match self.json {
            true => writeln!(io::stdout(), "{:#}", self.to_json(&verdict)),
            false => self.print(&verdict),
        };
        if let Some(error) = &verdict.error {
            crate::common::cli::report("fsck.udf_rs", error);
        }
        verdict.status()
    }

    fn examine(&self, verdict: &mut Verdict) -> Result<()> {
        let (path, name) = (&self.device, || escape_path(&self.device));
        let start = self.session_start.map(|sector| u64::from(sector) * 2048);
        let image = device::open_image(path, Access::Read)?;
        let image = &*image;
        let format = Format::of(image, start);
        let _key = secure::unlock_partition(image, start, &self.key)?;
        if let Some(report) = secure::check_locked(image, start) {
            verdict.found = report;
            return Ok(());
        }
        if format != Format::Iso9660 {
            if self.preen && !self.force {
                let (volume, report) = Volume::open(image, start).with_context(name)?;
                verdict.skipped = report.is_clean() && !volume.is_open();
                if verdict.skipped {
                    return Ok(());
                }
            }
            verdict.found = check_session(image, start).with_context(name)?;
        }
        let repairable = !verdict.found.is_clean();
        let mut iso_report = Report::default();
        if format != Format::Udf {
            iso_report = iso::check(path, self.session_start).with_context(name)?;
            verdict.found.absorb(&iso_report);
        }
        if !repairable && !verdict.found.is_clean() && !self.no {
            verdict.advice = Some("ISO 9660 is not repaired: copy the files with udfctl extract");
        }
        let security = || secure::check_path(path, start, &self.key).with_context(name);
        verdict.found.absorb(&security()?);
        if repairable && self.consents(verdict)? {
            let image = Growing::new(device::open(path, Access::Exclusive)?)?;
            let mut outcome = repair(&image, start).with_context(name)?;
            outcome.after.absorb(&iso_report);
            outcome.after.absorb(&security()?);
            verdict.left = Some(outcome.after);
            if let Some(error) = outcome.error {
                verdict.advice = Some("udfctl extract can copy the files out");
                return Err(error).context("the repair stopped").with_context(name);
            }
        } else if repairable && device::is_in_use(path) {
            verdict.advice = Some("it is mounted, so these findings may be passing states");
        }
        Ok(())
    }

    fn consents(&self, verdict: &mut Verdict) -> Result<bool> {
        if self.yes || self.preen && verdict.found.is_safe_to_repair() {
            return Ok(true);
        }
        if self.no || self.preen || self.json || !io::stdin().is_terminal() {
            verdict.advice = (!self.no).then_some("run fsck.udf_rs -y to repair it");
            return Ok(false);
        }
        write!(io::stdout(), "{}Repair the volume? [y/N] ", verdict.found)?;
        io::stdout().flush()?;
        verdict.shown = true;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        Ok(matches!(answer.trim(), "y" | "Y" | "yes"))
    }

    fn print(&self, verdict: &Verdict) -> io::Result<()> {
        let (mut out, name) = (io::stdout().lock(), escape_path(&self.device));
        if verdict.skipped {
            return writeln!(out, "{name}: closed, not checked (-f checks it anyway)");
        } else if verdict.error.is_some() && verdict.found.totals.is_empty() {
            return Ok(());
        } else if !verdict.shown {
            write!(out, "{}", verdict.found)?;
        }
        for finding in verdict.left.iter().flat_map(Report::faults) {
            writeln!(out, "not repaired: {finding}")?;
        }
        let last = verdict.last();
        let state = match (last.is_clean(), verdict.left.is_some()) {
            (true, false) => "clean".into(),
            (true, true) => "repaired".into(),
            (false, _) => format!("errors left: {}", last.fault_count()),
        };
        let (files, directories) = (last.files, last.directories);
        writeln!(
            out,
            "{name}: {state}; files: {files}, directories: {directories}"
        )?;
        verdict
            .advice
            .map_or(Ok(()), |advice| writeln!(out, "{name}: {advice}"))
    }

    fn to_json(&self, verdict: &Verdict) -> Value {
        let last = verdict.last();
        json!({
            "device": escape_path(&self.device),
            "status": verdict.status(),
            "skipped": verdict.skipped,
            "files": last.files,
            "directories": last.directories,
            "errors": verdict.found.fault_count(),
            "findings": verdict.found.findings.iter().map(finding_json).collect::<Vec<_>>(),
            "remaining": last.faults().map(finding_json).collect::<Vec<_>>(),
            "failure": verdict.error.as_ref().map(|error| format!("{error:#}")),
        })
    }
}

impl Verdict {
    fn last(&self) -> &Report {
        self.left.as_ref().unwrap_or(&self.found)
    }

    fn status(&self) -> u8 {
        let failed = self.error.as_ref().map_or(0, |_| status::FAILED);
        failed
            | match (self.last().is_clean(), self.left.is_some()) {
                (true, false) => status::CLEAN,
                (true, true) => status::CORRECTED,
                (false, _) => status::UNCORRECTED,
            }
    }
}

fn finding_json(finding: &Finding) -> Value {
    let place = &finding.place;
    json!({
        "kind": finding.kind.name(),
        "severity": finding.severity.name(),
        "path": place.path,
        "partition": place.block.map(|at| at.partition.0),
        "block": place.block.map(|at| at.block.0),
        "sector": place.sector,
        "message": finding.message,
        "clause": finding.clause,
    })
}
