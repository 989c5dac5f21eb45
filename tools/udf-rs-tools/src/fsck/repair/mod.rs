// SPDX-License-Identifier: GPL-2.0

//! Repair: check, mend the lowest layer that is damaged, and check again.
//!
//! What one round has done, the next learns from the medium, so a repair that is cut off leaves
//! just one more damaged volume. New blocks are durable before anything points to them, and
//! blocks are marked free only in the last round, once every orphan has a name.

mod accounts;
mod content;
mod entries;
mod metadata;
mod names;
mod unshare;
mod writer;

use super::survey::Survey;
use super::{survey, Kind, Report};
use udf_core::format::error::{Error, Result};
use udf_core::format::integrity::Integrity;
use udf_core::volume::device::BlockDevice;
pub(crate) use writer::Writer;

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

/// Repairs the last session on `device`, or the one at byte `start`.
pub fn repair(device: &dyn BlockDevice, start: Option<u64>) -> Result<Outcome> {
    let mut current = survey(device, start, false)?;
    let before = current.report.clone();
    let (mut error, mut idle_rounds) = (None, 0);
    for _ in 0..MOST_ROUNDS {
        if current
            .report
            .faults()
            .all(|fault| fault.kind == Kind::Boot)
        {
            break;
        }
        let (lost_names, previous) = (current.lost_names, current.report.findings.clone());
        error = round(current).err();
        current = survey(device, start, lost_names)?;
        // Growing the metadata partition may change no finding.
        idle_rounds += usize::from(current.report.findings == previous);
        if error.is_some() || idle_rounds > 2 {
            break;
        }
    }
    if current
        .report
        .faults()
        .any(|fault| fault.kind != Kind::Boot)
    {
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
    } else {
        None
    }
}

fn round(survey: Survey) -> Result {
    if let Some(reason) = refusal(&survey) {
        return Err(Error::ReadOnly(reason));
    }
    let (volume, medium) = (&survey.volume, &survey.volume.disk.medium);
    medium.lift_budget();
    if !volume.patches.is_empty() {
        // One at a time, so that a cut never spoils two copies of a structure.
        for (sector, bytes) in &volume.patches {
            medium.write(*sector, bytes)?;
            medium.barrier()?;
        }
        return Ok(());
    }
    if !volume.is_open() && volume.disk.vat().is_none() {
        let stamp = volume.disk.header.stamp;
        let (sector, bytes) = volume.integrity.encode(Integrity::OPEN, medium, stamp)?;
        medium.write(sector, &bytes)?;
        medium.barrier()?;
    }
    let mut writer = Writer::new(survey);
    match mend(&mut writer) {
        Err(Error::NoSpace) if writer.lacks_metadata => writer.grow_metadata()?,
        result => result?,
    }
    writer.commit()
}

/// Mends the lowest layer that needs it.
fn mend(writer: &mut Writer) -> Result {
    let plan = std::mem::take(&mut writer.survey.plan);
    if writer.restore_metadata()? {
        Ok(())
    } else if !plan.unshare.is_empty() {
        let mut all = plan.unshare.iter();
        all.try_for_each(|(&icb, blocks)| writer.unshare(icb, blocks))
    } else if !plan.file_sets.is_empty() {
        let mut all = plan.file_sets.iter();
        all.try_for_each(|(&at, &set)| writer.store_file_set(at, set))
    } else if !plan.entries.is_empty() {
        let mut all = plan.entries.iter();
        all.try_for_each(|(&icb, edits)| writer.edit(icb, edits))
    } else if !plan.directories.is_empty() || !plan.orphans.is_empty() {
        writer.mend_names(plan.directories, &plan.orphans)
    } else if writer.survey.report.has(Kind::CrossLink) {
        Err(Error::Invalid("structures that cannot move overlap"))
    } else {
        for (&icb, edits) in &plan.counts {
            writer.edit(icb, edits)?;
        }
        writer.settle_accounts()
    }
}
