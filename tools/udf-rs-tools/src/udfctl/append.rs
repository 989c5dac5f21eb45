// SPDX-License-Identifier: GPL-2.0

//! Adding a state to a volume with a VAT that is not in a drive.

use crate::common::device::{self, Access};
use crate::common::growing;
use crate::common::partitions::Choice;
use crate::common::text::escape_path;
use crate::drive;
use crate::reader::survey::Survey;
use crate::reader::volume::Volume;
use crate::reader::watch::Watch;
use anyhow::{ensure, Context, Result};
use std::fs::File;
use std::path::Path;
use udf_core::tree::Tree;
use udf_core::volume::Options;

/// Has `change` work on the volume at `path`, as a mount would. Returns the file, still claimed.
pub fn append(
    path: &Path,
    choice: Choice,
    change: impl FnOnce(&Tree) -> Result<()>,
) -> Result<File> {
    let file = device::open(path, Access::Exclusive)?;
    let watch = Watch::default();
    let append = || {
        let device = watch.over(growing::open(file.try_clone()?, choice)?);
        let (volume, report) = Volume::open(&device, None)?;
        ensure!(
            volume.disk.vat().is_some(),
            "a volume without a VAT has no sessions, and needs no closing"
        );
        let options = Options {
            session: Some(volume.disk.medium.start.0 as u32).filter(|&start| start > 0),
            // As in the survey, all of the blank room is searched.
            last_sector: Some(u32::MAX),
            ..Options::default()
        };
        // A new VAT would bury the damage.
        let is_sound = Survey::run(volume, report)?.report.damage().count() == 0;
        ensure!(is_sound, "the volume is damaged: run fsck.udf_rs first");
        drive::change(Box::new(device), &options, change)
    };
    watch.verdict(append()).with_context(|| escape_path(path))?;
    Ok(file)
}
