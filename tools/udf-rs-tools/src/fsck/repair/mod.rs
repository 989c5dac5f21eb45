// SPDX-License-Identifier: GPL-2.0

//! Repair: check, mend the lowest layer that is damaged, and check again.
//!
//! What one round has done, the next learns from the medium, so a repair that is cut off leaves
//! just one more damaged volume, which its [`Mark`] keeps from being written. New blocks are
//! durable before anything points to them, and blocks are marked free only in the last round,
//! once every orphan has a name.

mod accounts;
mod content;
mod entries;
mod metadata;
mod names;
mod unshare;
mod writer;

use super::{Kind, Report};
use crate::common::foreign::Foreign;
use crate::reader::mark::Mark;
use crate::reader::survey::Survey;
use crate::reader::volume::Volume;
use crate::reader::watch::Watch;
use udf_core::device::BlockDevice;
use udf_core::format::error::{Error, Result};
use writer::Writer;

/// Far more than the layers need. It only stops a repair that does not converge.
const MOST_ROUNDS: usize = 24;

/// What a repair did.
#[derive(Debug)]
pub struct Outcome {
    /// What the first check found.
    pub before: Report,
    /// What the last one found.
    pub after: Report,
    /// Why the repair stopped early, if it did.
    pub error: Option<Error>,
}

/// How far a round has come.
enum Progress {
    Mending,
    /// Nothing is left to mend, and the accounts are exact.
    Settled,
}

/// Repairs the last session on `device`, or the one at byte `start`. It fails at the first read
/// that the device fails.
pub fn repair(device: &dyn BlockDevice, start: Option<u64>) -> Result<Outcome> {
    let watch = Watch::default();
    repair_watched(&watch.over(device), start, &watch, None)
}

/// [`repair`] for a `device` that is under `watch`. On Secure UDF, `before_closing` is given what
/// the first check found, once the volume is sound and still open. So a cut before that step
/// leaves a volume for which the next repair or mount takes it.
pub(super) fn repair_watched(
    device: &dyn BlockDevice,
    start: Option<u64>,
    watch: &Watch,
    mut before_closing: Option<&mut dyn FnMut(&Report)>,
) -> Result<Outcome> {
    if watch.verdict(Foreign::find(device, start))?.is_some() {
        return Err(Error::Unrecognised(
            "it has another file system's signature",
        ));
    }
    let check = |mark| {
        let opened = Volume::open(device, start);
        watch.verdict(opened.and_then(|(volume, report)| Survey::resume(volume, report, mark)))
    };
    let is_done = |report: &Report| report.faults().all(|fault| fault.kind == Kind::Boot);
    let mut current = check(Mark::default())?;
    let before = current.report.clone();
    let mut error = None;
    let mut idle_rounds = 0;
    for _ in 0..MOST_ROUNDS {
        if is_done(&current.report) {
            break;
        }
        let lost_names = current.lost_names;
        let previous = current.report.findings.clone();
        let is_secure = current.volume.disk.header.logical.domain.is_secure_domain();
        match round(current, watch, !is_secure || before_closing.is_none()) {
            Ok(Progress::Settled) if is_secure => {
                if let Some(step) = before_closing.take() {
                    step(&before);
                }
            }
            result => error = result.err(),
        }
        current = check(Mark { lost_names })?;
        // Growing the metadata partition may change no finding.
        idle_rounds += usize::from(current.report.findings == previous);
        if error.is_some() || idle_rounds > 2 {
            break;
        }
    }
    if !is_done(&current.report) {
        error.get_or_insert(Error::Invalid("it makes no more progress"));
    }
    Ok(Outcome {
        before,
        after: current.report,
        error,
    })
}

fn refusal(survey: &Survey) -> Option<&'static str> {
    if survey.report.has(Kind::Truncated) {
        Some("the device is shorter than the volume")
    } else if survey.report.has(Kind::Unsupported) {
        Some("it has structures that a repair might destroy")
    } else if survey.volume.later_session().is_some() {
        Some("only the last session can be repaired")
    } else if survey.patches_hit_files() {
        Some("a file lies where one of its descriptors belongs")
    } else {
        None
    }
}

fn round(survey: Survey, watch: &Watch, closes: bool) -> Result<Progress> {
    if let Some(reason) = refusal(&survey) {
        return Err(Error::ReadOnly(reason));
    }
    let volume = &survey.volume;
    let medium = &volume.disk.medium;
    medium.lift_budget();
    let mark = Mark {
        lost_names: survey.lost_names,
    };
    let is_spare_copy = |kind| matches!(kind, Kind::Anchor | Kind::Sequence | Kind::SparingTable);
    let patches_suffice =
        !volume.patches.is_empty() && survey.report.faults().all(|it| is_spare_copy(it.kind));
    // Before the patches, which may be what lets the volume be mounted.
    if volume.disk.vat().is_none() && !patches_suffice {
        mark.record(volume)?;
    }
    if !volume.patches.is_empty() {
        // The mark has replaced a lost integrity descriptor.
        let is_due = |sector| volume.disk.vat().is_some() || sector != volume.integrity.sector;
        // One at a time, so that a cut never spoils two copies of a structure.
        for (sector, bytes) in volume.patches.iter().filter(|patch| is_due(patch.0)) {
            medium.write(*sector, bytes)?;
            medium.barrier()?;
        }
        return Ok(Progress::Mending);
    }
    let mut writer = Writer::new(survey);
    writer.mark = Some(mark);
    writer.avoid(&watch.unreadable());
    match mend(&mut writer, closes) {
        Err(Error::NoSpace) if writer.lacks_metadata => writer.grow_metadata()?,
        result => result?,
    }
    writer.commit()?;
    Ok(writer.mark.map_or(Progress::Settled, |_| Progress::Mending))
}

/// Mends the lowest layer that needs it.
fn mend(writer: &mut Writer, closes: bool) -> Result {
    let plan = std::mem::take(&mut writer.survey.plan);
    let has_overlap = writer.survey.report.has(Kind::CrossLink);
    let overlap = Error::Invalid("structures that cannot move overlap");
    // First, as a structure that is restored may lie where a file has its only copy.
    if !plan.unshare.is_empty() {
        let mut all = plan.unshare.iter();
        return all.try_for_each(|(&icb, blocks)| writer.unshare(icb, blocks));
    } else if has_overlap && (writer.has_damaged_metadata() || !plan.file_sets.is_empty()) {
        return Err(overlap);
    }
    if writer.restore_metadata()? {
        Ok(())
    } else if !plan.file_sets.is_empty() {
        let mut all = plan.file_sets.iter();
        all.try_for_each(|(&at, &set)| writer.store_file_set(at, set, plan.root_functions))
    } else if !plan.entries.is_empty() {
        let mut all = plan.entries.iter();
        all.try_for_each(|(&icb, edits)| writer.edit(icb, edits))
    } else if !plan.directories.is_empty() || !plan.orphans.is_empty() {
        if !has_overlap {
            writer.mark_claims_allocated()?;
        }
        writer.mend_names(plan.directories, &plan.orphans)
    } else if has_overlap {
        Err(overlap)
    } else {
        for (&icb, edits) in &plan.counts {
            writer.edit(icb, edits)?;
        }
        writer.settle_accounts(closes)?;
        writer.mark = None;
        Ok(())
    }
}
