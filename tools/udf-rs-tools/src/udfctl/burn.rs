// SPDX-License-Identifier: GPL-2.0

//! `udfctl burn`

use super::disc_image::{Content, DiscImage};
use crate::common::device::Access;
use crate::common::progress::Progress;
use crate::common::text::escape_path;
use crate::drive::{self, DiscOptions, Job, Need, Writer};
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use std::ops::Range;
use std::path::PathBuf;
use udf_core::device::mmc::{Drive, Family, SECTOR_LEN};

/// A multiple of every packet, which also holds all the places where a volume is recognised.
const CHUNK: u32 = 1024;

/// Record an image on a disc, and read it back
///
/// The disc is left untouched unless the image is whole, can be read and fits. A CD is recorded by
/// track-at-once. A write-once disc is finalised, unless the image has a VAT: then a mount can add
/// to it.
#[derive(Args)]
pub struct Burn {
    /// The drive
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
    /// The image, in sectors of 2048 bytes
    #[arg(value_hint = ValueHint::FilePath)]
    image: PathBuf,
    /// Overwrite whatever a rewritable disc holds, without reading it first
    #[arg(short, long)]
    force: bool,
    /// Make the checks, and write nothing
    #[arg(short, long)]
    no_write: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    disc: DiscOptions,
}

impl Burn {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        let drive = drive::open(&self.device, Access::Exclusive)?;
        let drive = drive.with_context(|| format!("{}: not an optical drive", name()))?;
        let mut progress = if self.quiet {
            Progress::default()
        } else {
            Progress::shown()
        };
        self.record(&drive, &mut progress).with_context(name)
    }

    /// Records the image on the disc in `drive`.
    pub fn record(&self, drive: &Drive, progress: &mut Progress) -> Result<()> {
        let image = DiscImage::open(&self.image)?;
        let status = drive::status(drive)?;
        let need = match image.content {
            Content::OpenVat => Need::OpenSession,
            Content::ClosedVat if status.profile.has_later_sessions() => Need::ClosedSession,
            Content::Sparable if status.info.is_erasable => Need::Overwrite,
            _ => Need::Mastered,
        };
        let mut job = Job::new(drive, need, &self.disc)?;
        job.try_settings()?;
        job.check_size(image.sectors)?;
        if !self.force {
            drive::check_blank(drive, &status, progress)?;
        }
        let sectors = image.sectors as u32;
        progress.start_slow(image.sectors * SECTOR_LEN as u64, "checked");
        each_chunk(&image, 0..sectors, progress, |_, _| Ok(()))?;
        if self.no_write {
            return Ok(());
        }

        if need != Need::Mastered && job.is_track_at_once() {
            progress.say("the drive records no packets, so the disc will be finalised");
        }
        let mut writer = job.start(progress)?;
        let least = match status.profile.family() {
            Family::Cd => drive::SHORTEST_CD_TRACK,
            _ => 0,
        };
        let end = sectors.max(least).next_multiple_of(writer.packet());
        copy(&image, end, &mut writer, progress)?;
        writer.finish(progress)?;
        ensure!(
            image.is_unchanged()?,
            "the image changed while it was recorded"
        );
        Ok(())
    }
}

/// Where the order is free, the start goes last, so that half an image is not recognised.
fn copy(image: &DiscImage, end: u32, writer: &mut Writer, progress: &mut Progress) -> Result<()> {
    let held_back = if writer.is_sequential() { 0 } else { CHUNK };
    progress.start_as(u64::from(end) * SECTOR_LEN as u64, "written");
    for range in [held_back..end, 0..held_back.min(end)] {
        each_chunk(image, range, progress, |sector, bytes| {
            let written = writer.write(sector, bytes);
            written.with_context(|| format!("cannot write at sector {sector}"))
        })?;
        writer.barrier().context("the recording failed")?;
    }
    Ok(())
}

fn each_chunk(
    image: &DiscImage,
    range: Range<u32>,
    progress: &mut Progress,
    mut visit: impl FnMut(u32, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut buffer = vec![0; CHUNK as usize * SECTOR_LEN];
    for sector in range.clone().step_by(CHUNK as usize) {
        let chunk = &mut buffer[..CHUNK.min(range.end - sector) as usize * SECTOR_LEN];
        image.read(sector.into(), chunk)?;
        visit(sector, chunk)?;
        progress.add(chunk.len() as u64);
    }
    Ok(())
}
