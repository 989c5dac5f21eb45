// SPDX-License-Identifier: GPL-2.0

//! `udfctl label`

use super::source::{Opened, Source};
use crate::common::device::{self, Access};
use crate::common::growing::Growing;
use crate::common::text::{escape, escape_path};
use crate::drive;
use crate::reader::survey::Survey;
use crate::reader::watch::Watch;
use crate::reader::{self, Report};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use std::io::{stdout, Write};
use udf_core::env::Device;
use udf_core::format::name::store_dstring;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};

/// Show or change the label
///
/// A new label replaces the logical volume identifier, and the volume identifier as far as it
/// fits. The volume must not be mounted. A volume with a VAT gets a new table that holds the
/// label.
#[derive(Args)]
pub struct Label {
    #[command(flatten)]
    source: Source,
    /// The new label: up to 126 Latin-1 characters, or 63 of others
    #[arg(conflicts_with_all = ["format", "session_start", "ignore_read_errors"])]
    label: Option<String>,
}

impl Label {
    pub fn run(&self) -> Result<()> {
        let Some(label) = &self.label else {
            return self.source.read(|opened| {
                let label = match opened {
                    Opened::Udf(volume, _) => escape(volume.label()),
                    Opened::Iso(iso) => escape(&*iso.label()),
                };
                Ok(writeln!(stdout(), "{label}")?)
            });
        };
        self.source.read_to_change(|opened| match opened {
            Opened::Udf(volume, report) => self.set(label, *volume, report),
            Opened::Iso(_) => bail!("the label of an ISO 9660 volume cannot be changed"),
        })
    }

    fn set(&self, label: &str, volume: reader::volume::Volume, report: Report) -> Result<()> {
        ensure!(!label.is_empty(), "UDF does not allow an empty label");
        ensure!(
            store_dstring(&mut [0; 128], label),
            "the label is too long: it holds 126 Latin-1 characters, or 63 of others"
        );
        let path = &self.source.device;
        let relabel = |tree: &Tree| Ok(tree.set_label(label)?);
        if let Some(disc) = drive::open_disc(path, Access::Exclusive)? {
            let set = drive::change(disc, &Options::default(), relabel);
            return set.with_context(|| escape_path(path));
        }
        let file = device::open(path, Access::Exclusive)?;
        let choice = self.source.partition;
        let open = |capacity| choice.apply(Box::new(Growing::new(file, capacity)?));
        let watch = Watch::default();
        let disk = &volume.disk;
        let set = if let Some((_, vat)) = disk.vat() {
            let host = disk.partition(vat.host)?;
            let capacity = disk.medium.block_size.bytes(host.start().plus(host.len));
            let device = watch.over(open(capacity)?);
            let options = Options {
                session: Some(disk.medium.start.0 as u32).filter(|&start| start > 0),
                ..Options::default()
            };
            // A new VAT would bury the damage.
            let is_sound = Survey::run(volume, report)?.report.damage().count() == 0;
            ensure!(
                is_sound,
                "{}: the volume is damaged: run fsck.udf_rs first",
                escape_path(path)
            );
            drive::change(Box::new(device), &options, relabel)
        } else {
            overwrite(Box::new(watch.over(open(0)?)), label)
        };
        watch.verdict(set).with_context(|| escape_path(path))
    }
}

fn overwrite(device: Device, label: &str) -> Result<()> {
    let volume = Volume::open(device, &Options::default())?;
    volume.check_writable()?;
    Ok(volume.set_label(label)?)
}
