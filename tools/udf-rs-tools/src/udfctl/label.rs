// SPDX-License-Identifier: GPL-2.0

//! `udfctl label`

use super::append::append;
use super::source::{Opened, Source};
use crate::common::device::{open_volume, Access};
use crate::common::label;
use crate::common::mounts::{self, Mount};
use crate::common::text::{escape, escape_path};
use crate::drive;
use crate::reader::watch::Watch;
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::Args;
use rustix::io::Errno;
use std::fs::File;
use std::io::{stdout, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use udf_core::env::Device;
use udf_core::format::name::store_dstring;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};

/// Show or change the label
///
/// A new label replaces the logical volume identifier, and the volume identifier as far as it
/// fits. A volume with a VAT gets a new table that holds the label.
///
/// The volume may be mounted, by udf_rs or by udfctl mount. Then its folder can be given in place
/// of the device.
#[derive(Args)]
pub struct Label {
    #[command(flatten)]
    source: Source,
    /// The new label: up to 126 Latin-1 characters, or 63 of others
    #[arg(conflicts_with_all = Source::ONLY_FOR_READING)]
    label: Option<String>,
}

impl Label {
    pub fn run(&self) -> Result<()> {
        let path = &self.source.device;
        // The mount may be of another partition.
        let mount = mounts::find(path).filter(|_| !self.source.partition.is_given());
        let Some(label) = &self.label else {
            if let Some(mount) = mount.filter(|_| path.is_dir()) {
                let label = explain(path, label::get(&open_root(&mount)?))?;
                return Ok(writeln!(stdout(), "{}", escape(label))?);
            }
            return self.source.read(|opened| {
                let label = match opened {
                    Opened::Udf(volume, _) => escape(volume.label()),
                    Opened::Iso(iso) => escape(&*iso.label()),
                };
                Ok(writeln!(stdout(), "{label}")?)
            });
        };
        ensure!(!label.is_empty(), "UDF does not allow an empty label");
        ensure!(
            store_dstring(&mut [0; 128], label),
            "the label is too long: it holds 126 Latin-1 characters, or 63 of others"
        );
        if let Some(mount) = mount {
            return explain(path, label::set(&open_root(&mount)?, label));
        }
        self.source.read_to_change(|opened| match opened {
            Opened::Udf(volume, _) => self.set(label, volume.disk.vat().is_some()),
            Opened::Iso(_) => bail!("the label of an ISO 9660 volume cannot be changed"),
        })
    }

    fn set(&self, label: &str, has_vat: bool) -> Result<()> {
        let (path, choice) = (&self.source.device, self.source.partition);
        let relabel = |tree: &Tree| Ok(tree.set_label(label)?);
        if let Some(disc) = drive::open_disc(path, Access::Exclusive)? {
            let set = drive::change(disc, &Options::default(), relabel);
            return set.with_context(|| escape_path(path));
        }
        if has_vat {
            return append(path, choice, relabel).map(drop);
        }
        let watch = Watch::default();
        let device = watch.over(open_volume(path, Access::Exclusive, choice)?);
        let set = watch.verdict(overwrite(Box::new(device), label));
        set.with_context(|| escape_path(path))
    }
}

/// Fails if another file system hides the volume, which would get the label in its place.
fn open_root(mount: &Mount) -> Result<File> {
    let name = escape_path(&mount.folder);
    let root = File::open(&mount.folder).with_context(|| name.clone())?;
    ensure!(
        root.metadata()?.dev() == mount.device,
        "{name}: another mount hides the volume"
    );
    Ok(root)
}

fn explain<T>(path: &Path, result: Result<T, Errno>) -> Result<T> {
    let explained = result.map_err(|errno| match errno {
        Errno::NOTTY => anyhow!("it is mounted by a driver that has no labels: unmount it first"),
        Errno::ROFS => anyhow!("it is mounted read-only"),
        Errno::PERM => anyhow!("changing the label of a mounted volume needs root"),
        Errno::INVAL => anyhow!("UDF allows neither U+FEFF nor U+FFFE in a label"),
        Errno::OPNOTSUPP => anyhow!("the label of a WORM volume cannot be changed"),
        other => std::io::Error::from(other).into(),
    });
    explained.with_context(|| escape_path(path))
}

fn overwrite(device: Device, label: &str) -> Result<()> {
    let volume = Volume::open(device, &Options::default())?;
    volume.check_writable()?;
    Ok(volume.set_label(label)?)
}
