// SPDX-License-Identifier: GPL-2.0

//! `udfctl uuid`

use super::info::uuid;
use super::source::{Opened, Source};
use crate::common::device::{open_volume, Access};
use crate::common::text::escape_path;
use crate::drive;
use crate::reader::volume::{text, Volume};
use crate::reader::watch::Watch;
use crate::reader::Kind;
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use std::io::{stdout, Write};
use udf_core::env::{crypto, now};
use udf_core::format::name::store_dstring;
use udf_core::format::volume::PrimaryVolume;

const DIGITS: usize = 16;
const ISO: &str = "an ISO 9660 volume has no UUID";

/// Show or change the UUID
///
/// The UUID is the start of the volume set identifier, as blkid shows it. Give a copy of a disk a
/// new one before you use both at once. The volume must not be mounted, and not be in a drive.
#[derive(Args)]
pub struct Uuid {
    #[command(flatten)]
    source: Source,
    /// The new UUID: 16 hexadecimal digits, or random
    #[arg(value_parser = parse, conflicts_with_all = Source::ONLY_FOR_READING)]
    uuid: Option<String>,
}

fn parse(text: &str) -> Result<String> {
    let text = text.trim().to_ascii_lowercase();
    if text == "random" {
        // UDF 2.2.2.5
        let mut serial = [0; 4];
        crypto::random(&mut serial)?;
        return Ok(format!(
            "{:08x}{}",
            now().seconds as u32,
            hex::encode(serial)
        ));
    }
    ensure!(
        text.len() == DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit()),
        "the UUID of a UDF volume is 16 hexadecimal digits without dashes, or give random"
    );
    Ok(text)
}

impl Uuid {
    pub fn run(&self) -> Result<()> {
        let Some(new) = &self.uuid else {
            return self.source.read(|opened| {
                let Opened::Udf(volume, _) = opened else {
                    bail!(ISO);
                };
                let found = uuid(&volume);
                let found = found.context("the volume has no UUID")?;
                Ok(writeln!(stdout(), "{found}")?)
            });
        };
        let path = &self.source.device;
        ensure!(
            !drive::is_drive(path),
            "the UUID of a disc cannot be changed in its drive"
        );
        self.source.read_to_change(|opened| {
            ensure!(matches!(opened, Opened::Udf(..)), ISO);
            let watch = Watch::default();
            let device = watch.over(open_volume(path, Access::Exclusive, self.source.partition)?);
            let set = || {
                let (volume, report) = Volume::open(&device, None)?;
                ensure!(
                    !report.has(Kind::Sequence),
                    "the volume is damaged: run fsck.udf_rs first"
                );
                set(&volume, new)
            };
            watch.verdict(set()).with_context(|| escape_path(path))
        })
    }
}

/// One sector changes at a time, and the one that readers use comes last.
fn set(volume: &Volume, uuid: &str) -> Result<()> {
    let (medium, header) = (&volume.disk.medium, &volume.disk.header);
    ensure!(
        !header.logical.domain.is_write_protected(),
        "its write-protect flag is set"
    );
    ensure!(
        header.primary.max_volume_sequence.get() <= 1,
        "the members of a volume set know each other by the UUID"
    );
    let old = text(&header.primary.volume_set_id);
    let identifier: String = uuid.chars().chain(old.chars().skip(DIGITS)).collect();
    for sequence in header.sequences.iter().rev() {
        for (mut primary, recorded) in sequence.all::<PrimaryVolume>() {
            primary.volume_set_id.fill(0);
            store_dstring(&mut primary.volume_set_id, &identifier);
            let mut recorded = recorded.clone();
            recorded.set(&primary)?;
            medium.write(recorded.sector, &recorded.bytes)?;
            medium.barrier()?;
        }
    }
    Ok(())
}
