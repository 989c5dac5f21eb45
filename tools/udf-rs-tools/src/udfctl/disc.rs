// SPDX-License-Identifier: GPL-2.0

//! `udfctl disc`

use crate::common::device::Access;
use crate::common::text::escape_path;
use crate::drive;
use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use std::io::{stdout, Write};
use std::path::PathBuf;
use udf_core::device::mmc::{Background, Method};

/// Show what a drive says about its recordable disc
///
/// Prints the kind and the state of the disc, its sessions, whose starts the mount option
/// session= takes, and its tracks. Addresses are sectors.
#[derive(Args)]
pub struct Disc {
    /// The drive
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
}

impl Disc {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        let drive = drive::open(&self.device, Access::Read)?;
        let drive = drive.with_context(|| format!("{}: not an optical drive", name()))?;
        let status = drive::status(&drive).with_context(name)?;
        let state = match status.method {
            _ if status.info.is_blank => "blank",
            Ok(Method::Overwrite) => "overwritable",
            Ok(Method::PseudoOverwrite) => "pseudo-overwritable",
            Ok(Method::Sequential { .. }) if drive::is_unrecorded(&status) => "blank, with spares",
            Ok(Method::Sequential { .. }) if status.info.has_open_session => "session open",
            Ok(Method::Sequential { .. }) => "session closed",
            Err(why) => why,
        };
        let mut out = stdout().lock();
        writeln!(out, "kind: {}", status.profile.name())?;
        writeln!(out, "state: {state}")?;
        writeln!(out, "sectors: {}", status.capacity)?;
        match status.info.background {
            Background::Running => writeln!(out, "format: going on in the background")?,
            Background::Suspended => writeln!(out, "format: suspended until the next write")?,
            Background::Finished if status.formatted < status.capacity => {
                writeln!(out, "format: quick, {} sectors so far", status.formatted)?
            }
            Background::Finished => {}
        }
        for (number, session) in (1..).zip(status.sessions.iter()) {
            writeln!(
                out,
                "session {number}: {}-{}",
                session.start,
                session.end.saturating_sub(1)
            )?;
        }
        for number in status.info.first_track..=status.info.last_track {
            let track = drive.track(number).with_context(name)?;
            let last = track.end.saturating_sub(1);
            let next = track.next.map(|next| format!(", next writable {next}"));
            let next = next.unwrap_or_default();
            writeln!(out, "track {number}: {}-{last}{next}", track.start)?;
        }
        Ok(())
    }
}
