// SPDX-License-Identifier: GPL-2.0

//! An image file or a block device as the place for a volume.

use super::blank;
use super::options::{BootArea, Options};
use super::plan::Plan;
use super::progress::Progress;
use super::recipe::{Destination, Recipe};
use super::sink::{Output, Sink};
use crate::common::device::{self, Access};
use crate::common::text::escape_path;
use anyhow::{ensure, Context, Result};
use rustix::fs::{copy_file_range, fallocate, major, minor, FallocateFlags};
use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use udf_core::format::volume::{access, RECOGNITION_OFFSET};

/// This much at each end of a device holds the anchors of any earlier UDF volume, and the
/// signatures of other filesystems and of RAID members.
const MARKED_LEN: u64 = 516 * 4096;

pub struct Target {
    path: PathBuf,
    /// The file or device, if it exists already.
    existing: Option<(File, Metadata)>,
    pub destination: Destination,
}

impl Target {
    /// Claims the file or device. Nothing is created or changed yet.
    pub fn open(options: &Options) -> Result<Self> {
        let path = &options.device;
        let name = escape_path(&options.device);
        let mut target = Self {
            path: path.clone(),
            existing: None,
            destination: Destination::default(),
        };
        if !path.try_exists().with_context(|| name.clone())? {
            // A mistyped device name must not become a large file in memory.
            ensure!(
                path.parent() != Some(Path::new("/dev")),
                "{name}: no such device"
            );
            return Ok(target);
        }
        ensure!(!options.new_file, "{name}: the file exists");
        let mut file = if options.no_write {
            device::open(path, Access::Read)?
        } else {
            device::open(path, Access::Exclusive)?
        };
        let metadata = file.metadata()?;
        let size = file.seek(SeekFrom::End(0))?;
        let destination = &mut target.destination;
        destination.size = (size > 0 || !metadata.is_file()).then_some(size);
        if !metadata.is_file() {
            destination.sector_size = Some(rustix::fs::ioctl_blksszget(&file)?);
            destination.is_fixed_disk = is_fixed_disk(&metadata);
        }
        target.existing = Some((file, metadata));
        Ok(target)
    }

    fn is_device(&self) -> bool {
        self.destination.sector_size.is_some()
    }

    /// Scans the folder and lays out the volume for this target.
    pub fn plan(&self, options: &Options, progress: &mut Progress) -> Result<Plan> {
        let mut destination = self.destination;
        let recipe = Recipe::new(options, &destination)?;
        if !options.force && !options.no_write {
            let checked = self.check_blank(&recipe, progress);
            checked.with_context(|| escape_path(&self.path))?;
        }
        if self.is_refitted(options, &recipe) {
            destination.size = None;
        }
        let image = self.existing.as_ref().map(|(_, it)| (it.dev(), it.ino()));
        let plan = Plan::new(options, recipe, &destination, image)?;
        if let Some(size) = destination.size.filter(|_| self.is_device()) {
            ensure!(
                plan.size() <= size,
                "{}: the device has only {} blocks",
                escape_path(&self.path),
                plan.recipe.block_size.blocks_in(size)
            );
        }
        Ok(plan)
    }

    /// Free space is of no use in a read-only image, so it is cut to fit each time it is made.
    fn is_refitted(&self, options: &Options, recipe: &Recipe) -> bool {
        let fits = options.content.is_given() && options.blocks.is_none();
        fits && recipe.access == access::READ_ONLY && !self.is_device()
    }

    fn check_blank(&self, recipe: &Recipe, progress: &mut Progress) -> Result<()> {
        match (&self.existing, self.destination.size) {
            (Some((file, _)), Some(size)) => {
                blank::check_file(file, first_written(recipe)..size, progress)
            }
            _ => Ok(()),
        }
    }

    /// Records the volume. After a failure a new image is gone, and anything else is unmarked.
    pub fn record(self, options: &Options, plan: &Plan, progress: &mut Progress) -> Result<()> {
        let name = escape_path(&self.path);
        let len = match (options.blocks, self.destination.size) {
            _ if self.is_refitted(options, &plan.recipe) => plan.size(),
            // As with mkudffs, a new file ends at the VAT.
            _ if options.new_file => plan.recorded_size(),
            (None, None) => plan.recorded_size(),
            (_, size) => plan.size().max(size.unwrap_or(0)),
        };
        let is_device = self.is_device();
        let Some((file, _)) = self.existing else {
            let file = File::create_new(&self.path).with_context(|| name.clone())?;
            let mut sink = FileSink {
                file: &file,
                is_new: true,
            };
            let sized = file.set_len(len).with_context(|| name.clone());
            let recorded = sized.and_then(|()| plan.record(&mut sink, progress));
            return recorded.inspect_err(|_| _ = fs::remove_file(&self.path));
        };
        plan.check_readable()?;
        if !is_device {
            file.set_len(len).with_context(|| name.clone())?;
        }
        let mut sink = FileSink {
            file: &file,
            is_new: false,
        };
        // A reader looks for the last VAT from the end of the device.
        let end = plan.recipe.vat.map_or(plan.size(), |_| len);
        let part = if plan.recipe.is_write_once() || plan.encryption.is_some() || !is_device {
            Part::Whole
        } else {
            Part::Ends
        };
        erase(&mut sink, first_written(&plan.recipe), end, part).context(name)?;
        plan.record(&mut sink, progress).inspect_err(|_| {
            let _ = erase(&mut sink, first_written(&plan.recipe), end, Part::Ends);
        })
    }
}

fn first_written(recipe: &Recipe) -> u64 {
    match recipe.boot_area {
        BootArea::Preserve => RECOGNITION_OFFSET,
        _ => 0,
    }
}

#[derive(PartialEq, Eq)]
enum Part {
    Ends,
    Whole,
}

/// Zeroes `part` of a range.
fn erase(sink: &mut FileSink, start: u64, end: u64, part: Part) -> Result<()> {
    let mut out = Output::new(sink, part == Part::Whole);
    out.jump(start)?;
    out.zeros(end.min(MARKED_LEN) - start)?;
    out.advance(end.saturating_sub(MARKED_LEN).max(out.position()))?;
    out.zeros(end - out.position())?;
    out.flush()
}

fn is_fixed_disk(device: &Metadata) -> bool {
    let number = device.rdev();
    // A partition has no such attribute.
    let path = format!(
        "/sys/dev/block/{}:{}/removable",
        major(number),
        minor(number)
    );
    fs::read(path).is_ok_and(|removable| removable.starts_with(b"0"))
}

struct FileSink<'a> {
    file: &'a File,
    /// A new image reads as zeros, and like any other new file is left to the page cache.
    is_new: bool,
}

impl Sink for FileSink<'_> {
    fn write(&mut self, at: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, at)
    }

    fn try_zero(&mut self, at: u64, len: u64) -> bool {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        self.is_new || fallocate(self.file, hole, at, len).is_ok()
    }

    fn try_copy(&mut self, mut at: u64, file: &File, mut from: u64, len: u64) -> u64 {
        let copied = copy_file_range(
            file,
            Some(&mut from),
            self.file,
            Some(&mut at),
            len as usize,
        );
        copied.unwrap_or(0) as u64
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.is_new {
            Ok(())
        } else {
            self.file.sync_data()
        }
    }
}
