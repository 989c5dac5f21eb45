// SPDX-License-Identifier: GPL-2.0

//! `mkfs.udf_rs`: formats a volume, and fills it from a folder.
//!
//! The options become a [`Recipe`]. With a scan of the folder that gives a [`Plan`], which knows
//! the address of everything, and so can be streamed to a [`Sink`] in one pass.

mod attributes;
mod blank;
mod boot;
mod copy;
mod disc;
mod extents;
mod files;
mod film;
mod fit;
mod identity;
mod interleave;
mod iso;
mod layout;
mod maps;
mod mbr;
mod media;
mod options;
mod partition;
mod pipe;
mod placement;
mod plan;
mod recipe;
mod record;
mod scan;
mod secure;
mod selection;
mod sharing;
mod sink;
mod source;
mod space;
mod summary;
mod target;
mod video;
mod volume;
mod warnings;

pub use disc::record as record_disc;
pub use media::{Media, Recording};
pub use options::Options;
pub use plan::Plan;
pub use progress::Progress;
pub use recipe::{Destination, Recipe};
pub use sink::Sink;

use crate::common::device::Access;
use crate::common::progress;
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use std::io::{stderr, IsTerminal};
use target::Target;

/// Makes the volume that `options` describe on an image file, a block device, a disc or standard
/// output.
pub fn run(options: &Options) -> Result<Plan> {
    // Recording a disc is slow enough to be worth following in a log too.
    let is_watched = stderr().is_terminal() || crate::drive::is_drive(&options.device);
    let mut progress = if options.progress || (!options.quiet && is_watched) {
        Progress::shown()
    } else {
        Progress::default()
    };
    let access = if options.no_write {
        Access::Read
    } else {
        Access::Exclusive
    };
    let drive = (!options.is_piped()).then(|| crate::drive::open(&options.device, access));
    if let Some(drive) = drive.transpose()?.flatten() {
        let recorded = record_disc(&drive, options, &mut progress);
        return recorded.with_context(|| escape_path(&options.device));
    }
    ensure!(
        options.disc == Default::default(),
        "{}: not an optical drive, so the options for discs do not apply",
        escape_path(&options.device)
    );
    if options.is_piped() {
        return pipe::record(options, &mut progress);
    }
    let target = Target::open(options)?;
    let plan = target.plan(options, &mut progress)?;
    if !options.no_write {
        target.record(options, &plan, &mut progress)?;
    }
    Ok(plan)
}
