// SPDX-License-Identifier: GPL-2.0

//! `udfctl resize`

use crate::common::cli;
use crate::common::device::{open_volume, Access};
use crate::common::partitions::Choice;
use crate::common::progress::Progress;
use crate::common::text::{escape_path, human_size};
use crate::drive;
use crate::reader::secure::unlock_partition;
use crate::reader::watch::Watch;
use crate::reader::Format;
use crate::resize::{self, Growth};
use crate::secure::keys::KeySource;
use anyhow::{ensure, Context, Result};
use clap::{Args, ValueHint};
use serde_json::json;
use std::io::{stdout, Write};
use std::path::PathBuf;

/// Grow a volume to fill its device
///
/// Enlarge the disk, the partition or the image file first. The volume must be sound and not
/// mounted. No file is moved, and a power cut at any moment leaves either the old volume or the
/// new one; run the command again to finish. A volume cannot shrink.
#[derive(Args)]
pub struct Resize {
    /// Keep recording the free space as a bitmap
    ///
    /// Linux's udf driver cannot write to a volume whose bitmap has moved. So where that driver
    /// could write, the bitmap is by default replaced with a space table, the standard's other form.
    #[arg(long)]
    keep_bitmap: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print only errors and warnings
    #[arg(short, long, conflicts_with = "json")]
    quiet: bool,
    #[command(flatten)]
    partition: Choice,
    #[command(flatten)]
    key: KeySource,
    /// The image file or block device
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
}

impl Resize {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        ensure!(
            !drive::is_drive(&self.device),
            "{}: a disc cannot grow",
            name()
        );
        let watch = Watch::default();
        let device = watch.over(open_volume(
            &self.device,
            Access::Exclusive,
            self.partition,
        )?);
        ensure!(
            Format::of(&device, None) != Format::Iso9660,
            "{}: an ISO 9660 volume is never changed: master it again",
            name()
        );
        let _key = unlock_partition(&device, None, &self.key)?;
        let mut progress = if self.quiet || self.json {
            Progress::default()
        } else {
            Progress::shown()
        };
        let growth = watch.verdict(resize::grow(&device, self.keep_bitmap, &mut progress));
        drop(progress);
        self.show(growth.with_context(name)?)
    }

    fn show(&self, growth: Growth) -> Result<()> {
        if growth.unreachable > 0 {
            let message = format!(
                "{} stay unused: UDF counts blocks in 32 bits, and these have {} bytes",
                human_size(growth.unreachable),
                growth.block_size
            );
            cli::warn("udfctl", &message);
        }
        let [before, after, free] = [growth.before, growth.after, growth.free]
            .map(|blocks| human_size(u64::from(blocks) * u64::from(growth.block_size)));
        let has_grown = growth.after > growth.before;
        let text = match () {
            () if self.quiet => return Ok(()),
            () if self.json => format!(
                "{:#}",
                json!({
                    "grown": has_grown,
                    "blocksize": growth.block_size,
                    "old_blocks": growth.before,
                    "blocks": growth.after,
                    "free_blocks": growth.free,
                    "changed_to_space_table": growth.has_new_table,
                })
            ),
            () if growth.has_new_table => format!(
                "grown from {before} to {after}, with {free} free, which a space table now lists"
            ),
            () if has_grown => format!("grown from {before} to {after}, with {free} free"),
            () => format!("the volume of {after} already fills its device"),
        };
        Ok(writeln!(stdout(), "{text}")?)
    }
}
