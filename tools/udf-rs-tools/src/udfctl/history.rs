// SPDX-License-Identifier: GPL-2.0

//! `udfctl history`

use crate::common::device::{open_volume, Access};
use crate::common::partitions::Choice;
use crate::common::text::{date, escape_path};
use crate::reader::watch::Watch;
use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use serde_json::{json, Value};
use std::io::{stdout, Write};
use std::path::PathBuf;
use udf_core::volume::{Options, Volume};

/// List the earlier states of a write-once volume
///
/// Each VAT that was ever recorded is one state. The mount option vat=NUMBER shows it.
#[derive(Args)]
pub struct History {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The image file, block device or drive
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
    #[command(flatten)]
    partition: Choice,
}

impl History {
    pub fn run(&self) -> Result<()> {
        // States are numbered from the oldest, so a list that lacks one would mislead.
        let watch = Watch::default();
        let device = watch.over(open_volume(&self.device, Access::Read, self.partition)?);
        let volume = Volume::open(Box::new(device), &Options::default());
        let states = watch.verdict(volume.and_then(|volume| volume.generations()));
        let states = states.with_context(|| escape_path(&self.device))?;
        let rows = (1..).zip(states.iter()).map(|(number, state)| {
            json!({
                "number": number,
                "sector": state.sector.0,
                "files": state.counts.map(|counts| counts.files.get()),
                "directories": state.counts.map(|counts| counts.directories.get()),
                "recorded": date(state.recorded),
            })
        });
        let mut out = stdout().lock();
        if self.json {
            return Ok(writeln!(out, "{:#}", rows.collect::<Value>())?);
        }
        writeln!(out, "NUMBER    SECTOR    FILES DIRECTORIES RECORDED")?;
        for row in rows {
            let [number, sector, files, directories] = ["number", "sector", "files", "directories"]
                .map(|key| row[key].as_u64().map_or("-".into(), |it| it.to_string()));
            let time = row["recorded"].as_str().unwrap_or_default();
            writeln!(
                out,
                "{number:>6} {sector:>9} {files:>8} {directories:>11} {time}"
            )?;
        }
        Ok(())
    }
}
