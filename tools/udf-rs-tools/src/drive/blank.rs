// SPDX-License-Identifier: GPL-2.0

//! Whether a disc holds anything that recording would destroy.

use crate::common::blank::{first_data, CHECKED, UNKNOWN};
use crate::common::progress::Progress;
use anyhow::{bail, ensure, Context, Result};
use udf_core::device::mmc::{Drive, Method, Status, SECTOR_LEN};

/// The smallest ECC block. A drive refuses a read if any part of it was never recorded.
const BLOCK: usize = 16;
const STEP: u32 = 512;
const HOLDS_DATA: &str = "the disc holds data; give --force to erase it";

/// Whether no sector has been recorded. A BD-R that has only been formatted is not called blank.
pub fn is_unrecorded(status: &Status) -> bool {
    let info = status.info;
    let is_one_blank_track = info.first_track == info.last_track && status.last_track.is_blank();
    info.is_blank || !info.is_erasable && !info.is_finalised && is_one_blank_track
}

/// Fails unless the disc is blank, or has only been formatted.
pub fn check_blank(drive: &Drive, status: &Status, progress: &mut Progress) -> Result<()> {
    if is_unrecorded(status) {
        return Ok(());
    }
    ensure!(status.method == Ok(Method::Overwrite), HOLDS_DATA);
    let end = status.formatted;
    let mut buffer = vec![0; STEP as usize * SECTOR_LEN];
    progress.start_slow(u64::from(end) * SECTOR_LEN as u64, CHECKED);
    for first in (0..end).step_by(STEP as usize) {
        let part = &mut buffer[..STEP.min(end - first) as usize * SECTOR_LEN];
        if drive.read(first, part, false).is_ok() {
            ensure!(first_data(part).is_none(), HOLDS_DATA);
        } else {
            let blocks = part.chunks_mut(BLOCK * SECTOR_LEN);
            for (sector, block) in (first..end).step_by(BLOCK).zip(blocks) {
                match drive.read(sector, block, false) {
                    Ok(()) if first_data(block).is_some() => bail!(HOLDS_DATA),
                    Err(sense) if !sense.is_blank() => return Err(sense).context(UNKNOWN),
                    _ => {}
                }
            }
        }
        progress.add(part.len() as u64);
    }
    Ok(())
}
