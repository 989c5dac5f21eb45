// SPDX-License-Identifier: GPL-2.0

//! The command line of `fsck.udf_rs`.

use super::repair::{repair_watched, Outcome};
use super::undo::{self, Recorder};
use super::{iso, reseal, secure, Finding, Kind, Report};
use crate::common::device::{self, Access};
use crate::common::foreign::Foreign;
use crate::common::growing::Growing;
use crate::common::partitions::Choice;
use crate::common::text::escape_path;
use crate::reader::mark::Mark;
use crate::reader::secure::{options_for, unlock_partition};
use crate::reader::survey::Survey;
use crate::reader::volume::Volume;
use crate::reader::watch::{OnReadError, Watch};
use crate::reader::Format;
use crate::secure::keys::KeySource;
use anyhow::{anyhow, Context, Result};
use clap::Parser;
use serde_json::{json, Value};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::image::Image;

/// The exit codes of fsck(8). They add up.
#[allow(missing_docs)]
pub mod status {
    pub const CLEAN: u8 = 0;
    pub const CORRECTED: u8 = 1;
    pub const UNCORRECTED: u8 = 4;
    pub const FAILED: u8 = 8;
    pub const USAGE: u8 = 16;
}

const READ_ERROR: &str = "a read error says nothing about the volume, so fsck has stopped; \
    copy the device with ddrescue and check the copy, or give --ignore-read-errors";

const NOTES: &str = "\
The exit status is the sum of: 1, errors were corrected; 4, errors are left; 8, the check or the \
repair failed; 16, wrong usage.

fsck stops at the first sector that the device fails to read, even with -y. It does not repair \
a device that has the signature of another file system, or another's partition table.

If a repair is killed or runs out of space, udf_rs mounts the volume only for reading until a \
repair has finished. udfctl extract still finds the files that have no name yet.

With the key of a Secure UDF folder, a repair seals again what damage has unsealed, and lists \
what nothing vouches for. An encrypted partition cannot be checked without its key.

Examples:
Check a stick, and write nothing:
  fsck.udf_rs -n /dev/sdb1
Repair it with a way back, and take that way:
  fsck.udf_rs -y -z sdb1.undo /dev/sdb1
  fsck.udf_rs --undo sdb1.undo /dev/sdb1
Repair a copy of a device that has read errors:
  ddrescue /dev/sdb1 copy.img copy.map
  fsck.udf_rs -y copy.img";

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
#[command(after_long_help = NOTES)]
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
    /// Go on past sectors that cannot be read; a repair gives up what they held
    #[arg(long)]
    ignore_read_errors: bool,
    /// Save all that a repair overwrites in this new file, for --undo
    #[arg(short = 'z', long, value_name = "FILE", conflicts_with = "no")]
    undo_file: Option<PathBuf>,
    /// Take back the repair that saved this file, unless the volume has changed since
    #[arg(
        long,
        value_name = "FILE",
        group = "mode",
        conflicts_with_all = ["undo_file", "ignore_read_errors", "session_start"]
    )]
    undo: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    /// Check the session that starts at this 2048-byte sector, not the last
    #[arg(long, value_name = "SECTOR")]
    session_start: Option<u32>,
    #[command(flatten)]
    partition: Choice,
    /// The image file or block device
    #[arg(value_hint = clap::ValueHint::FilePath)]
    device: PathBuf,
    #[command(flatten)]
    key: KeySource,
}

/// What a run came to.
#[derive(Default)]
pub struct Verdict {
    found: Report,
    /// The check after a repair.
    left: Option<Report>,
    /// What a repair has sealed again, and cannot vouch for.
    doubts: Report,
    /// Whether `found` has been printed.
    shown: bool,
    skipped: bool,
    undone: bool,
    advice: Option<&'static str>,
    error: Option<anyhow::Error>,
}

impl Options {
    /// Checks or repairs the volume, prints the result and returns the exit status.
    pub fn run(&self) -> u8 {
        let verdict = match &self.undo {
            Some(path) => self.play_back(path),
            None => self.run_on(&|access| match access {
                Access::Read => device::open_volume(&self.device, access, self.partition),
                Access::Exclusive => {
                    let file = device::open(&self.device, access)?;
                    self.partition.apply(Box::new(Growing::new(file, 0)?))
                }
            }),
        };
        // The exit status holds even if nobody reads the output.
        let _ = if self.json {
            writeln!(io::stdout(), "{:#}", self.to_json(&verdict))
        } else {
            self.print(&verdict)
        };
        if let Some(error) = &verdict.error {
            crate::common::cli::report("fsck.udf_rs", error);
        }
        verdict.status()
    }

    /// Checks or repairs the device that `open` opens, and prints no result.
    pub fn run_on(&self, open: &dyn Fn(Access) -> Result<Device>) -> Verdict {
        let watch = Watch::new(if self.ignore_read_errors {
            OnReadError::GoOn
        } else {
            OnReadError::Stop
        });
        let open = |access| anyhow::Ok(Box::new(watch.over(open(access)?)) as Device);
        let mut verdict = Verdict::default();
        verdict.error = self.examine(&open, &watch, &mut verdict).err();
        if let Some(error) = watch.fatal() {
            let error = anyhow::Error::from(error).context("a read failed");
            verdict.error = Some(error.context(escape_path(&self.device)));
            verdict.advice = Some(READ_ERROR);
        }
        verdict
    }

    fn start(&self) -> Option<u64> {
        self.session_start.map(|sector| u64::from(sector) * 2048)
    }

    /// `verdict` gets only what no read error has had a part in.
    fn examine(
        &self,
        open: &dyn Fn(Access) -> Result<Device>,
        watch: &Watch,
        verdict: &mut Verdict,
    ) -> Result<()> {
        let name = || escape_path(&self.device);
        let reopen = || open(Access::Read);
        let start = self.start();
        let image = &*reopen()?;
        let foreign = Foreign::find(image, start).with_context(name)?;
        let format = match (Format::of(image, start), foreign) {
            (_, Some(foreign)) if foreign.is_iso9660() => Format::Iso9660,
            (Format::Udf | Format::Bridge, Some(foreign)) if !foreign.is_contested => {
                return Err(foreign).with_context(name);
            }
            (format, _) => format,
        };
        let _key = unlock_partition(image, start, &self.key)?;
        if let Some(mut report) = secure::check_locked(image, start) {
            report.absorb(&watch.take_report());
            verdict.found = watch.verdict(anyhow::Ok(report))?;
            let is_closed =
                |(volume, _): (Volume, _)| !volume.is_open() && Mark::of(&volume).is_none();
            let may_skip = self.preen && !self.force && verdict.found.is_clean();
            verdict.skipped = may_skip && Volume::open(image, start).is_ok_and(is_closed);
            let locked = anyhow!("the partition cannot be checked without its key");
            return verdict
                .skipped
                .then_some(())
                .ok_or(locked)
                .with_context(name);
        }
        let mut found = Report::default();
        if format != Format::Iso9660 {
            if self.preen && !self.force {
                let (volume, report) = Volume::open(image, start).with_context(name)?;
                let is_closed = !volume.is_open() && Mark::of(&volume).is_none();
                let was_read = watch.fatal().is_none() && watch.unreadable().is_empty();
                verdict.skipped = report.is_clean() && is_closed && was_read;
                if verdict.skipped {
                    return Ok(());
                }
            }
            found = Survey::open(image, start).with_context(name)?.report;
        }
        let repairable = !found.is_clean();
        verdict.found = watch.verdict(anyhow::Ok(found))?;
        let mut iso_report = Report::default();
        if format != Format::Udf {
            let report = iso::check_device(&reopen, self.session_start);
            iso_report = watch.verdict(report).with_context(name)?;
            verdict.found.absorb(&iso_report);
        }
        if !repairable && !verdict.found.is_clean() && !self.no {
            verdict.advice = Some("ISO 9660 is not repaired: copy the files with udfctl extract");
        }
        let security = || {
            let report = secure::check_device(&reopen, start, &self.key);
            watch.verdict(report).with_context(name)
        };
        let protected = security()?;
        verdict.found.absorb(&protected);
        let repairable =
            repairable || protected.has(Kind::Security) || protected.has(Kind::Altered);
        verdict.found.absorb(&watch.take_report());
        if let Some(foreign) = foreign.filter(|_| repairable && !self.no) {
            return Err(foreign).with_context(name);
        }
        if repairable && self.consents(verdict)? {
            let image = open(Access::Exclusive)?;
            let (mut outcome, doubts) = self.repair(image.into(), watch).with_context(name)?;
            verdict.doubts = doubts;
            outcome.after.absorb(&iso_report);
            outcome.after.absorb(&security()?);
            verdict.found.absorb(&watch.take_report());
            verdict.left = Some(outcome.after);
            if let Some(error) = outcome.error {
                verdict.advice = Some("udfctl extract can copy the files out");
                return Err(error).context("the repair stopped").with_context(name);
            }
        } else if repairable && device::is_in_use(&self.device) {
            verdict.advice = Some("it is mounted, so these findings may be passing states");
        }
        Ok(())
    }

    fn repair(&self, device: Arc<dyn BlockDevice>, watch: &Watch) -> Result<(Outcome, Report)> {
        let Some(path) = &self.undo_file else {
            return self.repair_and_reseal(device, watch);
        };
        let recorder = Arc::new(Recorder::create(device, path)?);
        let outcome = self.repair_and_reseal(recorder.clone(), watch);
        let name = || format!("the repair stopped: the undo file {}", escape_path(path));
        recorder.check().with_context(name)?;
        outcome
    }

    fn repair_and_reseal(
        &self,
        device: Arc<dyn BlockDevice>,
        watch: &Watch,
    ) -> Result<(Outcome, Report)> {
        let start = self.start();
        let mut doubts = Report::default();
        let reopen = || anyhow::Ok(Box::new(watch.over(device.clone())) as Device);
        let mut note_unclean = |found: &Report| {
            // Free blocks may hold content: from before a power cut, or that a lost bitmap had kept.
            let is_unclean = found.has(Kind::Open) || found.has(Kind::SpaceRecord);
            let Some(options) = options_for(&*device, start).filter(|_| is_unclean) else {
                return;
            };
            let note = || crate::drive::change(reopen()?, &options, |it| Ok(it.note_unclean()?));
            if let Err(error) = watch.verdict(note()) {
                let message = format!("free space is not marked for erasing: {error:#}");
                doubts.note(super::Place::default(), "Secure UDF 5.4", message);
            }
        };
        let mut outcome = repair_watched(&*device, start, watch, Some(&mut note_unclean))?;
        let Some(options) = options_for(&*device, start).filter(|_| outcome.error.is_none()) else {
            return Ok((outcome, doubts));
        };
        if secure::check_device(&reopen, start, &self.key)?.is_clean() {
            return Ok((outcome, doubts));
        }
        let mended = crate::drive::change(reopen()?, &options, |tree| {
            doubts.absorb(&reseal::mend(tree, &self.key)?);
            Ok(())
        });
        if let Err(error) = watch.verdict(mended) {
            let message = format!("nothing more is sealed again: {error:#}");
            doubts.note(super::Place::default(), "Secure UDF 5.4", message);
        }
        outcome.after = watch.verdict(Survey::open(&*device, start))?.report;
        Ok((outcome, doubts))
    }

    fn play_back(&self, path: &Path) -> Verdict {
        let play = || {
            let file = device::open(&self.device, Access::Exclusive)?;
            let image = self
                .partition
                .apply(Box::new(Image::new(file.try_clone()?)?))?;
            let size = undo::play_back(path, &*image).with_context(|| escape_path(&self.device))?;
            if size < image.size() && image.size() == file.metadata()?.len() {
                file.set_len(size)?;
                file.sync_all()?;
            }
            anyhow::Ok(())
        };
        let error = play().err();
        Verdict {
            undone: error.is_none(),
            error,
            ..Verdict::default()
        }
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
        let mut out = io::stdout().lock();
        let name = escape_path(&self.device);
        if verdict.skipped {
            return writeln!(out, "{name}: closed, not checked (-f checks it anyway)");
        } else if verdict.undone {
            return writeln!(out, "{name}: the repair is undone");
        } else if verdict.error.is_some() && verdict.found.totals.is_empty() {
            return verdict.print_advice(&mut out, &name);
        } else if !verdict.shown {
            write!(out, "{}", verdict.found)?;
        }
        write!(out, "{}", verdict.doubts)?;
        for finding in verdict.left.iter().flat_map(Report::faults) {
            writeln!(out, "not repaired: {finding}")?;
        }
        let last = verdict.last();
        let state = match (last.is_clean(), verdict.left.is_some()) {
            (true, false) if last.lacks_key => "not fully checked, for want of a key".into(),
            (true, true) if last.lacks_key => {
                "repaired, but not fully checked, for want of a key".into()
            }
            (true, false) => "clean".into(),
            (true, true) => "repaired".into(),
            (false, _) => format!("errors left: {}", last.fault_count()),
        };
        let files = last.files;
        let directories = last.directories;
        writeln!(
            out,
            "{name}: {state}; files: {files}, directories: {directories}"
        )?;
        verdict.print_advice(&mut out, &name)
    }

    fn to_json(&self, verdict: &Verdict) -> Value {
        let last = verdict.last();
        json!({
            "device": escape_path(&self.device),
            "status": verdict.status(),
            "skipped": verdict.skipped,
            "undone": verdict.undone,
            "files": last.files,
            "directories": last.directories,
            "errors": verdict.found.fault_count(),
            "findings": verdict.found.findings.iter().map(finding_json).collect::<Vec<_>>(),
            "remaining": last.faults().map(finding_json).collect::<Vec<_>>(),
            "resealed": verdict.doubts.findings.iter().map(finding_json).collect::<Vec<_>>(),
            "lacks_key": last.lacks_key,
            "advice": verdict.advice,
            "failure": verdict.error.as_ref().map(|error| format!("{error:#}")),
        })
    }
}

impl Verdict {
    fn last(&self) -> &Report {
        self.left.as_ref().unwrap_or(&self.found)
    }

    fn print_advice(&self, out: &mut dyn Write, name: &str) -> io::Result<()> {
        self.advice
            .map_or(Ok(()), |advice| writeln!(out, "{name}: {advice}"))
    }

    /// The exit status.
    pub fn status(&self) -> u8 {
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
