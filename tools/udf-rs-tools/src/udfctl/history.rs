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
use udf_core::env::Device;
use udf_core::format::address::{BlockSize, DeviceOffset};
use udf_core::volume::recording::Generation;
use udf_core::volume::{Options, Volume};

/// List the earlier states of a write-once volume
///
/// Each VAT that was ever recorded is one state. The mount option vat=NUMBER shows it, and so
/// does --state NUMBER for ls and extract.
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

/// States are numbered from the oldest, so a list that lacks one would mislead.
fn states(device: Device) -> Result<(Vec<Generation>, BlockSize)> {
    let watch = Watch::default();
    let volume = Volume::open(Box::new(watch.over(device)), &Options::default());
    let list = |volume: Box<Volume>| Ok((volume.generations()?.to_vec(), volume.block_size()));
    Ok(watch.verdict(volume.and_then(list))?)
}

/// Where the recording ended when state `number` was the last.
pub fn end_of_state(device: Device, number: usize) -> Result<DeviceOffset> {
    let (states, size) = states(device)?;
    let state = number.checked_sub(1).and_then(|index| states.get(index));
    let count = states.len();
    let state =
        state.with_context(|| format!("its states are 1 to {count}: see udfctl history"))?;
    Ok(size.offset(state.sector.plus(1u32)))
}

impl History {
    pub fn run(&self) -> Result<()> {
        let states = states(open_volume(&self.device, Access::Read, self.partition)?);
        let (states, _) = states.with_context(|| escape_path(&self.device))?;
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
