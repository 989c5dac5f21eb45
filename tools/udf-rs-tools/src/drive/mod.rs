// SPDX-License-Identifier: GPL-2.0

//! Optical drives: what the tools ask of them beyond what the driver does.

mod close;
mod format;
#[allow(unsafe_code)]
mod sg_io;

pub use close::{close, close_volume};
pub use format::{erase, format, Offer};
pub use sg_io::SgIo;

use crate::common::device::Access;
use crate::common::text::escape_path;
use anyhow::{anyhow, Context, Result};
use rustix::fs::{major, minor, Mode, OFlags};
use rustix::io::Errno;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use udf_core::device::mmc::{Data, Disc, Drive, Sense, Status};
use udf_core::env::Device;
use udf_core::tree::Tree;
use udf_core::volume::{Options, Volume};

/// The major number of `/dev/srN`.
const SCSI_CDROM: u32 = 11;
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
    let status = drive.status()?;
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
    loop {
        match drive.wait_until_ready() {
            Err(Sense::STILL_BUSY) => {}
            outcome => return Ok(outcome?),
        }
    }
}
