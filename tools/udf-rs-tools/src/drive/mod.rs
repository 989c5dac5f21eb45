// SPDX-License-Identifier: GPL-2.0

//! Optical drives: what the tools ask of them beyond what the driver does.

mod blank;
mod close;
mod format;
mod job;
mod layers;
mod options;
#[allow(unsafe_code)]
mod sg_io;
mod speed;
mod writer;

pub use blank::{check_blank, is_unrecorded};
pub use close::close_volume;
pub use job::{Job, Need};
pub use options::DiscOptions;
pub use sg_io::SgIo;
pub use writer::Writer;

use crate::common::device::Access;
use crate::common::text::escape_path;
use anyhow::{anyhow, Context, Result};
use rustix::fs::{major, minor, Mode, OFlags};
use rustix::io::Errno;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;
use udf_core::device::mmc::{Data, Disc, Drive, Sense, Status, WriteParameters};
use udf_core::env::Device;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};

/// The major number of `/dev/srN`.
const SCSI_CDROM: u32 = 11;
/// Four seconds.
pub const SHORTEST_CD_TRACK: u32 = 300;
const ILLEGAL_REQUEST: u8 = 5;
/// PREVENT MEDIUM REMOVAL.
const LOCK_TRAY: [u8; 6] = [0x1e, 0, 0, 0, 1, 0];

/// The drive at `path`, if that is one.
pub fn open(path: &Path, access: Access) -> Result<Option<Drive>> {
    let Some(number) = drive_number(path) else {
        return Ok(None);
    };
    // Without O_NONBLOCK, most kinds of disc cannot be opened for writing.
    let flags = match access {
        Access::Read => OFlags::RDONLY,
        Access::Exclusive => OFlags::RDWR | OFlags::EXCL,
    };
    let file = rustix::fs::open(
        path,
        flags | OFlags::NONBLOCK | OFlags::CLOEXEC,
        Mode::empty(),
    );
    let file = file.map_err(|errno| match errno {
        Errno::BUSY => anyhow!("the disc is mounted or in use"),
        other => std::io::Error::from(other).into(),
    });
    let file = file.with_context(|| escape_path(path))?.into();
    let drive = Drive::new(Box::new(SgIo::new(file, longest_transfer(number))))?;
    if access == Access::Exclusive {
        // The kernel unlocks the tray at the last close. An empty drive is found out later.
        let _ = drive
            .wait_until_ready()
            .and_then(|()| drive.run(&LOCK_TRAY, Data::None));
    }
    Ok(Some(drive))
}

/// The recordable disc in the drive at `path`, if there is one.
pub fn open_disc(path: &Path, access: Access) -> Result<Option<Device>> {
    let Some(drive) = open(path, access)? else {
        return Ok(None);
    };
    match drive.settled_status() {
        Ok(Some(status)) => Ok(Some(Disc::new(drive, status)?)),
        // A drive that only reads may not know the commands.
        Ok(None) | Err(Sense(ILLEGAL_REQUEST, ..)) => Ok(None),
        // The block device would show the disc as it was when it was loaded.
        Err(sense) => Err(sense).with_context(|| escape_path(path)),
    }
}

/// The state of the disc in `drive`, which must be a recordable one.
pub fn status(drive: &Drive) -> Result<Status> {
    let status = drive.settled_status()?;
    status.context("the disc is not of a kind that can be recorded")
}

/// Has `change` work on the volume on `disc`, as a mount would.
pub fn change(
    disc: Device,
    options: &Options,
    change: impl FnOnce(&Tree) -> Result<()>,
) -> Result<()> {
    let tree = Tree::new(Volume::open(disc, options)?, None)?;
    tree.start_writing(&|at, repair| repair(&tree.open(at)?))?;
    change(&tree)?;
    Ok(tree.stop_writing()?)
}

/// Opens and shuts the tray, so that the drive forgets all that it knows of the disc.
pub fn reload(drive: &Drive) -> Result<()> {
    const UNLOCK_TRAY: [u8; 6] = [0x1e, 0, 0, 0, 0, 0];
    const EJECT: [u8; 6] = [0x1b, 0, 0, 0, 2, 0];
    const LOAD: [u8; 6] = [0x1b, 0, 0, 0, 3, 0];
    const SECONDS: u32 = 300;
    drive.run(&UNLOCK_TRAY, Data::None)?;
    drive.run(&EJECT, Data::None)?;
    if drive.run(&LOAD, Data::None).is_err() {
        eprintln!("Push the disc back in.");
    }
    for _ in 0..SECONDS {
        if drive.wait_until_ready().is_ok() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    Ok(drive.wait_until_ready()?)
}

/// Whether the drive can record a CD by track-at-once, if it has a blank one.
fn has_track_at_once(drive: &Drive) -> Result<bool> {
    const FEATURE: u16 = 0x2d;
    Ok(drive.configuration(FEATURE)?[8..10] == FEATURE.to_be_bytes())
}

fn track_at_once(status: &Status) -> WriteParameters {
    let mut parameters = status.write_parameters();
    parameters.is_track_at_once = true;
    parameters.fixed_packet = None;
    parameters
}

/// Whether `path` is an optical drive.
pub fn is_drive(path: &Path) -> bool {
    drive_number(path).is_some()
}

/// The device number of `path`, if that is a drive.
fn drive_number(path: &Path) -> Option<u64> {
    let metadata = path.metadata().ok()?;
    let is_drive = metadata.file_type().is_block_device() && major(metadata.rdev()) == SCSI_CDROM;
    is_drive.then(|| metadata.rdev())
}

/// The most bytes that one command to the drive can carry, however they are scattered in memory.
fn longest_transfer(number: u64) -> usize {
    /// Every bridge takes this, and so many pages.
    const UNKNOWN: usize = 32;
    let limit = |name| {
        let path = format!(
            "/sys/dev/block/{}:{}/queue/{name}",
            major(number),
            minor(number)
        );
        let text = std::fs::read_to_string(path).unwrap_or_default();
        text.trim().parse::<usize>().unwrap_or(UNKNOWN)
    };
    (limit("max_sectors_kb") << 10).min(limit("max_segments").saturating_sub(1) << 12)
}

/// Waits for a command that goes on in the background. Formatting can take hours.
fn wait(drive: &Drive) -> Result<()> {
    /// Twelve hours, for each attempt takes ten minutes.
    const ATTEMPTS: usize = 72;
    let mut outcomes = (0..ATTEMPTS).map(|_| drive.wait_until_ready());
    let outcome = outcomes.find(|outcome| *outcome != Err(Sense::STILL_BUSY));
    Ok(outcome.unwrap_or(Err(Sense::STILL_BUSY))?)
}
