// SPDX-License-Identifier: GPL-2.0

//! `udfctl label`

use super::source::{Opened, Source};
use crate::common::device::{self, Access};
use crate::common::text::{escape, escape_path};
use crate::drive;
use crate::fsck::growing::Growing;
use crate::fsck::watch::Watch;
use crate::fsck::{self, Writer};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use std::io::{stdout, Write};
use udf_core::device::BlockDevice;
use udf_core::env::Device;
use udf_core::format::name::store_dstring;
use udf_core::volume::{Options, Volume};

/// Show or change the label
///
/// A new label replaces the logical volume identifier, and the volume identifier as far as it
/// fits. The volume must not be mounted. A volume with a VAT gets a new table that holds the
/// label, which needs UDF 2.00 or later.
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
            Opened::Udf(volume, _) => self.set(label, volume.disk.vat().is_some()),
            Opened::Iso(_) => bail!("the label of an ISO 9660 volume cannot be changed"),
        })
    }

    fn set(&self, label: &str, has_vat: bool) -> Result<()> {
        let mut field = [0; 128];
        ensure!(!label.is_empty(), "UDF does not allow an empty label");
        ensure!(
            store_dstring(&mut field, label),
            "the label is too long: it holds 126 Latin-1 characters, or 63 of others"
        );
        let path = &self.source.device;
        if let Some(disc) = drive::open_disc(path, Access::Exclusive)? {
            let set = drive::change(disc, |tree| Ok(tree.set_label(label)?));
            return set.with_context(|| escape_path(path));
        }
        let watch = Watch::default();
        let device = watch.over(Box::new(Growing::new(device::open(
            path,
            Access::Exclusive,
        )?)?));
        let set = watch.verdict(if has_vat {
            append(&device, field)
        } else {
            overwrite(Box::new(device), label)
        });
        set.with_context(|| escape_path(path))
    }
}

fn overwrite(device: Device, label: &str) -> Result<()> {
    let volume = Volume::open(device, &Options::default())?;
    volume.check_writable()?;
    Ok(volume.set_label(label)?)
}

/// The label in a VAT overrules that of the volume descriptors (UDF 2.2.11).
fn append(device: &dyn BlockDevice, label: [u8; 128]) -> Result<()> {
    let survey = fsck::survey(device, None, false)?;
    let domain = survey.volume.disk.header.logical.domain;
    ensure!(
        !domain.is_write_protected(),
        "the volume is write-protected"
    );
    ensure!(
        survey.report.damage().next().is_none(),
        "the volume is damaged: run fsck.udf_rs first"
    );
    let mut writer = Writer::new(survey);
    let header = writer.vat().and_then(|(_, vat, _)| vat.header.as_mut());
    header.context("a VAT of UDF 1.50 holds no label")?.0.label = label;
    Ok(writer.commit()?)
}
