// SPDX-License-Identifier: GPL-2.0

//! `udfctl close`

use crate::common::device::Access;
use crate::common::text::escape_path;
use crate::drive;
use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use std::path::PathBuf;

/// Close the session of a disc, so that drives that only read accept it
///
/// The disc must have a VAT, and must not be mounted. Unless it is finalised, the next change
/// starts a new session.
#[derive(Args)]
pub struct Close {
    /// Also finalise the disc: nothing can ever be added
    #[arg(long, visible_alias = "finalize")]
    finalise: bool,
    /// The drive
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
}

impl Close {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        let drive = drive::open(&self.device, Access::Exclusive)?;
        let drive = drive.with_context(|| format!("{}: not an optical drive", name()))?;
        drive::close_volume(&drive, self.finalise).with_context(name)
    }
}
