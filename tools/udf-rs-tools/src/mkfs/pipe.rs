// SPDX-License-Identifier: GPL-2.0

//! Standard output as the place for a volume.

use super::options::{BootArea, Options};
use super::plan::Plan;
use super::progress::Progress;
use super::recipe::{Destination, Recipe};
use super::sink::Sink;
use anyhow::{ensure, Result};
use std::fs::File;
use std::io::{self, stdout, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

struct Pipe {
    file: File,
    written: u64,
}

/// Writes the image that `options` describe from its first byte to its last.
pub fn record(options: &Options, progress: &mut Progress) -> Result<Plan> {
    let file = File::from(stdout().as_fd().try_clone_to_owned()?);
    ensure!(
        options.no_write || !file.is_terminal(),
        "standard output is a terminal: send the image to a file or a program"
    );
    let destination = Destination::default();
    let recipe = Recipe::new(options, &destination)?;
    ensure!(
        recipe.boot_area != BootArea::Preserve,
        "standard output has no boot area to preserve"
    );
    let image = file.metadata()?;
    let image = image.is_file().then(|| (image.dev(), image.ino()));
    let plan = Plan::new(options, recipe, &destination, image)?;
    if options.no_write {
        return Ok(plan);
    }
    plan.check_readable()?;
    let mut pipe = Pipe { file, written: 0 };
    plan.record(&mut pipe, progress)?;
    // As in an image file, a block count gives a VAT blank room to grow into.
    if options.blocks.is_some() && !options.new_file {
        let mut blank = io::repeat(0).take(plan.size() - pipe.written);
        io::copy(&mut blank, &mut pipe.file)?;
    }
    Ok(plan)
}

impl Sink for Pipe {
    fn is_sequential(&self) -> bool {
        true
    }

    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()> {
        debug_assert_eq!(at, self.written);
        self.written += bytes.len() as u64;
        self.file.write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
