// SPDX-License-Identifier: GPL-2.0

//! `udfctl close`

use super::append::append;
use crate::common::device::Access;
use crate::common::holes::next_data;
use crate::common::partitions::Choice;
use crate::common::text::escape_path;
use crate::drive;
use crate::reader::volume::medium::is_blank;
use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use udf_core::format::address::Sector;
use udf_core::format::tag::Descriptor;
use udf_core::format::volume::Anchor;
use udf_core::image::Image;
use udf_core::tree::Tree;

/// How far before its VAT a closed session has an anchor (UDF 6.11.2.2).
const CLOSING_ANCHOR: u64 = 256;

/// Close the session of a disc or an image, so that drives that only read accept it
///
/// The volume must have a VAT, and must not be mounted. Unless a disc is finalised, the next change
/// starts a new session. An image file also loses the blank room after its VAT, since other
/// systems look for that in the last sector.
#[derive(Args)]
pub struct Close {
    /// Also finalise the disc: nothing can ever be added. An image has no such mark
    #[arg(long, visible_alias = "finalize")]
    finalise: bool,
    #[command(flatten)]
    partition: Choice,
    /// The drive, image file or block device
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
}

impl Close {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        if let Some(drive) = drive::open(&self.device, Access::Exclusive)? {
            return drive::close_volume(&drive, self.finalise).with_context(name);
        }
        let mut end = 0;
        let file = append(&self.device, self.partition, |tree| {
            if !is_closed(tree)? {
                tree.end_session()?;
            }
            end = tree
                .volume()
                .block_size()
                .bytes(vat_sector(tree)?.plus(1u32));
            Ok(())
        })?;
        let partition = self.partition.locate(&Image::new(file.try_clone()?)?)?;
        if partition.is_none() && file.metadata()?.is_file() {
            cut_blank_room(&file, end).with_context(name)?;
        }
        Ok(())
    }
}

fn vat_sector(tree: &Tree) -> Result<Sector> {
    let states = tree.volume().generations()?;
    Ok(states.last().context("the volume has no VAT")?.sector)
}

fn is_closed(tree: &Tree) -> Result<bool> {
    let volume = tree.volume();
    let sector = vat_sector(tree)?.0.saturating_sub(CLOSING_ANCHOR);
    let mut block = volume.block_buffer()?;
    volume.medium().read(Sector(sector), 0, &mut block)?;
    Ok(sector > volume.recognised().anchor.0 && Anchor::parse(&block, sector as u32).is_ok())
}

/// Ends `file` at byte `end`, if only zeros follow.
fn cut_blank_room(file: &File, end: u64) -> Result<()> {
    let len = file.metadata()?.len();
    let mut at = end;
    let mut chunk = Vec::new();
    while at < len {
        let data = next_data(file, at, len);
        chunk.resize((data.end - data.start).min(1 << 20) as usize, 0);
        file.read_exact_at(&mut chunk, data.start)?;
        if !is_blank(&chunk) {
            return Ok(());
        }
        at = data.start + chunk.len() as u64;
    }
    file.set_len(end)?;
    Ok(file.sync_all()?)
}
