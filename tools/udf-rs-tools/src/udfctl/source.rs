// SPDX-License-Identifier: GPL-2.0

//! The arguments that name a volume to be read.

use crate::common::device::{open_image, Access};
use crate::common::text::escape_path;
use crate::fsck::iso::{self, Format};
use crate::fsck::secure::unlock_partition;
use crate::fsck::volume::Volume;
use crate::fsck::Report;
use crate::secure::keys::KeySource;
use anyhow::{Context, Result};
use clap::{Args, ValueEnum, ValueHint};
use std::path::PathBuf;
use udf_core::iso9660::{Iso, Options};
use udf_core::volume::device::BlockDevice;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Side {
    Udf,
    Iso9660,
}

#[derive(Args)]
pub struct Source {
    /// The side of a bridge volume [default: udf]
    #[arg(long)]
    format: Option<Side>,
    /// Use the session that starts at this 2048-byte sector
    #[arg(long, value_name = "SECTOR")]
    session_start: Option<u32>,
    /// The image file or block device
    #[arg(value_hint = ValueHint::FilePath)]
    pub device: PathBuf,
    #[command(flatten)]
    key: KeySource,
}

/// A volume that is open for reading.
pub enum Opened<'a> {
    /// With what is wrong with its own structures.
    Udf(Box<Volume<'a>>, Report),
    Iso(Box<Iso>),
}

impl Source {
    /// Opens the volume and gives it to `work`.
    pub fn read<T>(&self, work: impl FnOnce(Opened) -> Result<T>) -> Result<T> {
        let image = open_image(&self.device, Access::Read)?;
        let start = self.session_start.map(|sector| u64::from(sector) * 2048);
        let _key = unlock_partition(&*image, start, &self.key)?;
        let opened = self.open(&*image);
        work(opened.with_context(|| escape_path(&self.device))?)
    }

    fn open<'a>(&self, image: &'a dyn BlockDevice) -> Result<Opened<'a>> {
        let start = self.session_start.map(|sector| u64::from(sector) * 2048);
        let is_iso = || Format::of(image, start) == Format::Iso9660;
        if self
            .format
            .map_or_else(is_iso, |side| side == Side::Iso9660)
        {
            let options = Options {
                sbsector: self.session_start,
                ..Options::default()
            };
            return Ok(Opened::Iso(iso::open(&self.device, options)?.into()));
        }
        let (volume, report) = Volume::open(image, start)?;
        Ok(Opened::Udf(volume.into(), report))
    }
}
