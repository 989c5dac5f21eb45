// SPDX-License-Identifier: GPL-2.0

//! `udfctl try-drive`

use super::drive_report::Report;
use crate::common::device::{open_image, Access};
use crate::common::progress::Progress;
use crate::common::text::escape_path;
use crate::reader::survey::Survey;
use crate::{drive, mkfs};
use anyhow::{ensure, Context, Result};
use clap::{Args, Parser, ValueHint};
use rustix::mount::{fsopen, mount, unmount, FsOpenFlags, MountFlags, UnmountFlags};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use udf_core::device::mmc::{Drive, Method};

/// Each batch of files has one of this size, and many small ones.
const LARGE: usize = 6 << 20;
const SMALL_FILES: usize = 20;

/// Try a drive with a spare disc, and write a report for the developers
///
/// Formats the disc, records on it through several mounts, opens and shuts the tray, and checks
/// every file. A write-once disc is used up. It needs root and the udf_rs module. The report names
/// the drive's model and firmware and the kernel, and has no serial number. Nothing is sent.
#[derive(Args)]
pub struct TryDrive {
    /// The drive
    #[arg(value_hint = ValueHint::FilePath)]
    device: PathBuf,
    /// The report, which must not exist yet
    #[arg(value_hint = ValueHint::FilePath, default_value = "udf_rs-drive-report.txt")]
    report: PathBuf,
    /// Overwrite whatever a rewritable disc holds
    #[arg(short, long)]
    force: bool,
}

impl TryDrive {
    pub fn run(&self) -> Result<()> {
        let name = || escape_path(&self.device);
        let drive = open(&self.device, Access::Exclusive)?;
        let status = drive::status(&drive).with_context(name)?;
        let context = fsopen("udf_rs", FsOpenFlags::FSOPEN_CLOEXEC);
        context.context("cannot mount udf_rs: this needs root, and the module")?;
        if !self.force && status.info.is_erasable {
            drive::check_blank(&drive, &status, &mut Progress::shown()).with_context(name)?;
        }
        drop(drive);
        let mut report = Report::create(&self.report, &self.device)?;
        let outcome = Trial::new(&self.device).and_then(|mut trial| trial.run(&mut report));
        report.end(&outcome)?;
        let place = escape_path(&self.report);
        println!("The report is in {place}. Please send it to the developers of udf_rs.");
        outcome.with_context(name)
    }
}

pub fn open(device: &Path, access: Access) -> Result<Drive> {
    let drive = drive::open(device, access)?;
    drive.with_context(|| format!("{}: not an optical drive", escape_path(device)))
}

struct Trial<'a> {
    device: &'a Path,
    /// A private folder, with `source` and `mount` in it.
    folder: PathBuf,
    /// How many batches of files the disc holds.
    batches: usize,
}

impl<'a> Trial<'a> {
    fn new(device: &'a Path) -> Result<Self> {
        let folder = std::env::temp_dir().join(format!("udfctl.{}", std::process::id()));
        DirBuilder::new().mode(0o700).create(&folder)?;
        let trial = Self {
            device,
            folder,
            batches: 0,
        };
        fs::create_dir(trial.folder.join("source"))?;
        fs::create_dir(trial.folder.join("mount"))?;
        Ok(trial)
    }

    fn run(&mut self, report: &mut Report) -> Result<()> {
        report.step("format, fill and read back", || self.format())?;
        report.step("add files through a mount", || self.add())?;
        report.step("open and shut the tray", || self.reload())?;
        report.step("add files through another mount", || self.add())?;
        let status = drive::status(&open(self.device, Access::Read)?)?;
        if let Ok(Method::Sequential { .. }) = status.method {
            if status.profile.has_later_sessions() {
                report.step("close the session", || self.close(false))?;
                report.step("add files in a new session", || self.add())?;
            }
            report.step("finalise the disc", || self.close(true))?;
        }
        report.step("open and shut the tray again", || self.reload())?;
        report.step("compare every file", || {
            self.mounted(MountFlags::RDONLY, |root| self.compare(root))
        })?;
        report.step("check the volume", || self.check())
    }

    fn format(&mut self) -> Result<()> {
        let source = self.folder.join("source");
        write_batch(&source, 0)?;
        let words = ["mkfs.udf_rs", "--force", "--quiet", "--from"].map(OsStr::new);
        let paths = [
            source.as_os_str(),
            OsStr::new("--"),
            self.device.as_os_str(),
        ];
        mkfs::run(&mkfs::Options::try_parse_from(words.iter().chain(&paths))?)?;
        self.batches = 1;
        Ok(())
    }

    fn add(&mut self) -> Result<()> {
        self.mounted(MountFlags::empty(), |root| {
            write_batch(root, self.batches)?;
            self.compare(root)?;
            Ok(rustix::fs::syncfs(File::open(root)?)?)
        })?;
        self.batches += 1;
        Ok(())
    }

    fn compare(&self, root: &Path) -> Result<()> {
        for (path, content) in (0..self.batches).flat_map(batch) {
            let found = fs::read(root.join(&path)).with_context(|| path.clone())?;
            ensure!(found == content, "{path} is not what was written");
        }
        Ok(())
    }

    fn mounted(&self, flags: MountFlags, work: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let root = self.folder.join("mount");
        mount(self.device, &root, "udf_rs", flags, None).context("cannot mount")?;
        let outcome = work(&root);
        let unmounted = unmount(&root, UnmountFlags::empty());
        outcome.and(unmounted.context("cannot unmount"))
    }

    fn reload(&self) -> Result<()> {
        drive::reload(&open(self.device, Access::Exclusive)?)
    }

    fn close(&self, finalise: bool) -> Result<()> {
        drive::close_volume(&open(self.device, Access::Exclusive)?, finalise)
    }

    fn check(&self) -> Result<()> {
        let device = open_image(self.device, Access::Read)?;
        let report = Survey::open(&*device, None)?.report;
        ensure!(report.is_clean(), "{report}");
        Ok(())
    }
}

impl Drop for Trial<'_> {
    /// The disc may still be mounted there, so only `source` is emptied.
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(self.folder.join("source"));
        let _ = fs::remove_dir(self.folder.join("mount"));
        let _ = fs::remove_dir(&self.folder);
    }
}

/// The paths and contents of batch `number`. No two sectors of them are alike.
fn batch(number: usize) -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..=SMALL_FILES).map(move |index| {
        let len = if index == 0 { LARGE } else { index * 1000 };
        let first = (number as u64) << 48 | (index as u64) << 32;
        let words = (first..).take(len / 8).flat_map(u64::to_le_bytes);
        (format!("{number}/{index}"), words.collect())
    })
}

fn write_batch(root: &Path, number: usize) -> Result<()> {
    fs::create_dir(root.join(number.to_string()))?;
    for (path, content) in batch(number) {
        let mut file = File::create_new(root.join(&path)).with_context(|| path.clone())?;
        file.write_all(&content).with_context(|| path.clone())?;
        if content.len() == LARGE {
            file.sync_all().context(path)?;
        }
    }
    Ok(())
}
