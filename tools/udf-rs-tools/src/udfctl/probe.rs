// SPDX-License-Identifier: GPL-2.0

//! `udfctl probe`

use super::info::uuid;
use super::source::{Opened, Source};
use crate::common::text::escape_path;
use anyhow::{bail, Result};
use clap::Args;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::io::{stdout, Write};

/// Describe a UDF volume for udev
///
/// Prints the ID_FS_ properties that blkid would, but also for a disc whose session is still open.
/// A device that is mounted or in use is refused, since a read could end a recording.
#[derive(Args)]
pub struct Probe {
    #[command(flatten)]
    source: Source,
}

impl Probe {
    pub fn run(&self) -> Result<()> {
        let name = escape_path(&self.source.device);
        let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::NONBLOCK | OFlags::CLOEXEC;
        // The claim is not kept, or it would fail a mount that comes meanwhile.
        if rustix::fs::open(&self.source.device, flags, Mode::empty()).err() == Some(Errno::BUSY) {
            bail!("{name}: the device is mounted or in use");
        }
        self.source.read(|opened| {
            let Opened::Udf(volume, _) = opened else {
                bail!("{name}: not a UDF volume");
            };
            let header = &volume.disk.header;
            let mut out = stdout().lock();
            writeln!(out, "ID_FS_USAGE=filesystem\nID_FS_TYPE=udf")?;
            writeln!(out, "ID_FS_VERSION={}", header.revision())?;
            let uuid = uuid(&volume).unwrap_or_default();
            for (key, value) in [("LABEL", volume.label()), ("UUID", uuid)] {
                writeln!(out, "ID_FS_{key}={}", encode(&value, |_| "_".into()))?;
                let in_hex = |byte| format!("\\x{byte:02x}");
                writeln!(out, "ID_FS_{key}_ENC={}", encode(&value, in_hex))?;
            }
            Ok(())
        })
    }
}

/// `value`, with `replace` applied to each byte of a character that udev does not take as it is.
fn encode(value: &str, replace: impl Fn(u8) -> String) -> String {
    let encode = |it: char| {
        if it.is_alphanumeric() || "#+-.:=@_".contains(it) {
            it.to_string()
        } else {
            it.to_string().bytes().map(&replace).collect()
        }
    };
    value.chars().map(encode).collect()
}
