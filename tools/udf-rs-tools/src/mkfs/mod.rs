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
mod identity;
mod interleave;
mod iso;
mod layout;
mod maps;
mod media;
mod options;
mod partition;
mod placement;
mod plan;
mod progress;
mod recipe;
mod record;
mod secure;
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
use crate::common::text::escape_path;
use anyhow::{Context, Result};
use std::io::{stderr, IsTerminal};
use target::Target;

/// Makes the volume that `options` describe on an image file, a block device or a disc.
pub fn run(options: &Options) -> Result<Plan> {
    let mut progress = if options.progress || (!options.quiet && stderr().is_terminal()) {
        Progress::shown()
    } else {
        Progress::default()
    };
    let access = if options.no_write {
        Access::Read
    } else {
        Access::Exclusive
    };
    if let Some(drive) = crate::drive::open(&options.device, access)? {
        let recorded = record_disc(&drive, options, &mut progress);
        return recorded.with_context(|| escape_path(&options.device));
    }
    let target = Target::open(options)?;
    let plan = target.plan(options, &mut progress)?;
    if !options.no_write {
        target.record(options, &plan, &mut progress)?;
    }
    Ok(plan)
}
