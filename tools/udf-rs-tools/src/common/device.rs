// SPDX-License-Identifier: GPL-2.0

//! Opening an image file or a block device.

use super::mounts;
use super::partitions::Choice;
use super::text::escape_path;
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{flock, major, minor, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;
use udf_core::env::Device;
use udf_core::image::Image;

/// How long a tool waits for `udfctl mount` to close a volume that has just been unmounted.
const CLOSING: Duration = Duration::from_secs(30);

/// How a tool uses a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read it, even while it is mounted.
    Read,
    /// Write it. It is refused if it is in use, and a device cannot be mounted while it is open.
    Exclusive,
}

/// Opens the image file or block device at `path`.
pub fn open(path: &Path, access: Access) -> Result<File> {
    open_unnamed(path, access).with_context(|| escape_path(path))
}

/// Keeps the programs that would change `path` away, for as long as a mount holds the result.
pub fn claim(path: &Path, access: Access) -> Result<File> {
    let file = open_unnamed(path, access)?;
    if access == Access::Exclusive {
        return Ok(file);
    }
    if file.metadata()?.is_file() {
        let lock = flock(&file, FlockOperation::NonBlockingLockShared);
        ensure!(
            lock != Err(Errno::WOULDBLOCK),
            "the image is in use by another program"
        );
        return Ok(file);
    }
    let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
    match rustix::fs::open(path, flags, Mode::empty()) {
        Err(Errno::BUSY) => bail!("the device is mounted or in use"),
        claimed => Ok(claimed?.into()),
    }
}

/// Whether `file` is a block device that opens for writing, and then fails each write.
pub fn is_write_protected(file: &File) -> bool {
    file.metadata().is_ok_and(|metadata| {
        let number = metadata.rdev();
        let flag = format!("/sys/dev/block/{}:{}/ro", major(number), minor(number));
        metadata.file_type().is_block_device() && fs::read(flag).is_ok_and(|it| it == b"1\n")
    })
}

/// [`open`], as a device for the core.
pub fn open_image(path: &Path, access: Access) -> Result<Device> {
    if let Some(disc) = crate::drive::open_disc(path, access)? {
        return Ok(disc);
    }
    let image = Image::new(open(path, access)?);
    Ok(Box::new(image.with_context(|| escape_path(path))?))
}

/// [`open_image`], as far as it holds the volume.
pub fn open_volume(path: &Path, access: Access, choice: Choice) -> Result<Device> {
    let volume = choice.apply(open_image(path, access)?);
    volume.with_context(|| escape_path(path))
}

/// Whether `path` is a device that is mounted or otherwise claimed, or backs a loop device.
pub fn is_in_use(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| {
        if metadata.file_type().is_block_device() {
            let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
            rustix::fs::open(path, flags, Mode::empty()).err() == Some(Errno::BUSY)
        } else {
            loop_device_of(&metadata).is_some()
        }
    })
}

fn open_unnamed(path: &Path, access: Access) -> Result<File> {
    let metadata = fs::metadata(path)?;
    let is_device = metadata.file_type().is_block_device();
    if !is_device && !metadata.is_file() {
        bail!("not a block device or a regular file");
    }
    if !crate::drive::is_drive(path) {
        await_server_once(path);
    }
    if access == Access::Read {
        return Ok(File::open(path)?);
    }
    if let Some(device) = loop_device_of(&metadata) {
        bail!("the image is mounted or in use as /dev/{device}");
    }
    // On a block device, O_EXCL claims it as a mount does.
    let mut flags = OFlags::RDWR | OFlags::CLOEXEC;
    flags.set(OFlags::EXCL, is_device);
    let file = rustix::fs::open(path, flags, Mode::empty()).map_err(|errno| match errno {
        Errno::BUSY => anyhow!("the device is mounted or in use"),
        other => std::io::Error::from(other).into(),
    })?;
    // udev locks devices while it probes them, so only files are locked.
    let lock = FlockOperation::NonBlockingLockExclusive;
    if !is_device && flock(&file, lock) == Err(Errno::WOULDBLOCK) {
        bail!("the image is in use by another program");
    }
    Ok(file.into())
}

/// NFS and 9p turn `flock` into a record lock, so a second look would wait for this program's own.
fn await_server_once(path: &Path) {
    static SEEN: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    if SEEN.lock().is_ok_and(|mut seen| seen.insert(path.into())) {
        mounts::await_server(path, CLOSING);
    }
}

/// The name of a loop device that is backed by the file with `metadata`.
pub(super) fn loop_device_of(metadata: &Metadata) -> Option<String> {
    fs::read_dir("/sys/block").ok()?.find_map(|entry| {
        let entry = entry.ok()?;
        let line = fs::read(entry.path().join("loop/backing_file")).ok()?;
        let backing = fs::metadata(OsStr::from_bytes(line.strip_suffix(b"\n")?)).ok()?;
        let same = (backing.dev(), backing.ino()) == (metadata.dev(), metadata.ino());
        same.then(|| entry.file_name().to_string_lossy().into_owned())
    })
}
